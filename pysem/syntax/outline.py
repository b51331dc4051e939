"""The variables of model text, and the paths that lavaan's sem() adds by default."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

from pysem.errors import SpecificationError
from pysem.runtime.arguments import one_of
from pysem.runtime.limits import STATES
from pysem.syntax.statements import ONE, PathStatement, Variable


class Defaults(NamedTuple):
    std_lv: bool = False
    growth: bool = False
    covariances: bool = True  # else none is added, and a lone indicator keeps its error
    orthogonal: bool = False
    bare: bool = False  # as in lavaan(): no marker, and no variance that is not written
    rotation: str = "geomin"

    @staticmethod
    def named(name: Any, std_lv: bool, growth: bool, orthogonal: bool, rotation: Any) -> "Defaults":
        """From the arguments of Model.from_syntax."""
        one_of(name, "defaults", ("sem", "cfa", "growth", "lavaan"))
        if growth and name == "lavaan":
            raise SpecificationError('growth=True adds paths, and defaults="lavaan" adds none. Pass one of them.')
        rotation = one_of(rotation, "rotation", ("geomin", "oblimin", "quartimin", "varimax"))
        return Defaults(std_lv, growth or name == "growth", name != "lavaan", orthogonal, name == "lavaan", rotation)

    @property
    def orthogonal_rotation(self) -> bool:
        return self.orthogonal or self.rotation == "varimax"


def _distinct(names: Iterable[str], without: Collection[str] = ()) -> list[str]:
    return [name for name in dict.fromkeys(names) if name not in without]


class Outline:
    """`inputs` are the observed columns that are conditioned on, and `outcomes` those that are not Gaussian.

    With levels, the `split` variables have a part at a higher one, and the names of parameters end in `suffix`.
    """

    split: Collection[str] = ()
    traits: Collection[str] = ()  # the inputs that never change within a subject
    suffix = ""
    ordered: Mapping[str, Sequence[float]] = {}  # the categories of the columns that are cut at thresholds
    delta = False  # whether those have scales, in place of variances
    shifted: Collection[str] = ()  # the columns whose thresholds stand in for an intercept, which may yet be random
    inflated: Collection[str] = ()  # the columns whose odds of a zero are written as paths

    def __init__(
        self, paths: Sequence[PathStatement], inputs: Collection[str] = (), outcomes: Collection[str] = ()
    ) -> None:
        self.latent = _distinct(path.left.name for path in paths if path.operator in ("=~", "<~"))
        self.composites = _distinct(path.left.name for path in paths if path.operator == "<~")
        self.exploratory = {path.left.name: path.efa for path in paths if path.efa}  # each such factor's set
        self.stated = [path for path in paths if (path.operator, path.right) != ("=~", ONE) and not path.is_response]
        self.responses = [path for path in paths if path.is_response]
        self.loadings = [path for path in self.stated if path.operator == "=~"]
        self.regressions = [path for path in self.stated if path.operator in ("~", "<~") and path.right != ONE]
        sides = [
            (path.right for path in self.loadings),
            (path.left for path in self.regressions),
            (path.right for path in self.regressions),
        ]
        self.indicators, self.targets, self.sources = (_distinct(variable.name for variable in side) for side in sides)
        moments = [path for path in self.stated if path.operator == "~~" or path.right == ONE]
        others = [variable.name for path in moments for variable in (path.left, path.right) if variable != ONE]
        others += [path.left.name for path in self.responses]
        self.inputs, self.outcomes = [name for name in self.sources if name in inputs], set(outcomes)
        self.observed = _distinct([*self.indicators, *self.targets, *self.sources, *others], {*self.latent, *inputs})
        self.exogenous = _distinct(self.sources, {*self.latent, *self.indicators, *self.targets, *others, *inputs})
        changing = [path for path in self.stated if path.left.kind == "d"]
        lagged = [path for path in self.stated if path.right.lag]
        self.timing = "continuous" if changing else "discrete" if lagged else "none"
        self.moving = _distinct(path.left.name for path in changing or lagged)  # those that have dynamics of their own
        if len(self.observed) + len(self.latent) > STATES:
            raise SpecificationError(f"The model has more than {STATES} variables.")
        if not self.observed:
            raise SpecificationError("The model has no observed variable.")
        for path in self.stated:
            self._check(path)

    @property
    def markers(self) -> set[str]:
        """The variables whose intercepts were set so that a latent mean can be random."""
        return {path.left.name for path in self.stated if path.token is None}

    def _check(self, path: PathStatement) -> None:
        if path.left == path.right and path.operator != "~~":
            raise path.error(f"{path.left} cannot predict itself. For its earlier value write lag({path.left}).")
        if path.right.lag and self.timing == "continuous":
            raise path.error("lag() is for discrete time and d() for continuous time, so a model has only one of them.")
        if path.right.kind == "impulse" and (path.left.kind != "d" or path.right.name not in self.inputs):
            raise path.error("impulse() takes an input, in an equation for d().")
        predicts_now = path.operator in ("~", "<~") and not path.right.lag
        if path.left.name in self.inputs or (path.right.name in self.inputs and not predicts_now):
            raise path.error(
                "An input only predicts, and at the same time. Leave it out of `inputs`, and it is modelled."
            )
        if path.right.moderator in self.latent:
            raise path.error(f"A lag is moderated by a column of the data, but {path.right.moderator} is latent.")
        if path.right.name in self.outcomes.intersection(self.exogenous):
            raise path.error(f"{path.right.name} only predicts, so it takes no family.")

    def _covarying(self) -> Iterator[list[str]]:
        """Outcomes that predict nothing at the same time; latent variables that nothing predicts; observed ones too."""
        now = {path.right.name for path in self.regressions if not (path.right.kind or path.left.kind)}
        silent = {
            path.left.name for path in self.stated if path.left == path.right and path.modifiers.get("value") == [0]
        }
        noiseless = silent.intersection(self.moving) | self.outcomes.difference(self.moving)
        last = _distinct(self.targets, {*now, *self.indicators, *noiseless, *self.composites})
        yield _distinct(self.latent, {*self.indicators, *self.targets})
        yield sorted(last, key=lambda name: name not in self.latent)
        yield self.exogenous

    def _scales(self, defaults: Defaults) -> dict[Any, float]:
        """The paths that are fixed so that each latent variable has a scale."""

        def variance(name: str) -> Any:
            return PathStatement(Variable(name), "~~", Variable(name)).key

        unit = self.latent if defaults.std_lv else list(self.exploratory)
        fixed = dict.fromkeys(map(variance, _distinct(unit, self.composites)), 1.0)
        if defaults.bare:
            return fixed
        first = {path.left.name: path.key for path in reversed(self.loadings)}
        fixed |= {key: 1.0 for name, key in first.items() if name not in unit}
        for name in _distinct(self.composites, first):
            own = [path for path in self.regressions if name in (path.left.name, path.right.name)]
            if not any(value for path in own for value in path.modifiers.get("value", ())):
                fixed[next(path.key for path in own if path.operator == "<~")] = 1.0
        return fixed

    def paths(self, defaults: Defaults) -> list[tuple[PathStatement, float | None]]:
        """Those stated and those added, each with the value at which it is fixed by default, if any."""
        found, fixed = {path.key: path for path in (*self.stated, *self.responses)}, self._scales(defaults)

        def add(left: str, operator: str, right: Variable, value: float | None = None) -> None:
            if (path := PathStatement(Variable(left), operator, right)).key not in found:
                found[path.key] = path
                if value is not None:
                    fixed.setdefault(path.key, value)

        factors, items = Counter(path.left for path in self.loadings), Counter(path.right for path in self.loadings)
        lone = {path.right.name for path in self.loadings if factors[path.left] == 1 == items[path.right]}
        exact = {*(lone if defaults.covariances else ()), *self.outcomes.difference(self.moving), *self.composites}
        for name, categories in self.ordered.items():
            for number in range(1, len(categories)):
                add(name, "|", Variable(f"t{number}"), 0.0 if number == 1 and name in self.markers else None)
            add(name, "~*~" if self.delta else "~~", Variable(name), 1.0)
        for name in self.inflated:
            found.setdefault((path := PathStatement(Variable(name, "zero"), "~", ONE)).key, path)
        for name in _distinct([*self.observed, *self.latent], self.ordered if self.delta else ()):
            silent = name in exact and (name in self.observed or name in self.composites)
            add(name, "~~", Variable(name), 0.0 if silent or (defaults.bare and name not in self.exogenous) else None)
        for a, b in combinations(self.exploratory, 2):
            if self.exploratory[a] == self.exploratory[b]:
                add(a, "~~", Variable(b), 0.0 if defaults.orthogonal_rotation else None)
        for names in self._covarying() if defaults.covariances else [self.exogenous] if defaults.bare else ():
            for a, b in combinations(names, 2):
                add(a, "~~", Variable(b), 0.0 if defaults.orthogonal and {a, b} <= set(self.latent) else None)
        # Without any intercept in its text, lavaan() leaves the means alone.
        no_intercepts = defaults.growth or (defaults.bare and any(p.right == ONE and p.token for p in self.stated))
        for name in self.observed:
            held = bool(self.suffix) if name in self.split else no_intercepts and name not in self.exogenous
            held |= name in self.shifted and name not in self.split
            add(name, "~", ONE, 0.0 if held else None)
        for name in self.latent:
            add(name, "~", ONE, None if defaults.growth and not self.split else 0.0)
        return [(path, fixed.get(key)) for key, path in found.items()]

    def numbered(self, defaults: Defaults) -> list[PathStatement]:
        """Its paths in the order of lavaan's table, which gives the labels .p1., .p2. and so on."""
        position = {name: i for i, name in enumerate(self.exogenous)}

        def rank(path: PathStatement) -> tuple[int, ...]:
            if path.token is not None:
                return (0,)
            if path.right != ONE and path.left.name in position:
                return 2, position[path.left.name], position[path.right.name]
            return (1,) if path.right != ONE else (3,)

        return sorted((path for path, _ in self.paths(defaults)), key=rank)

    def kind(self, path: PathStatement) -> str | None:
        """Its name in `group_equal`."""
        names = {path.left.name, path.right.name}
        if path.is_response:
            return {"|": "thresholds", "~*~": "scales"}.get(
                path.operator, "intercepts" if path.right == ONE else "regressions"
            )
        if path.operator == "<~":
            return "composite.loadings"
        if path.operator == "=~" or (path.operator == "~" and path.right != ONE):
            return "loadings" if path.operator == "=~" else "regressions"
        if not names.isdisjoint(self.exogenous) or (path.right == ONE and path.left.name in self.split):
            return None
        if path.right == ONE:
            return "means" if path.left.name in self.latent else "intercepts"
        if names <= set(self.latent):
            return "lv.variances" if len(names) == 1 else "lv.covariances"
        if names.isdisjoint(self.latent):
            return "residuals" if len(names) == 1 else "residual.covariances"
        return None

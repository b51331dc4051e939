"""The parts that make a model hierarchical or Bayesian."""

from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import Any

from pysem.errors import SpecificationError, suggest
from pysem.spec.distributions import Distribution, parse_distribution
from pysem.spec.parser import parse
from pysem.spec.parts import Part


def distinct_names(value: Any, what: str) -> tuple[str, ...]:
    listed = tuple(value) if hasattr(value, "__iter__") and not isinstance(value, str) else (value,)
    if not all(isinstance(name, str) for name in listed) or len(set(listed)) != len(listed):
        raise SpecificationError(f"{what} must list distinct names, as text, not {value!r}.")
    return tuple(map(str, listed))


def _blocks(correlated: Any, labels: tuple[str, ...]) -> bool | tuple[tuple[str, ...], ...]:
    if isinstance(correlated, bool):
        return correlated
    if not isinstance(correlated, list | tuple) or not all(isinstance(block, list | tuple) for block in correlated):
        raise SpecificationError(
            '`correlated` of RandomEffects must be True or False, or list blocks of labels, as in [["a", "b"]].'
        )
    blocks = tuple(distinct_names(block, "A block of `correlated`") for block in correlated)
    listed = [label for block in blocks for label in block]
    for label in listed:
        if label not in labels:
            raise SpecificationError(
                f"`correlated` names {label!r}, which is not among the random effects.{suggest(label, labels)}"
            )
        if listed.count(label) > 1:
            raise SpecificationError(f"`correlated` has {label!r} in two blocks. Join them into one.")
    return blocks


def _between_tree(between: Any, labels: tuple[str, ...]) -> Any:
    """The tree of a Model, which is not imported here as it holds these parts."""
    tree = getattr(between, "_tree", between)
    if getattr(tree, "expectation", None) is None:
        raise SpecificationError("`between` must be a Model with an expectation, such as RAM(observed=[...]).")
    if tree.data is not None or tree.groups or tree.effects:
        raise SpecificationError(
            f"The between model {tree.name!r} takes no data, groups or random effects of its own. Its columns come "
            "from the data of the model around it."
        )
    if set(labels).isdisjoint(tree.expectation.observed):
        raise SpecificationError(
            f"The between model {tree.name!r} observes none of the random effects. List their labels in its `observed`."
        )
    return tree


class RandomEffects(Part):
    """The part that lets some parameters vary normally over subjects, on a link scale.

    The link is the log for a variance or for the distance to a single bound, the logit between two bounds, and else the
    parameter itself. A label then stands for the median subject. The model gains `sd_a` for each label `a`, and
    `cor_a_b` and `beta_a_age` as asked. These are on the link scale.

    Parameters
    ----------
    labels : list of str
        The parameters that vary. If one is fixed, that value is its median.
    correlated : bool or list of lists
        Whether they all correlate, or the blocks of labels that do.
    predictors : mapping, optional
        The columns that predict each label, as in `{"a": ["age"]}`. The median is then that at predictors of zero.
    stationary : bool, optional
        True cuts the joint density to subjects with stable dynamics. That is the default under a stationary start,
        unless there is a `between` or a `by`. With False, a subject may be unstable.
    between : Model, optional
        An SEM whose observed variables are labels and person-level columns. It takes the place of `sd_` and `cor_` for
        the labels that it observes.
    by : str, optional
        A column over whose values the parameters vary, in place of the subjects: nested or crossed, as the data have
        it. The added names end in that column, as in `sd_a.team`.

    Examples
    --------
    >>> model = ar.update(ps.RandomEffects(["mu", "phi"], correlated=True))
    >>> list(model.start.index)
    ['phi', 'stress~~stress', 'mu', 'sd_mu', 'sd_phi', 'cor_mu_phi']
    """

    name = "random_effects"  # for Model.remove
    labels: tuple[str, ...]
    correlated: bool | tuple[tuple[str, ...], ...]
    predictors: tuple[tuple[str, str], ...]  # (label, column)
    stationary: bool | None
    by: str | None
    _between: Any  # a Tree, or None

    def __init__(
        self,
        labels: Sequence[str],
        *,
        correlated: bool | Sequence[Sequence[str]] = False,
        predictors: Mapping[str, Sequence[str]] | None = None,
        stationary: bool | None = None,
        between: Any = None,
        by: str | None = None,
    ) -> None:
        if not (names := distinct_names(labels, "RandomEffects")):
            raise SpecificationError("RandomEffects needs at least one label.")
        if not isinstance(stationary, bool | None):
            raise SpecificationError("`stationary` of RandomEffects must be True or False.")
        if not isinstance(by, str | None):
            raise SpecificationError(f'`by` of RandomEffects names one column, as in by="team", not {by!r}.')
        if not isinstance(predictors, Mapping | None):
            raise SpecificationError('`predictors` gives the columns for each label, as in {"a": ["age"]}.')
        for label in predictors or {}:
            if label not in names:
                raise SpecificationError(
                    f"`predictors` names {label!r}, which is not among the random effects.{suggest(label, names)}"
                )
        columns = {
            label: distinct_names(given, f"The predictors of {label!r}") for label, given in (predictors or {}).items()
        }
        pairs, blocks = tuple((label, c) for label in columns for c in columns[label]), _blocks(correlated, names)
        tree = None if between is None else _between_tree(between, names)
        self._set(labels=names, correlated=blocks, predictors=pairs, stationary=stationary, by=by, _between=tree)
        asked = [label for label, _ in pairs] + [label for block in self._correlated for label in block]
        if twice := [label for label in asked if label in self._modelled]:
            raise SpecificationError(
                f"{twice[0]!r} is in the between model {tree.name!r}, so its predictors and covariances belong there."  # type: ignore[union-attr]
            )
        inner = tree and (tree.name, *(part._key for part in tree.parts()))
        self._set(_key=("RandomEffects", names, blocks, pairs, stationary, by, inner))

    @property
    def _modelled(self) -> tuple[str, ...]:
        """The labels that the between model observes."""
        observed = () if self._between is None else self._between.expectation.observed
        return tuple(label for label in self.labels if label in observed)

    @property
    def _plain(self) -> tuple[str, ...]:
        """The labels that have an `sd_`."""
        return tuple(label for label in self.labels if label not in self._modelled)

    @property
    def _correlated(self) -> list[tuple[str, ...]]:
        """The blocks, each in the order of the labels."""
        blocks = [self._plain] * self.correlated if isinstance(self.correlated, bool) else self.correlated
        return [tuple(label for label in self.labels if label in block) for block in blocks]

    def _named(self, *words: str) -> str:
        """The name of a parameter that it adds."""
        return "_".join(words) + ("" if self.by is None else f".{self.by}")

    def _arguments(self, labels: Collection[str] | None = None) -> dict[str, Any]:
        """Those of the constructor; if given, for some of the `labels` alone."""
        kept = [label for label in self.labels if labels is None or label in labels]
        predictors = {a: [c for label, c in self.predictors if label == a] for a, _ in self.predictors if a in kept}
        options = {"correlated": self.correlated, "predictors": predictors, "stationary": self.stationary}
        return {"labels": kept, **options, "between": self._between, "by": self.by}

    def _with(self, labels: Collection[str] | None = None, /, **changes: Any) -> "RandomEffects":
        return RandomEffects(**self._arguments(labels) | changes)

    def _renamed(self, names: Mapping[str, str]) -> "RandomEffects":
        """With other names for some labels, which no between model observes."""
        if names.keys().isdisjoint(self._plain):
            return self
        blocks = [[names.get(label, label) for label in block] for block in self._correlated]
        predictors = {names.get(label, label): columns for label, columns in self._arguments()["predictors"].items()}
        correlated = self.correlated if isinstance(self.correlated, bool) else blocks
        return self._with(labels=[names.get(a, a) for a in self.labels], correlated=correlated, predictors=predictors)

    def _split(self) -> list["RandomEffects"]:
        """The same effects as parts that are each a between model, or all correlated, or all independent."""
        if self._between is None and isinstance(self.correlated, bool):
            return [self]
        rest = set(self._plain).difference(*self._correlated)
        blocks = [(block, True) for block in self._correlated] + [(tuple(rest), False)]
        parts = [self._with(block, correlated=joint, between=None) for block, joint in blocks if block]
        return parts if self._between is None else [self._with(self._modelled, correlated=False), *parts]

    def _added(self) -> list[tuple[str, float, float | None, float | None]]:
        """The name, start and bounds of each parameter that it adds."""
        pairs = [pair for block in self._correlated for pair in combinations(block, 2)]
        return [
            *((self._named("sd", label), 0.1, 0.0, None) for label in self._plain),
            *((self._named("cor", a, b), 0.0, -1.0, 1.0) for a, b in pairs),
            *((self._named("beta", label, column), 0.0, None, None) for label, column in self.predictors),
        ]

    def __repr__(self) -> str:
        options = self._arguments() | {"between": None}
        if not isinstance(self.correlated, bool):
            options["correlated"] = list(map(list, self.correlated))
        shown = {key: value for key, value in options.items() if value or (key == "stationary" and value is False)}
        given = "".join(f", {key}={value!r}" for key, value in shown.items() if key != "labels")
        between = "" if self._between is None else f", between=<Model {self._between.name!r}>"
        return f"RandomEffects({list(self.labels)!r}{given}{between})"


class Prior(Part):
    """A prior for a parameter, or for a monotone expression of one.

    A prior replaces an earlier one on the same parameter. `Model.fit` ignores priors.

    Parameters
    ----------
    target : str or part
        A label, or an expression such as "1 / w". A target with several cells gives each its own copy of the prior. The
        target "cor", with "lkj(2)" or the like, is the correlations of the random effects.
    distribution : str
        A distribution with its arguments, such as "normal(0, 1)" or "gamma(1, 0.0005)". There are `normal`,
        `half_normal`, `lognormal`, `student_t`, `exponential`, `gamma`, `inv_gamma`, `scaled_inv_chi2`, `beta`,
        `uniform`, `lkj` and `flat`.
    joint : bool
        If True, the target is any expression, and the density of its cells multiplies all other priors, with no
        Jacobian. It does so once for each subject if it involves a random effect.

    Examples
    --------
    >>> model = ar.update(ps.Prior("phi", "normal(0, 0.5)"))
    >>> print(model.parameter_table().loc["phi", "prior"])
    normal(0, 0.5)
    """

    target: str
    distribution: str
    joint: bool
    _distribution: Distribution

    def __init__(self, target: Any, distribution: str, *, joint: bool = False) -> None:
        text = target if isinstance(target, str) else str(parse(target, "a Prior"))
        parsed = parse_distribution(distribution)
        if parsed.kind == "lkj" and text != "cor":
            raise SpecificationError(
                f'lkj is for the correlations of random effects, as in Prior("cor", "lkj(1)"), not for {text!r}.'
            )
        if not isinstance(joint, bool) or (joint and parsed.kind == "lkj"):
            raise SpecificationError("`joint` of a Prior must be True or False, and False for lkj.")
        self._set(target=text, distribution=str(parsed), joint=joint, _distribution=parsed)
        self._set(_key=("Prior", text, parsed, joint))

    def __repr__(self) -> str:
        return f"Prior({self.target!r}, {self.distribution!r}{', joint=True' if self.joint else ''})"

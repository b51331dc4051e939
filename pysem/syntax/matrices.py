"""A group's cells as matrices and an expectation: RAM if there is no time and no family, else a state space."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from pysem.errors import SpecificationError
from pysem.runtime.limits import STATES
from pysem.spec.cells import Cell
from pysem.spec.expectations import LISREL, RAM, ContinuousStateSpace, Dynamic, StateSpace
from pysem.spec.expression import Expression
from pysem.spec.families import Family, word
from pysem.spec.matrix import Matrix
from pysem.spec.parts import Algebra
from pysem.syntax.cells import Filled, in_group
from pysem.syntax.long_run import long_run_effects
from pysem.syntax.outline import Outline
from pysem.syntax.statements import ONE, PathStatement, Variable

_ZERO, _UNIT = Cell(), Cell(1.0)


class Sheets:
    """Matrices that are filled in by the names of their rows and columns. Their own names keep clear of `taken`."""

    def __init__(
        self,
        sides: Mapping[str, tuple[Sequence[str], Sequence[str]]],
        symmetric: Collection[str],
        taken: Collection[str],
    ) -> None:
        self._sides, self._symmetric, self.taken = sides, symmetric, taken
        self.cells: dict[str, dict[tuple[str, str], Cell]] = {name: {} for name in sides}

    def put(self, matrix: str, row: str, col: str, cell: Cell) -> None:
        if cell != _ZERO:
            self.cells[matrix][row, col] = cell
            if matrix in self._symmetric:
                self.cells[matrix][col, row] = cell

    def name(self, matrix: str) -> str:
        return self.name(matrix + "_") if matrix in self.taken else matrix

    def matrix(self, matrix: str, name: str | None = None) -> Matrix:
        rows, cols = ({label: i for i, label in enumerate(side)} for side in self._sides[matrix])
        names = {side: None if list(axis) == ["1"] else list(axis) for side, axis in (("rows", rows), ("cols", cols))}
        blank = Matrix(self.name(name or matrix), kind="zero", shape=(len(rows), len(cols)), **names)
        changes = {rows[row] * len(cols) + cols[col]: cell for (row, col), cell in self.cells[matrix].items()}
        return blank._with_cells(changes, "symm" if matrix in self._symmetric else "full")


def ram(
    observed: Sequence[str],
    latent: Sequence[str],
    filled: Filled,
    taken: Collection[str],
    exogenous: Sequence[str] = (),
    ordered: Mapping[str, Sequence[float]] | None = None,
    inputs: Sequence[str] = (),
) -> list[Any]:
    """`ordered` has the categories of the ordinal columns, and `inputs` are conditioned on."""
    names, cut, most = [*observed, *latent], list(ordered or ()), max(map(len, (ordered or {}).values()), default=0)
    sides: dict[str, tuple[Sequence[str], Sequence[str]]]
    sides = {"A": (names, names), "S": (names, names), "F": (observed, names), "M": (["1"], names)}
    sides |= {"thresholds": ([f"t{k}" for k in range(1, most)], cut), "scales": (["1"], cut)}
    sheets = Sheets(sides | {"Gamma": (names, inputs), "u": (inputs, ["1"])}, "S", taken)
    for name in observed:
        sheets.put("F", name, name, _UNIT)
    for name in inputs:
        sheets.put("u", name, "1", Cell(formula=Expression("data", detail=name)))
    for path, cell in filled:
        if path.operator == "~~":
            sheets.put("S", path.left.name, path.right.name, cell)
        elif path.is_response:
            sheets.put(
                *(("thresholds", path.right.name) if path.operator == "|" else ("scales", "1")), path.left.name, cell
            )
        elif path.right == ONE:
            sheets.put("M", "1", path.left.name, cell)
        else:
            sheets.put("Gamma" if path.key[2].name in inputs else "A", path.key[0].name, path.key[2].name, cell)
    used = ["A", "S", "F", "M"] if any(path.right == ONE for path, _ in filled) else ["A", "S", "F"]
    named = ["thresholds"] * bool(cut) + ["scales"] * bool(sheets.cells["scales"]) + ["Gamma", "u"] * bool(inputs)
    roles: dict[str, Any] = {role: sheets.name(role) if role in used else None for role in "ASFM" if role in taken}
    roles |= {role: sheets.name(role) for role in named}
    return [
        *map(sheets.matrix, [*used, *named]),
        RAM(observed, **roles, exogenous=exogenous, categories=ordered or None),
    ]


def lisrel(
    observed: Sequence[str], latent: Sequence[str], inputs: Sequence[str], filled: Filled, taken: Collection[str]
) -> list[Any]:
    """As `ram`, with `inputs` that are conditioned on."""
    names = [*observed, *latent]
    sides: dict[str, tuple[Sequence[str], Sequence[str]]]
    sides = {"B": (names, names), "Psi": (names, names), "Gamma": (names, inputs), "alpha": (names, ["1"])}
    sides |= {"Lambda": (observed, names), "Theta": (observed, observed), "u": (inputs, ["1"])}
    sheets = Sheets(sides, ("Psi", "Theta"), taken)
    for name in observed:
        sheets.put("Lambda", name, name, _UNIT)
    for name in inputs:
        sheets.put("u", name, "1", Cell(formula=Expression("data", detail=name)))
    for path, cell in filled:
        if path.operator == "~~":
            sheets.put("Psi", path.left.name, path.right.name, cell)
        else:
            target, _, source = path.key
            matrix = "alpha" if source == ONE else "Gamma" if source.name in inputs else "B"
            sheets.put(matrix, target.name, source.name, cell)
    roles: dict[str, Any] = {role: sheets.name(role) for role in sides if role in taken}
    return [*map(sheets.matrix, sides), LISREL(observed, **roles)]


def _states(outline: Outline, filled: Filled) -> list[str]:
    """The latent variables, and the observed ones that do more than measure them."""
    found = {*outline.latent, *outline.moving, *(path.right.name for path in outline.regressions)}
    covariances = [
        {path.left.name, path.right.name} for path, cell in filled if path.operator == "~~" and cell != _ZERO
    ]
    found |= {name for pair in covariances for name in pair & outline.outcomes}  # whose only noise is that of a state
    while joined := {name for pair in covariances if pair & found for name in pair - found}:
        found |= joined
    for path in outline.regressions:
        if path.right.name in outline.outcomes and not any(pair == {path.right.name} for pair in covariances):
            raise path.error(
                f"{path.right.name} has a family and no dynamics, so it cannot predict. Predict from a latent "
                "variable that it measures."
            )
    return [name for name in (*outline.latent, *outline.observed) if name in found]


def _copy(variable: Variable) -> str:
    """The state whose last value is this lagged variable."""
    stem = f"{variable.name}_noise" if variable.kind == "noise" else variable.name
    return f"{stem}_lag{variable.lag - 1}" if variable.lag > 1 else stem


def _earlier(outline: Outline, names: Collection[str]) -> dict[str, str | None]:
    """The further states that lags need, each with the state that it copies."""
    found: dict[str, str | None] = {}
    for source in dict.fromkeys(path.right for path in outline.regressions):
        for lag in range(2 if source.kind == "lag" else 1, source.lag + 1):
            found[_copy(source._replace(lag=lag))] = _copy(source._replace(lag=lag - 1)) if lag > 1 else None
        if len(found) + len(names) > STATES:
            raise SpecificationError(f"With its lags, the model has more than {STATES} states.")
    if clashes := found.keys() & set(names):
        raise SpecificationError(
            f"The variable {min(clashes)!r} has the name of a state that the lags need. Rename it."
        )
    return found


def _place(path: PathStatement, outline: Outline, states: Collection[str]) -> tuple[str, str, str]:
    """The matrix, row and column of a path."""
    if path.operator == "~~":
        return "Psi" if path.left.name in states else "R", path.left.name, path.right.name
    (target, _, source), timed = path.key, outline.timing != "none"
    if source == ONE:  # in time it is the mean
        inner = target.kind or (target.name in states and not timed and target.name not in outline.split)
        return "alpha" if inner else "intercept", target.name, "1"
    if outline.timing == "continuous" and target.name in states and not target.kind:
        raise path.error(f"{target.name} is a process, so what drives it belongs in an equation for d({target.name}).")
    if source.name in outline.inputs:
        return "impulse" if source.kind else "Gamma" if target.name in states else "D", target.name, source.name
    if source.lag or target.kind:
        return f"Phi_{word(source.moderator)}" if source.moderator else "Phi", target.name, _copy(source)
    return "Beta" if target.name in states else "C", target.name, source.name


def _with_noise_states(sheets: Sheets, noises: Collection[str]) -> None:
    """Each has the very noise of its variable."""
    for (row, col), cell in list(sheets.cells["Psi"].items()):
        same = cell
        if cell.free:
            factors = Expression("number", detail=((1.0,),)), Expression("name", detail=cell.label)
            same = Cell(formula=Expression("*", factors))
        if f"{row}_noise" in noises:
            sheets.put("Psi", f"{row}_noise", col, same)
            sheets.put("Psi", f"{row}_noise", f"{col}_noise", same if f"{col}_noise" in noises else _ZERO)


def _through_loadings(sheets: Sheets, filled: Filled, names: list[str], n_obs: int) -> list[Any]:
    """The `intercept` as an algebra, where a latent variable has a mean. That reaches its indicators alone."""
    extra = Sheets({"loadings": (names, names), "means": (names, ["1"])}, (), sheets.taken)
    extra.cells["means"], sheets.cells["intercept"] = sheets.cells["intercept"], {}
    for path, cell in filled:
        if path.operator == "=~":
            extra.put("loadings", path.right.name, path.left.name, cell)
    total = f"(inv(eye({len(names)}) - {extra.name('loadings')}) @ {extra.name('means')})[:{n_obs}, :]"
    return [extra.matrix("loadings"), extra.matrix("means"), Algebra(extra.name("intercept"), total)]


def _assembled(sheets: Sheets, matrix: str, name: str, moderators: Mapping[str, str]) -> list[Any]:
    """A matrix under this `name`; an algebra if it has moderated lags, or correlations beside its variances."""
    if matrix == "Phi" and moderators:
        stem, terms = (
            "Phi_main",
            [f"{sheets.name(key)} * {Expression('data', detail=c)}" for key, c in moderators.items()],
        )
        others = list(moderators)
    elif sheets.cells.get(f"{matrix}_cor"):
        stem, others = f"{matrix}_var", [f"{matrix}_cor"]
        sd = f"sqrt(diag({sheets.name(stem)}))"
        terms = [f"{sheets.name(others[0])} * ({sd} @ {sd}.T)"]
    else:
        return [sheets.matrix(matrix, name)]
    total = Algebra(sheets.name(name), " + ".join([sheets.name(stem), *terms]))
    return [sheets.matrix(matrix, stem), *map(sheets.matrix, others), total]


def _first_state(
    how: str, states: Sequence[str], inputs: Sequence[str], taken: Collection[str], group: int
) -> list[Any]:
    """A distribution that all subjects share; or, where their variances differ, a scale for each one's own."""
    sides = dict.fromkeys(("P0", "first_scale"), (states, states))
    sheets = Sheets(sides | {"first_level": (states, ["1"]), "first_slopes": (states, inputs)}, ["P0"], taken)
    for i, state in enumerate(states):
        sheets.put("first_scale", state, state, Cell(1.0, True, in_group(f"first_scale_{state}", group), 0.0))
        sheets.put("first_level", state, "1", Cell(0.0, True, in_group(f"first_{state}~1", group)))
        for other in states[: i + 1]:
            least = 0.0 if other == state else -math.inf
            sheets.put("P0", state, other, Cell(math.nan, True, in_group(f"first_{other}~~{state}", group), least))
        for name in inputs:
            sheets.put("first_slopes", state, name, Cell(0.0, True, in_group(f"first_{state}~{name}", group)))
    if how != "P0" or not inputs:
        return [sheets.matrix(how)]
    mean = f"{sheets.name('first_level')} + {sheets.name('first_slopes')} @ {sheets.name('u')}"
    return [*map(sheets.matrix, ("P0", "first_level", "first_slopes")), Algebra(sheets.name("x0"), mean)]


def has_only_current_states(outline: Outline, filled: Filled) -> int:
    """Their number, if each is a variable with columns of its own, as lags of lags and velocities are not; else 0."""
    current = _states(outline, filled)
    shown = {*outline.observed, *(path.left.name for path in outline.loadings)}
    return len(current) * (shown.issuperset(current) and not _earlier(outline, [*outline.latent, *outline.observed]))


def state_space(
    outline: Outline,
    filled: Filled,
    everyone: Filled,
    families: Mapping[str, Family],
    taken: Collection[str],
    traits: Collection[str] = (),
    initial: str | None = None,
    correlations: Collection[Any] = (),
    first: str | None = None,
    group: int = 0,
) -> list[Any]:
    """x = Beta x + Phi x[t-1] + Gamma u + alpha + N(0, Psi), solved for x.

    `everyone` are the cells of all groups, and `traits` the inputs that are constant within a subject. The paths
    whose keys are in `correlations` are those, and not covariances. `first` is "P0" or "first_scale", if the first
    state is estimated.
    """
    current, y, u = _states(outline, everyone), outline.observed, outline.inputs
    earlier = _earlier(outline, [*outline.latent, *y])
    x = [*current, *earlier] or ["none"]
    sides = dict.fromkeys(("Beta", "Phi", "Psi"), (x, x)) | dict.fromkeys(("Gamma", "impulse"), (x, u))
    sides |= {"alpha": (x, ["1"]), "C": (y, x), "D": (y, u), "R": (y, y), "intercept": (y, ["1"]), "u": (u, ["1"])}
    moderators = {f"Phi_{word(p.right.moderator)}": p.right.moderator for p in outline.regressions if p.right.moderator}
    extras = dict.fromkeys([*moderators, "Psi_cor"], (x, x)) | {"R_cor": (y, y)}
    sheets = Sheets(sides | extras, ("Psi", "R", "Psi_cor", "R_cor"), taken)
    for path, cell in filled:
        if cell != _ZERO and not path.is_response:
            matrix, row, col = _place(path, outline, current)
            sheets.put(f"{matrix}_cor" if path.key in correlations else matrix, row, col, cell)
    latent_means = any(row not in y for row, _ in sheets.cells["intercept"])
    means = _through_loadings(sheets, filled, [*y, *outline.latent], len(y)) if latent_means else []
    for name in current:
        if outline.timing == "continuous" and name not in outline.moving:
            raise SpecificationError(
                f"In continuous time {name} needs an equation, such as d({name}) ~ {name}. For a stable trait, pass an "
                "intercept in `random`."
            )
        if name in y:
            sheets.put("C", name, name, _UNIT)
    for state, source in earlier.items():
        if source:
            sheets.put("Phi", state, source, _UNIT)
    for name in u:
        sheets.put("u", name, "1", Cell(formula=Expression("data", detail=name)))
    _with_noise_states(sheets, [state for state, source in earlier.items() if source is None])
    inner = {"Phi": "A", "Psi": "Q", "Gamma": "B", "alpha": "state_intercept"}
    used = [name for name in sides if sheets.cells[name] or name in ("Phi", "Psi", "C", "R")]
    parts: list[Any] = []
    for name in used:
        parts += _assembled(sheets, name, name if "Beta" in used else inner.get(name, name), moderators)
    if "Beta" in used:
        reach = sheets.name("reach")
        parts.append(Algebra(reach, f"inv(eye({len(x)}) - {sheets.name('Beta')})"))
        for name, role in inner.items():
            if name in used:
                reached = f"{reach} @ {sheets.name(name)}"
                parts.append(Algebra(sheets.name(role), f"{reached} @ {reach}.T" if name == "Psi" else reached))
    present = {inner.get(name, name) for name in used} | ({"intercept"} if means else set())
    renamed = [role for role in (*Dynamic._required, *Dynamic._optional) if role in taken]
    roles: dict[str, Any] = {role: sheets.name(role) if role in present else None for role in renamed}
    continuous, wanted = outline.timing == "continuous", {(state, trait) for state in current for trait in traits}
    if outline.timing != "none" and wanted and "Gamma" in used and not moderators:
        lasting = long_run_effects(sheets.cells, (sheets.name("A"), sheets.name("B")), x, u, wanted, continuous)
        parts += {algebra.name: algebra for algebra in lasting if algebra.name not in taken}.values()
    if first is not None:
        parts += (estimated := _first_state(first, current, u if "Gamma" in used else (), taken, group))
        roles |= {
            role: sheets.name(role)
            for role in ("x0", "P0", "first_scale")
            if sheets.name(role) in [p.name for p in estimated]
        }
        roles |= {"origin": "first"} if first == "P0" else {}
    kind = ContinuousStateSpace if continuous else StateSpace
    return [*parts, *means, kind(y, families=families, initial=initial, **roles)]

"""Which of a text model's cells are paths that its user could write, for modification indices."""

from collections.abc import Sequence

from pysem.graph.written import WrittenMatrix, plain_part
from pysem.inference.candidates import Candidate
from pysem.inference.paths.level import PathLevel
from pysem.spec.text import path_key


class _Writable:
    """Usual paths are as in lavaan: loadings of indicators, regressions among the variables that are in one, and
    covariances among the columns or among the latent variables. A time series adds every lag and same-occasion effect.
    """

    def __init__(self, level: PathLevel) -> None:
        self._level, statements = level, level.statements.values()
        self.matrices = {
            level.matrix_name(m): m for m in level.matrices if plain_part(m.node) and m.role not in ("P0", "x0")
        }
        regressions = [statement for statement in statements if statement.kind in ("regressions", "weights")]
        self._structural = {name for statement in regressions for name in (statement.left, statement.right)}
        self._factors = {statement.left for statement in statements if statement.kind == "loadings"}
        self._over_time = any(statement.kind in ("lags", "drift") for statement in statements)
        self._states = set(getattr(level.form, "states", ()))

    def _is_usual(self, matrix: WrittenMatrix, left: str, operator: str, right: str) -> bool:
        observed = self._level.form.observed
        if operator == "=~":
            return left in self._factors and right in observed
        if operator == "~~":
            return (left in observed) == (right in observed) or (self._over_time and matrix.role == "Q")
        if right == "1":
            return matrix.role != "state_intercept"
        return matrix.role != "C" if self._over_time else {left, right} <= self._structural

    def _of_response(self, cell: Candidate) -> str:
        """A threshold or a scale; empty for any other cell."""
        roles = self._level.form.roles
        role = next(
            (
                role
                for role in ("thresholds", "scales")
                if role in roles.parts and roles.parts[role].name == cell.matrix
            ),
            "",
        )
        name = (roles.names(role, 1) or [""] * (cell.col + 1))[cell.col]
        key = (name, "|", f"t{cell.row + 1}") if role == "thresholds" else (name, "~*~", name)
        return "".join(key) if role and key in self._level.statements else ""

    def path(self, cell: Candidate) -> tuple[str, bool]:
        """Empty if there is none; and whether it is a usual one."""
        level = self._level
        if (matrix := self.matrices.get(cell.matrix)) is None:
            return self._of_response(cell), cell.kind == "equality"
        i, j = matrix.variables(cell.row * matrix.node.shape[1] + cell.col)
        sides = [i] if matrix.cols is None or matrix.kind == "lags" else [i, j]
        names = [level.variables[side] for side in sides]
        outer = matrix.role in ("C", "R", "D") or (matrix.role == "intercept" and not self._over_time)
        twice = outer and not self._states.isdisjoint(names[: 1 if matrix.role == "C" else 2])  # its state has the path
        if twice and matrix.role == "R" and i == j and self._over_time:
            return f"{names[0]}~~{names[0]} (measurement error)", True
        if twice or any(map(level.earlier, names)) or "none" in self._states.intersection(names):
            return "", False
        if (matrix.kind == "paths" and names[0] == names[1]) or (matrix.kind == "lags" and not self._over_time):
            return "", False
        written = level.written(matrix, i, j)
        if written[1] == "~~" and (written[0], "~*~", written[2]) in level.statements:  # it follows from the scale
            return "", False
        return "".join(written), path_key(*written) in level.statements or self._is_usual(matrix, *written)


def as_paths(cells: Sequence[Candidate], levels: Sequence[PathLevel]) -> list[Candidate]:
    """Those that are paths. One with no label takes its path for its name."""
    writable, found = {level.model: _Writable(level) for level in levels}, []
    for cell in cells:
        path, usual = writable.get(cell.model, writable[levels[0].model]).path(cell)
        unlabelled = cell.name.endswith(f"{cell.matrix}[{cell.row},{cell.col}]")
        found += [cell._replace(path=path, usual=usual, name=path if unlabelled else cell.name)] if path else []
    return found

"""Which of a text model's cells are paths that its user could write, for modification indices."""

from collections.abc import Sequence

from pysem.graph.written import WrittenMatrix, plain_part
from pysem.inference.candidates import Candidate
from pysem.inference.paths.level import PathLevel
from pysem.spec.text import path_key


class _Writable:
    """As in lavaan: loadings of indicators, regressions among the variables that are in one, and covariances among
    the columns or among the latent variables. In a time series, also every lag and every effect within the occasion.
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

    def path(self, cell: Candidate) -> str:
        """Empty if there is none."""
        level = self._level
        if (matrix := self.matrices.get(cell.matrix)) is None:
            return ""
        i, j = matrix.variables(cell.row * matrix.node.shape[1] + cell.col)
        sides = [i] if matrix.cols is None or matrix.kind == "lags" else [i, j]
        names = [level.variables[side] for side in sides]
        outer = matrix.role in ("C", "R", "D") or (matrix.role == "intercept" and not self._over_time)
        twice = outer and not self._states.isdisjoint(names[: 1 if matrix.role == "C" else 2])  # its state has the path
        if twice or any(map(level.earlier, names)) or "none" in self._states.intersection(names):
            return ""
        if (matrix.kind == "paths" and names[0] == names[1]) or (matrix.kind == "lags" and not self._over_time):
            return ""
        written = level.written(matrix, i, j)
        return "".join(written) if path_key(*written) in level.statements or self._is_usual(matrix, *written) else ""


def as_paths(cells: Sequence[Candidate], levels: Sequence[PathLevel], every_cell: bool) -> list[Candidate]:
    """Each with its path. A fixed one takes that for its name; one that has none is left out, unless `every_cell`."""
    writable, found = {level.model: _Writable(level) for level in levels}, []
    for cell in cells:
        path = writable.get(cell.model, writable[levels[0].model]).path(cell)
        if path or every_cell:
            found.append(
                cell._replace(
                    path=path, name=path if path and cell.name.endswith("]") and cell.kind == "fixed" else cell.name
                )
            )
    return found

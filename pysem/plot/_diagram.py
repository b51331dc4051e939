"""Path diagrams, in Graphviz's DOT."""

import subprocess
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pysem.errors import PysemError, SpecificationError
from pysem.graph.matrices import ModelMatrices
from pysem.mixture.views import by_component
from pysem.model import Model
from pysem.plot._canvas import need
from pysem.plot._dot import Arrow, Box, Graph, dot_text
from pysem.posterior import Posterior
from pysem.results import Fit
from pysem.runtime.extras import optional
from pysem.runtime.writing import as_path, replacing
from pysem.spec.matrix import Matrix

# Text models with effects within an occasion keep their own coefficients in these, and solve for the roles.
_STRUCTURAL = {"A": "Phi", "Q": "Psi", "B": "Gamma"}
_RANDOM = "\N{BLACK CIRCLE}"


class Diagram:
    """A path diagram, as `diagram` returns it. A notebook shows the picture, or the text if Graphviz is absent.

    Parameters
    ----------
    dot : str
        The diagram in Graphviz's DOT language, which is kept as the attribute `dot`.

    Examples
    --------
    >>> ps.plot.diagram(cfa).dot.split()[0]
    'digraph'
    """

    def __init__(self, dot: str) -> None:
        self.dot = dot

    def render(self, format: str = "svg") -> bytes:
        """Draw the picture. This needs the program Graphviz.

        Parameters
        ----------
        format : str
            One of "svg", "png" and "pdf".

        Returns
        -------
        bytes
            The content of a file of that format.

        Examples
        --------
        >>> b"<svg" in ps.plot.diagram(cfa).render("svg")
        True
        """
        if format not in ("svg", "png", "pdf"):
            raise SpecificationError(f"A diagram is drawn as svg, png or pdf, or saved as .dot, not {format!r}.")
        graphviz = optional("graphviz", "plot", "Drawing a diagram")
        try:
            return graphviz.Source(self.dot).pipe(format, quiet=True)
        except graphviz.ExecutableNotFound:
            raise ImportError(
                "Drawing a diagram needs the program Graphviz, with `dot` on the PATH. The DOT text needs none."
            ) from None
        except (subprocess.CalledProcessError, OSError) as error:
            said = (getattr(error, "stderr", None) or str(error).encode()).decode(errors="replace").strip()
            raise PysemError(
                f"Graphviz's program `dot` could not draw the diagram: {said[:300]} Check that Graphviz is installed "
                "whole. The DOT text needs none."
            ) from None

    def save(self, path: Any) -> None:
        """Write the diagram to a file.

        Parameters
        ----------
        path : str or path
            A file that ends in .svg, .png, .pdf or .dot. All but the last need the program Graphviz.

        Examples
        --------
        >>> ps.plot.diagram(fit).save("cfa.dot")
        """
        kind = as_path(path).suffix.lower()[1:]
        content = self.dot.encode() if kind in ("dot", "gv") else self.render(kind)
        with replacing(path) as file:
            file.write(content)

    def __repr__(self) -> str:
        return self.dot

    def _repr_svg_(self) -> str | None:
        try:
            return self.render().decode()
        except (ImportError, PysemError):
            return None


class _Cell(NamedTuple):
    row: int
    col: int
    text: str
    free: bool


class _Picture:
    """Variables are numbered as in MatrixRoles. A node is (variable, steps back), or an input's name."""

    def __init__(self, source: Any, group: str | None, digits: int, between: ModelMatrices | None = None) -> None:
        self._structure = (source if isinstance(source, Model) else source.model)._structure
        self._member, self._digits = (between, 0) if between else self._structure.member(group), digits
        self.form: ModelMatrices = self._member[0]
        self._scope, self.matrix_roles = self.form.groups.members[self._member[1]], self.form.matrix_roles
        self._theta: np.ndarray | None = None
        if isinstance(source, Fit):
            self._theta = source._estimate.theta
        elif isinstance(source, Posterior):
            self._theta = source._sample.theta.mean(axis=0)
        self.solved = (
            self.form.timing != "none"
            and not isinstance(self.form.roles.parts["A"], Matrix)
            and all(map(self._scope.find, ("Beta", "Phi", "Psi")))
        )

    def cells(self, role: str) -> Iterator[_Cell]:
        """Those that can be other than zero."""
        name = _STRUCTURAL.get(role, role) if self.solved else role
        if self.solved and (found := self._scope.find(name)) and (name != role or role == "Beta"):
            part, node, member = found[1], self._structure.resolver.part(*found), None
        elif role in self.form.roles.nodes:
            node, member = self.form.roles[role], self._member
            part = (self._scope.find(self.form.roles.parts[role].name) or (None, None))[1]
        else:
            return
        probes, definitions = self._structure.table.probes, dict.fromkeys(map(str, node.columns), 0.7)
        with np.errstate(all="ignore"):
            function = self._structure.function(node, role, definitions, member)
            first, second = function(probes[0]), function(probes[1])
            moved = self._structure.function(node, role, dict.fromkeys(definitions, 1.3), member)(probes[0]) != first
            shown = first if self._theta is None else function(self._theta)
        for i, j in np.argwhere((first != 0) | (second != 0)).tolist():
            cell = part._cells[i * node.shape[1] + j] if isinstance(part, Matrix) else None
            free = first[i, j] != second[i, j]
            if (
                cell is not None
                and cell.label
                and cell.label in self._structure.population.labels
                and self._scope.between is False
            ):
                value = "" if self._theta is None else f"{shown[i, j]:z.{self._digits}f}"
                yield _Cell(
                    i, j, " ".join(filter(None, [_RANDOM, "" if "~" in cell.label else cell.label, value])), True
                )
            elif moved[i, j] or (free and self._theta is None):
                label = "" if cell is None else str(cell.formula or cell.label or "")
                yield _Cell(i, j, "" if "~" in label else label, free)
            else:
                yield _Cell(i, j, f"{shown[i, j]:z.{self._digits}f}" if free else f"{shown[i, j]:.3g}", free)

    def between_levels(self) -> list[tuple[str, ModelMatrices]]:
        """The between models of its group, each with its title."""
        leaves, population = self.form.groups.variants.values(), self._structure.population
        own = {name for leaf in leaves for name in leaf[self._member[1]].names.values()}
        blocks = [block for level in getattr(population, "levels", ()) for block in level.blocks if block.form]
        return [(f"Between {b.part.by or 'subjects'}", b.form) for b in blocks if not own.isdisjoint(b.part.labels)]

    def is_effect(self, name: str) -> bool:
        return self._scope.between and name in self._structure.population.labels

    def nodes(self) -> list[tuple[int, int]]:
        """Each variable's node. A state that is a column has that column's; one that is a lag, the earlier one's."""
        names, found = self.matrix_roles.names, [(i, 0) for i in range(len(self.matrix_roles.names))]
        found = [(names.index(name), 0) for name in names] if self._scope.between else found
        for states in self.matrix_roles.lags.values():
            for state in states:
                found[state] = names.index(names[state]), 0
            rows, noisy = list(self.cells("A")), {cell.row for cell in self.cells("Q")}
            if self.form.timing != "discrete":
                continue
            for cell in rows:
                alone = sum(other.row == cell.row for other in rows) == 1 and cell.row not in noisy
                copies = alone and cell.text == "1" and not cell.free
                if copies and cell.col < cell.row and "_lag" in names[states[cell.row]]:
                    found[states[cell.row]] = found[states[cell.col]][0], found[states[cell.col]][1] + 1
        return found


def _edges(picture: _Picture, means: bool, variances: bool) -> Iterator[tuple[Any, Any, _Cell, str]]:
    matrix_roles, node, roles = picture.matrix_roles, picture.nodes(), picture.form.roles
    same_time = {"Beta": (matrix_roles.lags["A"],) * 2} if picture.solved else {}
    for role, (rows, cols) in (matrix_roles.paths | same_time).items():
        for cell in (cell for cell in picture.cells(role) if node[cols[cell.col]] != node[rows[cell.row]]):
            yield node[cols[cell.col]], node[rows[cell.row]], cell, ""
    for role, states in matrix_roles.lags.items():
        for cell in (cell for cell in picture.cells(role) if not node[states[cell.row]][1]):
            variable, back = node[states[cell.col]]
            yield (variable, back + 1), node[states[cell.row]], cell, "lag"
    inputs = roles.names("u", 0) or [
        str(entry.formula or entry.value).removeprefix("data.") for entry in getattr(roles.parts.get("u"), "_cells", ())
    ]
    for role, rows in matrix_roles.effects.items():
        for cell in picture.cells(role):
            yield inputs[cell.col] if inputs else f"u[{cell.col}]", node[rows[cell.row]], cell, ""
    if means:
        for role, rows in matrix_roles.means.items():
            yield from ((None, node[rows[cell.row + cell.col]], cell, "") for cell in picture.cells(role))
    for role, rows in matrix_roles.covariances.items():
        if role == "P0" and any(picture.cells("Q")):
            continue
        for cell in (cell for cell in picture.cells(role) if cell.col < cell.row + variances):
            yield node[rows[cell.col]], node[rows[cell.row]], cell, "covariance"


def _graph(picture: _Picture, means: bool, variances: bool) -> Graph:
    edges, matrix_roles, timing = list(_edges(picture, means, variances)), picture.matrix_roles, picture.form.timing
    keys = dict.fromkeys(
        [*((int(i), 0) for i in matrix_roles.observed), *(node for edge in edges for node in edge[:2])]
    )
    numbers, boxes = {key: i for i, key in enumerate(keys)}, []
    for key in keys:
        if key is None or isinstance(key, str):
            boxes.append(Box(key or "1", "triangle" if key is None else "box, style=rounded", True))
            continue
        variable, back = key
        name, shape = matrix_roles.names[variable], "box" if variable in matrix_roles.observed else "ellipse"
        if picture.is_effect(name):
            name, shape = f"mean {name[: name.rindex('~1')]}" if "~1" in name else name, "ellipse"
        earlier = " (t-dt)" if timing == "continuous" else f" (t-{back})"
        boxes.append(Box(name + earlier * bool(back), shape, bool(back)))
    arrows = [Arrow(numbers[a], numbers[b], cell.text, kind, cell.free) for a, b, cell, kind in edges]
    return Graph(boxes, arrows)


def diagram(
    source: Any, *, group: str | None = None, means: bool = False, variances: bool = True, digits: int = 2
) -> Diagram:
    """Draw a path diagram: of a model with its labels, or of a fit or a posterior with its values.

    Observed variables are boxes and latent ones ellipses. Fixed paths are dashed, and those across time are blue: in
    continuous time they are the drift. A dot marks a path that is random, and each between level has its own frame.

    Parameters
    ----------
    source : Model, Fit or Posterior
        What to draw.
    group : str, optional
        The name of the group, if the model has several; for a result with classes or regimes, the name of one.
    means : bool
        Whether to draw the means and intercepts.
    variances : bool
        Whether to draw the variances.
    digits : int
        The number of digits in the values.

    Returns
    -------
    Diagram
        The diagram, which a notebook shows and `save` writes.

    Examples
    --------
    >>> ps.plot.diagram(var_fit, variances=False).save("var.dot")
    """
    need(source, Model, Fit, Posterior)
    if isinstance(source, Model) and source._tree.mixture:
        source = Model._of(source._structure.models[0].structure.tree)  # type: ignore[attr-defined]
    elif not isinstance(source, Model) and source.model._tree.mixture:
        return by_component()(diagram)(source, group=group, means=means, variances=variances, digits=digits)
    picture = _Picture(source, group, digits)
    levels = {title: _Picture(source, None, digits, form) for title, form in picture.between_levels()}
    levels = {"Within" if levels else "": picture} | levels
    graphs = {title: _graph(level, means, variances) for title, level in levels.items()}
    return Diagram(dot_text(graphs, picture.form.timing != "none"))

"""Boxes and arrows as DOT. Graphviz lays them out, unless they are a dense vector autoregression, which gets a grid.

In the grid, what is earlier or given stands in a left column and the rest in a right one. An arrow between the two
passes through its label, and those within the right one are arcs. Every label has a place of its own.
"""

from collections.abc import Iterator, Mapping
from html import escape
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

_DENSE = 6  # arrows across time
_COLOURS = {"": "black", "lag": "#1f5fa8", "covariance": "#6b7480"}
_FONTS = 'node [fontname="Helvetica", fontsize=12]', 'edge [fontname="Helvetica", fontsize=10, arrowsize=0.7]'
_LINE, _LETTER, _HEIGHT = 14.0, 6.2, 30.0  # in points: of a label, and of a box


class Box(NamedTuple):
    name: str
    shape: str
    given: bool  # it is earlier, or an input


class Arrow(NamedTuple):
    source: int
    target: int
    text: str
    kind: str  # "", "lag" or "covariance"
    free: bool

    @property
    def style(self) -> str:
        colour = ', color="{0}", fontcolor="{0}"'.format(_COLOURS[self.kind]) if self.kind else ""
        both = ", dir=both, constraint=false, arrowsize=0.5" if self.kind == "covariance" else ""
        return colour + both + ("" if self.free else ", style=dashed")


class Graph(NamedTuple):
    boxes: list[Box]
    arrows: list[Arrow]


def _quoted(text: str) -> str:
    plain = "".join(sign if sign.isprintable() else " " for sign in text)
    return '"' + escape(plain, quote=False).replace("\\", "\\\\").replace('"', '\\"') + '"'


def _by_graphviz(graph: Graph, prefix: str, sideways: bool) -> Iterator[str]:
    for number, box in enumerate(graph.boxes):
        yield f"{prefix}{number} [label={_quoted(box.name)}, shape={box.shape}]"
    pairs = [arrow for arrow in graph.arrows if arrow.kind == "covariance" and arrow.source != arrow.target]
    covarying, reached = {end for arrow in pairs for end in arrow[:2]}, {a.target for a in graph.arrows if not a.kind}
    covarying -= {arrow.source for arrow in graph.arrows if sideways and not arrow.kind}  # whose arrows leave there
    for arrow in graph.arrows:
        style = arrow.style
        if arrow.source == arrow.target and arrow.source in covarying:  # a covariance would run through its loop
            side = "se" if sideways else "s" if arrow.source in reached else "n"
            style += f", tailport={side}, headport={side}"
        yield f"{prefix}{arrow.source} -> {prefix}{arrow.target} [label={_quoted(f' {arrow.text} ')}{style}]"


def _spline(points: np.ndarray, both: bool) -> str:
    """Cubic curves as Graphviz's `pos`, with room for its arrowheads."""
    start, end, points = points[0], points[-1], points.copy()
    for tip, beside in ((0, 1), (-1, -2))[not both :]:
        points[tip] += (5 if both else 7) * (way := points[beside] - points[tip]) / np.linalg.norm(way)
    marks = [f"s,{start[0]:.1f},{start[1]:.1f}"] * both + [f"e,{end[0]:.1f},{end[1]:.1f}"]
    return " ".join([*marks, *(f"{x:.1f},{y:.1f}" for x, y in points)])


def _placed(name: str, text: str, shape: str, size: tuple[float, float], at: Any) -> str:
    fixed = f"width={size[0] / 72:.3f}, height={size[1] / 72:.3f}, fixedsize=true"
    return f'{name} [label={_quoted(text)}, shape={shape}, {fixed}, pos="{at[0]:.1f},{at[1]:.1f}"]'


class _Grid:
    """One level, from the left edge `x` to `edge`."""

    def __init__(self, graph: Graph, x: float) -> None:
        boxes, self._graph, self._x = graph.boxes, graph, x
        right, left = ([number for number, box in enumerate(boxes) if box.given == side] for side in (False, True))
        order = {boxes[number].name: place for place, number in enumerate(right)}
        stems = {number: boxes[number].name.rpartition(" (t") for number in left}
        self._left = sorted(left, key=lambda number: (stems[number][2], order.get(stems[number][0], len(order))))
        self._width = 24 + 7.5 * max(len(box.name) for box in boxes)
        self._label = 10 + _LETTER * max((len(arrow.text) for arrow in graph.arrows), default=0)
        self._gap = _LINE * max(len(left) + 1.5, 4)  # room for the labels of all arrows into one box
        height = self._gap * (len(right) - 1)
        self._column = self.edge = (
            x + self._width + bool(left) * (max(0.6 * height, 150) + self._label + 60 + self._width)
        )
        self._y = {number: -self._gap * place for place, number in enumerate(right)}
        self._y |= zip(self._left, np.linspace(0, -height, len(left)) if len(left) > 1 else [-height / 2], strict=False)
        self._arcs = set[tuple[int, float]]()

    def _across(self, arrow: Arrow) -> tuple[np.ndarray, np.ndarray]:
        """Its curve and its label's place. A box's labels stand before it, in the order of their sources."""
        rank, y = (len(self._left) - 1) / 2 - self._left.index(arrow.source), self._y[arrow.target]
        start = np.array([self._x + self._width, self._y[arrow.source]])
        end = np.array([self._column - self._width, y + 0.85 * _HEIGHT * rank / len(self._left)])
        at, half = np.array([end[0] - 60 - self._label / 2, y + _LINE * rank]), np.array([self._label / 2 + 6, 0])
        corners = start, at - half, at + half, end
        return np.vstack([start, *(np.linspace(a, b, 4)[1:] for a, b in pairwise(corners))]), at

    def _arc(self, arrow: Arrow) -> tuple[np.ndarray, np.ndarray]:
        """Likewise. A longer arc reaches further out, and a variance's label stands beside its loop."""
        a, b, x = self._y[arrow.source], self._y[arrow.target], self._column
        if a == b:
            self.edge = max(self.edge, x + 20 + self._label)
            return np.array([[x, a + 5], [x + 22, a + 8], [x + 22, a - 8], [x, a - 5]]), np.array(
                [x + 16 + self._label / 2, a]
            )
        reach = round(abs(a - b) / self._gap)
        while (reach, a + b) in self._arcs:
            reach += 1
        self._arcs.add((reach, a + b))
        out, inwards = 25 + reach * self._label, 12 * np.sign(b - a)
        self.edge = max(self.edge, x + out + self._label)
        points = [[x, a + inwards], [x + out / 0.75, a + inwards], [x + out / 0.75, b - inwards], [x, b - inwards]]
        return np.array(points), np.array([x + out, (a + b) / 2])

    def lines(self, prefix: str, title: str) -> Iterator[str]:
        if title:
            place = f"{self._x + self._width / 2},{self._gap / 2 + _HEIGHT}"
            yield f'{prefix}title [label={_quoted(title)}, shape=plaintext, fontsize=14, pos="{place}"]'
        for number, box in enumerate(self._graph.boxes):
            x = (self._x + self._width if box.given else self._column) - self._width / 2
            yield _placed(f"{prefix}{number}", box.name, box.shape, (self._width, _HEIGHT), (x, self._y[number]))
        for number, arrow in enumerate(self._graph.arrows):
            points, at = self._across(arrow) if self._graph.boxes[arrow.source].given else self._arc(arrow)
            curve = _spline(points, arrow.kind == "covariance")
            yield f'{prefix}{arrow.source} -> {prefix}{arrow.target} [pos="{curve}"{arrow.style}]'
            if arrow.text:
                style = f'box, style=filled, color=white, fontsize=10, fontcolor="{_COLOURS[arrow.kind]}"'
                yield _placed(
                    f"{prefix}text{number}", arrow.text, style, (len(arrow.text) * _LETTER + 3, _LINE - 2.5), at
                )


def _suits_grid(graph: Graph) -> bool:
    """Whether it is dense, and all its current variables take part in the dynamics, as indicators do not."""
    lags = [arrow for arrow in graph.arrows if arrow.kind == "lag"]
    moving = {graph.boxes[arrow.target].shape for arrow in lags}
    return len(lags) >= _DENSE and moving == {box.shape for box in graph.boxes if not box.given}


def dot_text(graphs: Mapping[str, Graph], sideways: bool) -> str:
    """Each level by its title; a lone one has none."""
    if _suits_grid(next(iter(graphs.values()))):
        lines, x = ["layout=nop2; outputorder=edgesfirst; pad=0.2", *_FONTS], 0.0
        for number, (title, graph) in enumerate(graphs.items()):
            lines += (grid := _Grid(graph, x + 40)).lines(f"l{number}_", title)
            x = grid.edge
    else:
        lines = [f"rankdir={'LR' if sideways else 'TB'}; nodesep=0.35; ranksep=0.7", *_FONTS]
        for number, (title, graph) in enumerate(graphs.items()):
            inner = [
                f'label={_quoted(title)}; fontname="Helvetica"; color="#6b7480"',
                *_by_graphviz(graph, f"l{number}_", sideways),
            ]
            framed = f"subgraph cluster{number} {{\n" + "".join(f"    {line};\n" for line in inner) + "  }"
            lines += [framed] if title else _by_graphviz(graph, "n", sideways)
    return "digraph model {\n" + "".join(f"  {line};\n" for line in lines) + "}\n"

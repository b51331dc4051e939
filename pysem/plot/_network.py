"""Networks, with their nodes on a circle."""

from typing import Any

import numpy as np
import pandas as pd

from pysem.inference.paths.networks import Networks
from pysem.plot._canvas import GREY, LINE, SECOND, chosen, matplotlib, need, panels

_NODE, _LOOP = 0.11, 0.09  # radii


def _draw(ax: Any, names: list[str], edges: pd.DataFrame, directed: bool, largest: float) -> None:
    patches, angles = matplotlib("patches"), 0.5 * np.pi - 2 * np.pi * np.arange(len(names)) / len(names)
    place = dict(zip(names, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))
    nodes = {name: patches.Circle(xy, _NODE, facecolor="white", edgecolor=GREY, zorder=3) for name, xy in place.items()}
    for name, node in nodes.items():
        ax.add_patch(node)
        x, y = place[name] * (1 + _NODE + (2 * _LOOP if directed else 0) + 0.05)
        sides = {
            "ha": "center" if abs(x) < 0.3 else "left" if x > 0 else "right",
            "va": "center" if abs(y) < 0.3 else "bottom" if y > 0 else "top",
        }
        ax.text(x, y, name, fontsize=9, **sides)
    for source, target, value in edges.sort_values("estimate", key=abs)[["from", "to", "estimate"]].to_numpy():
        share = abs(value) / largest
        style = {"color": LINE if value > 0 else SECOND, "linewidth": 0.5 + 4.5 * share, "alpha": 0.45 + 0.55 * share}
        style["linestyle"] = "-" if value > 0 else (0, (2.5, 1))
        if source == target:
            ax.add_patch(
                patches.Circle(place[source] * (1 + _NODE + 0.6 * _LOOP), _LOOP, fill=False, zorder=2, **style)
            )
            continue
        shape = {
            "arrowstyle": "-|>" if directed else "-",
            "connectionstyle": f"arc3,rad={0.12 * directed}",
            "mutation_scale": 9 + 8 * share,
        }
        ax.add_patch(
            patches.FancyArrowPatch(
                place[source], place[target], patchA=nodes[source], patchB=nodes[target], **shape, **style
            )
        )
    ax.set(xlim=(-2, 2), ylim=(-1.6, 1.6), aspect="equal")
    ax.axis("off")


def network(
    source: Any, kind: Any = None, *, subject: Any = None, all_edges: bool = False, ax: Any = None
) -> np.ndarray:
    """Plot the temporal, contemporaneous and between-person networks.

    Positive edges are solid and blue, and negative ones dashed and orange. Widths are in proportion within a panel,
    whose title gives the largest. A loop is a variable's effect on itself.

    Parameters
    ----------
    source : Fit, Posterior or Networks
        A result, or what its `networks()` returned.
    kind : str or list of str, optional
        Some of "temporal", "contemporaneous" and "between". The default is all that the model has.
    subject : id, optional
        A subject whose own networks are drawn.
    all_edges : bool
        Whether to draw also the edges whose intervals hold 0.
    ax : matplotlib axes, optional
        Axes of your own to draw into, one for each panel.

    Returns
    -------
    ndarray of axes
        A panel for each network.

    Examples
    --------
    >>> len(ps.plot.network(var_fit))
    3
    """
    if not isinstance(source, Networks):
        need(source)
        source = source.networks(subject)
    known = [name for name in ("temporal", "contemporaneous", "between") if getattr(source, name) is not None]
    kinds = chosen(kind, known, "network")
    with panels(len(kinds), ax, 3, (4.4, 3.7)) as axes:
        for panel, name in zip(axes, kinds, strict=True):
            edges = source.edges[(source.edges["network"] == name) & (source.edges["estimate"].abs() > 1e-12)]
            edges = edges if all_edges else edges[~((edges["lower"] <= 0) & (edges["upper"] >= 0))]
            largest = edges["estimate"].abs().max() if len(edges) else 0.0
            _draw(panel, list(getattr(source, name).index), edges, name == "temporal", largest)
            panel.set_title(f"{name.capitalize()} ({f'widest {largest:.2f}' if largest else 'no edge'})")
    return axes

"""RAM models from a list of paths, as in OpenMx."""

from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement, product
from typing import Any

import numpy as np

from pysem.errors import SpecificationError, listing, suggest
from pysem.spec.cells import Cell, read_cells
from pysem.spec.parts import Part
from pysem.syntax import statements
from pysem.syntax.matrices import ram
from pysem.syntax.statements import ONE, Variable

_CONNECTIONS = ("single", "all.pairs", "unique.pairs", "all.bivariate", "unique.bivariate")


def _names(value: Any, argument: str) -> list[str]:
    names = list(value) if hasattr(value, "__iter__") and not isinstance(value, str) else [value]
    if not all(isinstance(name, str) for name in names):
        raise SpecificationError(f"`{argument}` must name variables, as text, not {value!r}.")
    return names


def _pairs(sources: list[str], targets: list[str], connect: str) -> list[tuple[str, str]]:
    if connect == "single":
        size = max(len(sources), len(targets))
        if {len(sources), len(targets)} - {1, size} or not size:
            raise SpecificationError(
                f"A Path joins {len(sources)} variables to {len(targets)}. Give one, or as many, or "
                'connect="all.pairs".'
            )
        return list(zip(sources * (size // len(sources)), targets * (size // len(targets)), strict=True))
    if connect.startswith("unique") and sources == targets:
        return list((combinations if connect.endswith("bivariate") else combinations_with_replacement)(sources, 2))
    return [(a, b) for a, b in product(sources, targets) if a != b or connect.endswith("pairs")]


class Path(Part):
    """Arrows for `Model.from_paths`, from each `source` to each `to`, like OpenMx's `mxPath()`.

    `values`, `free`, `labels`, `lower` and `upper` are as in a `Matrix`. Each takes one entry for all the arrows, or a
    list with one for each.

    Parameters
    ----------
    source : str or list of str
        The variables where the arrows begin. The source "one" gives means.
    to : str or list of str, optional
        The variables where they end.
    arrows : int
        1 for regressions. 2 for covariances, or for variances if there is no `to`.
    connect : str
        "single" pairs the two lists off. There are also "all.pairs", "unique.pairs", "all.bivariate" and
        "unique.bivariate", of which the last two join no variable to itself.
    values : number, str or list, optional
        The fixed or starting values.
    free : bool or list
        Whether the arrows are estimated, as they are by default.
    labels : str or list, optional
        The labels. Equal labels are one parameter.
    lower, upper : float or list, optional
        The bounds.

    Examples
    --------
    >>> columns = ["x1", "x2", "x3"]
    >>> paths = [ps.Path("f", columns, labels=["a", "b", "c"]), ps.Path("f", arrows=2, values=1, free=False)]
    >>> paths += [ps.Path(columns, arrows=2), ps.Path("one", columns)]
    >>> model = ps.Model.from_paths("factor", paths, ps.Data(items), observed=columns, latent=["f"])
    >>> model.fit().params[["a", "b", "c"]].round(2).to_dict()
    {'a': 0.4, 'b': 0.5, 'c': 0.58}
    """

    _arrows: int
    _cells: list[tuple[tuple[str, str], Cell]]

    def __init__(
        self,
        source: str | Sequence[str],
        to: str | Sequence[str] | None = None,
        *,
        arrows: int = 1,
        connect: str = "single",
        values: Any = None,
        free: Any = True,
        labels: Any = None,
        lower: Any = None,
        upper: Any = None,
    ) -> None:
        sources = _names(source, "source")
        if arrows not in (1, 2) or connect not in _CONNECTIONS or (to is None and (arrows, connect) == (1, "single")):
            raise SpecificationError(
                f"A Path has arrows=1 and a `to`, or arrows=2. `connect` is one of {listing(_CONNECTIONS)}."
            )
        pairs = _pairs(sources, sources if to is None else _names(to, "to"), connect)
        given = {"values": values, "free": free, "labels": labels, "lower": lower, "upper": upper}
        arguments = {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in given.items()}
        for argument, value in arguments.items():
            if isinstance(value, list | tuple) and len(value) != len(pairs):
                raise SpecificationError(
                    f"The Path from {listing(sources)} has {len(pairs)} arrows, but {len(value)} `{argument}`."
                )
        if arguments["values"] is None:
            free = arguments["free"]
            flags = free if isinstance(free, list | tuple) else [free] * len(pairs)
            arguments["values"] = [None if is_free else 0.0 for is_free in flags]
        _, cells = read_cells("Path", "full", (len(pairs), 1), (None, None), **arguments)
        stated: dict[tuple[str, ...], Cell] = {}
        for pair, cell in zip(pairs, cells, strict=True):
            if str(stated.setdefault(pair if arrows == 1 else tuple(sorted(pair)), cell)) != str(cell):
                raise SpecificationError(
                    f"A Path has the arrow between {pair[0]} and {pair[1]} twice, in different ways. List it once; for "
                    'covariances use connect="unique.pairs" or "unique.bivariate".'
                )
        self._set(_arrows=arrows, _cells=list(zip(pairs, cells, strict=True)))

    def __repr__(self) -> str:
        arrow = " <-> " if self._arrows == 2 else " -> "
        return f"Path({listing(arrow.join(pair) for pair, _ in self._cells)})"


def path_parts(parts: Sequence[Any], observed: Any, latent: Any) -> list[Any]:
    """A later arrow replaces an earlier one. Parts that are not paths stay as they are."""
    observed, latent, found = _names(observed, "observed"), _names(latent, "latent"), {}
    if len({*observed, *latent, "one"}) <= len(observed) + len(latent):
        raise SpecificationError('`observed` and `latent` must list each variable once, and none named "one".')
    for part in (part for part in parts if isinstance(part, Path)):
        for (source, to), cell in part._cells:
            for name in [to] if source == "one" and part._arrows == 1 else [to, source]:
                if name not in observed and name not in latent:
                    raise SpecificationError(
                        f"{part!r} has {name!r}, which is neither `observed` nor "
                        f"`latent`.{suggest(name, observed + latent)}"
                    )
            path = statements.PathStatement(
                Variable(to), "~" * part._arrows, ONE if source == "one" else Variable(source)
            )
            found[path.key] = path, cell._replace(label=cell.label or (path.name if cell.free else None))
    others = [part for part in parts if not isinstance(part, Path)]
    taken = {cell.label for _, cell in found.values()} | {getattr(part, "name", None) for part in others}
    return [*ram(observed, latent, list(found.values()), {str(name) for name in taken}), *others]

"""Follow a missing input through the dynamics, to see what rests on it."""

from collections.abc import Iterator

import numpy as np

from pysem.graph.bound import touched
from pysem.graph.program import Program
from pysem.models.statespace.series import BoundSeries
from pysem.protocols import Unknown


def _disturbed(term: BoundSeries) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For each column: rows where it is missing, and (n, n_state) the states that it acts on there."""
    system, still, first = term.system.nodes, term.system.still, term.system.first
    for name, rows, (A, c, Q) in term.reliance(system[:3]):
        moving = ~np.isin(rows, still)[:, None]
        yield name, rows, c[:, :, 0] | (moving & (A.any(axis=2) | Q.any(axis=2)))
    for name, rows, (x0, P0) in term.reliance(system[6:], first):
        yield name, rows, x0[:, :, 0] | P0.any(axis=2)


def unknown_cells(term: BoundSeries, needed: np.ndarray) -> Unknown:
    """The states (n_row, n_state) and outputs (n_row, n_obs) that rest on a missing input.

    If one of the `needed` outputs does, that is the user's error.
    """
    rows, system = term.rows, term.timeline.nodes
    states, outputs = np.zeros((len(rows), system.A.shape[0]), bool), np.zeros(needed.shape, bool)
    if not any(np.isnan(values).any() for values in rows.columns.values()):
        return Unknown(states, outputs)
    for name, missing, (C, d, R) in term.reliance(system[3:6]):
        if len(refused := missing[touched(needed[missing], C | d, R).any(axis=1)]):
            raise term.missing_input(name, refused[0])
        outputs[missing] |= (C | d).any(axis=2) | np.diagonal(R, axis1=1, axis2=2)
    feeds = (Program([system.A], term.batch)(term.parameters.probes[0])[0] != 0).any(axis=0)
    loads, ends = term.nonzero("C"), rows.starts[1:][rows.series]
    for name, origins, front in _disturbed(term):
        current = origins
        while len(current):  # all origins move on together, row by row, until they die out or meet another's trail
            if len(refused := origins[((front @ loads.T) & needed[current]).any(axis=1)]):
                raise term.missing_input(name, refused[0])
            alive = (front & ~states[current]).any(axis=1) & (current + 1 < ends[current])
            states[current] |= front
            origins, current, front = origins[alive], current[alive] + 1, front[alive] @ feeds.T
    return Unknown(states, outputs | (states @ loads.T))

"""The Markov chain of the regimes, as nodes of the graph."""

from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from pysem.graph.nodes import Cells, Column, Node, call, eye, zeros
from pysem.graph.transition import Transition, over_interval
from pysem.mixture.structure import logit_name, logit_names
from pysem.spec.mixture import Regimes
from pysem.spec.parameters import ParameterTable

Moves = dict[tuple[str | None, int, int], str]  # by predictor, from and to


def move_names(part: Regimes, names: Sequence[str]) -> Moves:
    pairs = list(permutations(range(len(names)), 2))
    return {(x, i, j): logit_name(f"to{j + 1}", x, names[i]) for x in (None, *part.predictors) for i, j in pairs}


def start_names(part: Regimes, names: Sequence[str]) -> list[list[str]]:
    return logit_names("start", part.predictors, names) if part.initial == "free" else []


class ChainNodes(NamedTuple):
    """`generator` has the rates of the moves, or their probabilities in a step, and rows that add up to 0."""

    generator: Node  # (k, k)
    moves: Node  # (k, k) the probabilities over each row's interval
    first: Node  # (k, 1)

    @staticmethod
    def of(part: Regimes, names: Sequence[str], table: ParameterTable, continuous: bool) -> "ChainNodes":
        k, moves = len(names), move_names(part, names)
        ones, apart = Cells(np.ones((k, k))), Cells(1 - np.eye(k))

        def linear(shape: tuple[int, int], cells: Sequence[dict[int, str]]) -> Node:
            """From the cells of the intercepts, and of each predictor's effects."""
            terms: list[Node] = []
            for predictor, own in zip((None, *part.predictors), cells, strict=True):
                values = np.zeros(shape)
                values.flat[list(own)] = [
                    table.fixed[name].value if name in table.fixed else 0.0 for name in own.values()
                ]
                term = Cells(values, {cell: name for cell, name in own.items() if name in table.free})
                terms.append(term if predictor is None else term * Column(predictor))
            return sum(terms[1:], terms[0])

        by_predictor = [
            {i * k + j: n for (x, i, j), n in moves.items() if x == own} for own in (None, *part.predictors)
        ]
        odds = call("exp", linear((k, k), by_predictor))
        step = call("/", odds, odds @ ones)
        leaving = (odds if continuous else step) * apart
        generator = leaving - (leaving @ ones) * eye(k)
        if continuous:
            step = over_interval(Transition(generator, None, zeros(k, k)), True).A
        if starts := start_names(part, names):
            odds = call("exp", linear((k, 1), [dict(enumerate(row)) for row in starts]))
            return ChainNodes(generator, step, call("/", odds, ones @ odds))
        size = call("sum", leaving) if k > 1 else eye(1)  # so that the equations are alike in any unit of time
        return ChainNodes(generator, step, call("inv", ones - call("/", generator.T, size)) @ Cells(np.ones((k, 1))))

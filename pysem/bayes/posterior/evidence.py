"""Bayes factors for inequalities, by the encompassing prior (Klugkist, Kato and Hoijtink 2005)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysem.bayes.posterior.diagnostics import effective_size
from pysem.bayes.posterior.sample import PosteriorSample
from pysem.bayes.prior_draws import prior_draws
from pysem.errors import SpecificationError, warn
from pysem.graph.nodes import Node, parameters_of
from pysem.spec.expression import Expression
from pysem.spec.parser import parse_relation

_PAIRINGS = 20  # of two independent sets of draws

Side = tuple[int, Node]  # which sample, and what in it


def _names(expression: Expression) -> Iterator[Any]:
    if expression.op == "name":
        yield expression.detail
    for arg in expression.args:
        yield from _names(arg)


def _unprefixed(expression: Expression) -> Expression:
    detail = expression.detail[1] if expression.op == "name" else expression.detail
    return replace(expression, args=tuple(map(_unprefixed, expression.args)), detail=detail)


def _side(expression: Expression, samples: Sequence[PosteriorSample], text: str) -> Side:
    foreign = {isinstance(name, tuple) and name[0] == "other" for name in _names(expression)}
    if len(samples) == 1 and True in foreign and "other" not in samples[0].structure.scopes:
        raise SpecificationError(f"The hypothesis {text!r} needs a second posterior, as other=.")
    which = int(len(samples) > 1 and True in foreign)
    if which and False in foreign:
        raise SpecificationError(f"Put each posterior on its own side of {text!r}, as in 'mu > other.mu + 2'.")
    resolver = samples[which].structure.resolver
    return which, resolver.text(_unprefixed(expression) if which else expression, "a hypothesis")


def _inequality(text: Any, samples: Sequence[PosteriorSample]) -> tuple[Side, Side]:
    """The larger side, then the smaller."""
    if not isinstance(text, str):
        raise SpecificationError(
            f'A hypothesis is text such as "a > 0", or "a > other.a" with other=, not {type(text).__name__}.'
        )
    left, relation, right = parse_relation(text, "a hypothesis")
    if relation == "==":
        raise SpecificationError(
            f"{text!r} has no probability. Use < or >; for nearly equal, write 'abs(a - b) < 0.1'."
        )
    first, second = (_side(side, samples, text) for side in (left, right))
    if (1, 1) not in (shapes := {first[1].shape, second[1].shape}) and len(shapes) > 1:
        raise SpecificationError(f"The two sides of {text!r} have the shapes {first[1].shape} and {second[1].shape}.")
    return (first, second) if ">" in relation else (second, first)


def _share(
    inequalities: Sequence[tuple[Side, Side]], samples: Sequence[PosteriorSample], thetas: Sequence[np.ndarray]
) -> tuple[float, float]:
    """The share of the draws in which all hold, and their effective number."""
    n = max(map(len, thetas))
    values = [
        [(which, samples[which].evaluate(node, "A hypothesis", thetas[which])) for which, node in pair]
        for pair in inequalities
    ]
    if any(np.isnan(value).any() for pair in values for _, value in pair):
        raise SpecificationError(
            "The hypothesis has no value at some parameter values that the prior allows. Bound them."
        )
    holds = np.ones((_PAIRINGS if len(samples) > 1 else 1, n), bool)
    for row, shift in zip(holds, (np.arange(len(holds)) + 0.6) * min(map(len, thetas)) / len(holds), strict=True):
        for pair in values:
            large, small = (value[(np.arange(n) + which * int(shift)) % len(value)] for which, value in pair)
            row &= (large > small).all(axis=(1, 2))
    mixed = [row for row in holds if 0 < row.sum() < n]
    size = effective_size(np.array(mixed[:1], float)) * min(map(len, thetas)) / n if mixed and n > 3 else 1.0
    return float(holds.mean()), size


def bayes_factor(
    samples: Sequence[PosteriorSample], hypotheses: Sequence[Any], n: int, rng: np.random.Generator
) -> pd.Series:
    """See Posterior.bayes_factor."""
    if not hypotheses:
        raise SpecificationError('bayes_factor() needs a hypothesis, such as "a > 0".')
    inequalities = [_inequality(text, samples) for text in hypotheses]
    sides, priors = [side for pair in inequalities for side in pair], []
    if len(samples) > 1 and not any(which for which, _ in sides):
        raise SpecificationError("No hypothesis mentions the other posterior. Write its names as in 'mu > other.mu'.")
    used = [sorted(parameters_of(node for which, node in sides if which == number)) for number in range(len(samples))]
    for sample, names in zip(samples, used, strict=True):
        positions = [sample.structure.table.position[name] for name in names]
        priors.append(prior_draws(sample.joint, positions, sample.theta[-1], sample.eta[-1], n, rng))
    (before, n_before), (after, n_after) = (
        _share(inequalities, samples, thetas) for thetas in (priors, [sample.theta for sample in samples])
    )
    if before in (0, 1):
        raise SpecificationError(
            f"The hypothesis holds in {'every' if before else 'no'} draw from the prior, so it has no Bayes factor. "
            "If it is merely extreme, raise `prior_draws`."
        )
    prior_odds, error = before / (1 - before), np.nan
    if after in (0, 1):
        tails = ((s.table.get("ess_tail"), s.n, names) for s, names in zip(samples, used, strict=True) if names)
        size = min(n if ess is None else ess[names].min() for ess, n, names in tails) / 3  # the rule of three
        bound = f"above about {size / prior_odds:.3g}" if after else f"below about {1 / size / prior_odds:.3g}"
        warn(
            f"The hypothesis holds in {'every' if after else 'no'} posterior draw, so all that can be said is that "
            f"its Bayes factor is {bound}."
        )
    elif not (error := np.sqrt(1 / (n_before * before * (1 - before)) + 1 / (n_after * after * (1 - after)))) < 0.25:
        warn(f"This Bayes factor has a Monte Carlo error of about {error:.0%}. Raise `draws` or `prior_draws`.")
    factor = np.inf if after == 1 else after / (1 - after) / prior_odds
    values = {
        "bayes_factor": factor,
        "against_unconstrained": after / before,
        "posterior_probability": after,
        "prior_probability": before,
        "relative_error": error,
    }
    return pd.Series(values, name=" and ".join(hypotheses))

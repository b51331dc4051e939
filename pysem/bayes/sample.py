"""The draws of one run, and what can be read off them directly."""

from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pysem.bayes.chains import Draws
from pysem.bayes.diagnostics import diagnostics
from pysem.bayes.gibbs import Gibbs
from pysem.errors import SpecificationError, listing
from pysem.spec.graph import Node, parameters_of

R_HAT_LIMIT, ESS_LIMIT, CUT_LIMIT = 1.01, 400, 0.05


class Sample:
    """`theta` (n, n_free) and `eta` (n, n_subject, n_effect) are the chains one after another."""

    def __init__(self, sampler: Gibbs, draws: Draws) -> None:
        self.sampler, self.draws, self.subjects = sampler, draws, sampler.subjects
        self.problem, self.structure, self.population = sampler.problem, sampler.problem.structure, sampler.population
        self.names, self.n = self.structure.table.names, draws.theta.shape[0] * draws.theta.shape[1]
        self.theta, self.eta = draws.theta.reshape(self.n, -1), draws.eta.reshape(self.n, *draws.eta.shape[2:])

    def thinned(self, n: int) -> list[int]:
        """At most n draws, evenly spread."""
        return np.linspace(0, self.n - 1, min(n, self.n)).round().astype(int).tolist()

    @cached_property
    def table(self) -> pd.DataFrame:
        quantiles = np.quantile(self.theta, [0.025, 0.5, 0.975], axis=0)
        checks = np.array([diagnostics(self.draws.theta[:, :, at]) for at in range(len(self.names))]).T
        values = np.array([self.theta.mean(axis=0), pd.DataFrame(self.theta).std(), *quantiles, *checks]).T
        return pd.DataFrame(values, self.names, ["mean", "sd", "q2.5", "q50", "q97.5", "ess_bulk", "ess_tail", "r_hat"])

    @cached_property
    def cut_share(self) -> float | None:
        """The posterior mean share of the normal population that is not stable; None if nothing is cut."""
        subjects, population, rng = self.subjects, self.population, np.random.default_rng(0)
        if not (population.labels and subjects.dynamics):
            return None
        chosen = np.resize(self.thinned(400), max(400, 10_000 // subjects.n))
        fulls = [population.full(theta) for theta in self.theta[chosen]]
        stable = np.array([subjects.stable(population.vector(full, subjects.uncut(full, rng))) for full in fulls])
        return float(1 - stable[:, subjects.members.any(axis=1)].mean())

    @cached_property
    def cautions(self) -> list[str]:
        table, found = self.table, []
        if len(apart := table.index[table["r_hat"] > R_HAT_LIMIT]):
            worst = table["r_hat"].max()
            found.append(
                f"The chains disagree on {listing(apart)}: R-hat is up to {worst:.3f}, above {R_HAT_LIMIT}. Raise "
                "`draws` and `warmup`; if that does not help, check that the model is identified."
            )
        if len(few := table.index[~(table[["ess_bulk", "ess_tail"]] >= ESS_LIMIT).all(axis=1)]):
            found.append(
                f"There are fewer than {ESS_LIMIT} effective draws (ESS) of {listing(few)}, too few for reliable "
                "means and intervals. Raise `draws`."
            )
        if shaped := self.sampler.priors.influential(self.theta):
            found.append(
                f"The default priors of {listing(shaped)} shape the result: the data say little about them, or pull "
                "far from those priors. Check that the model is identified, and give each a Prior of your own."
            )
        if self.cut_share is not None and self.cut_share > CUT_LIMIT:
            found.append(
                f"The stationarity restriction cuts {self.cut_share:.0%} of the population, so the medians and sds "
                "of the dynamics describe the normal distribution before the cut, not the subjects that remain."
            )
        return found

    def need_effects(self) -> None:
        if not self.population.labels:
            raise SpecificationError(
                f"Model {self.problem.name!r} has no RandomEffects, so its subjects have no parameters of their own."
            )

    def subject_params(self, statistic: Any) -> pd.DataFrame:
        self.need_effects()
        values = self.population.natural(self.eta)
        if isinstance(statistic, Real) and 0 < float(statistic) < 1:
            out = np.quantile(values, float(statistic), axis=0)
        elif isinstance(statistic, str) and statistic in ("mean", "sd"):
            out = values.mean(axis=0) if statistic == "mean" else values.std(axis=0, ddof=int(self.n > 1))
        else:
            raise SpecificationError(
                f'`statistic` must be "mean", "sd", or a quantile such as 0.975, not {statistic!r}.'
            )
        return pd.DataFrame(np.where(self.subjects.members, out, np.nan), self.subjects.index, self.population.labels)

    def number_of(self, subject: Any) -> int:
        """A subject's place. With groups it is (group, id), or an id that only one group has."""
        self.need_effects()
        found = (
            [at for at, key in enumerate(self.subjects.keys) if subject in (key, key[1])]
            if isinstance(subject, tuple) or np.ndim(subject) == 0
            else []
        )
        if len(found) > 1:
            raise SpecificationError(
                f"Several groups have a subject {subject!r}. Say which, as in subject={self.subjects.keys[found[0]]!r}."
            )
        if not found:
            raise SpecificationError(
                f"There is no subject {subject!r}. There are: {listing(map(repr, self.subjects.index))}."
            )
        return found[0]

    def theta_of(self, subject: Any) -> np.ndarray:
        """`theta`, with a subject's own parameters in place of the medians if one is named."""
        if subject is None:
            return self.theta
        number, out = self.number_of(subject), self.theta.copy()
        own = self.subjects.members[number]
        out[:, self.population.median[own]] = self.population.natural(self.eta[:, number])[:, own]
        return out

    def evaluate(self, node: Node, what: str, theta: np.ndarray, at: Mapping[str, Any] | None = None) -> np.ndarray:
        """(len(theta), rows, cols): a node at each row of `theta`."""
        names = sorted(parameters_of([node])) or self.names[:1]  # a constant too has a value for each row
        varying = {name: theta[:, self.structure.table.position[name]] for name in names}
        return self.structure.over_rows(node, what, theta[0], varying, at)

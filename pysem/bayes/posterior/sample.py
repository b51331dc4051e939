"""The draws of one run, and what can be read off them directly."""

from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pysem.bayes.draws import R_HAT_LIMIT, Draws
from pysem.bayes.joint import Joint
from pysem.bayes.levels import trajectory
from pysem.bayes.nuts.sampler import MAX_DEPTH
from pysem.bayes.posterior.diagnostics import diagnostics
from pysem.errors import SpecificationError, listing
from pysem.estimation.invertibility import invertible
from pysem.estimation.marginal.independence import rejected_independence
from pysem.graph.nodes import Node, parameters_of
from pysem.multilevel.natural_scale import natural_index, natural_moments
from pysem.multilevel.subjects import Subjects, cut_caution
from pysem.objectives.ml import Likelihood
from pysem.prediction.mixture import Mixture
from pysem.structure import Structure

ESS_LIMIT = 400


def statistic_of(draws: np.ndarray, statistic: Any) -> np.ndarray:
    """The "mean", the "sd" or a quantile along the first axis."""
    if isinstance(statistic, Real) and 0 < float(statistic) < 1:
        return np.quantile(draws, float(statistic), axis=0)
    if not isinstance(statistic, str) or statistic not in ("mean", "sd"):
        raise SpecificationError(f'`statistic` must be "mean", "sd", or a quantile such as 0.975, not {statistic!r}.')
    return draws.mean(axis=0) if statistic == "mean" else draws.std(axis=0, ddof=int(len(draws) > 1))


@np.errstate(all="ignore")
def described(draws: np.ndarray, index: Any) -> pd.DataFrame:
    """A row for each column of `draws`."""
    columns = {"mean": "mean", "sd": "sd", "q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}
    return pd.DataFrame({name: statistic_of(draws, statistic) for name, statistic in columns.items()}, index)


class PosteriorSample:
    """`theta` (n, n_free) and `eta` (n, n_subject, n_effect) are the chains one after another."""

    def __init__(self, structure: Structure, joint: Callable[[], Joint], draws: Draws) -> None:
        self.structure, self._joint, self.draws, self.population = structure, joint, draws, structure.population
        self.names, self.n = self.structure.table.names, draws.theta.shape[0] * draws.theta.shape[1]
        self.theta, self.eta = draws.theta.reshape(self.n, -1), draws.eta.reshape(self.n, *draws.eta.shape[2:])

    @property
    def joint(self) -> Joint:
        """This needs the data."""
        return self._joint()

    @property
    def subjects(self) -> Subjects:
        return self.joint.subjects

    @property
    def likelihood(self) -> Likelihood:
        return self.joint.likelihood

    def thinned(self, n: int) -> list[int]:
        """At most n draws, evenly spread."""
        return np.linspace(0, self.n - 1, min(n, self.n)).round().astype(int).tolist()

    def _described(self, values: np.ndarray, names: list[str]) -> pd.DataFrame:
        table = described(values, names)
        if self.draws.nested is not None:
            return table
        checks = [diagnostics(column.reshape(self.draws.theta.shape[:2])) for column in values.T]
        return table.join(pd.DataFrame(checks, names, ["ess_bulk", "ess_tail", "r_hat"]))

    @cached_property
    def table(self) -> pd.DataFrame:
        """Of the parameters that move."""
        table = self.structure.table
        moves = [
            not entry.tied or np.ptp(values) > 0
            for entry, values in zip(table.free.values(), self.theta.T, strict=True)
        ]
        return self._described(
            self.theta[:, moves], [name for name, shown in zip(self.names, moves, strict=True) if shown]
        )

    @cached_property
    def derived(self) -> dict[str, np.ndarray]:
        """The draws of the quantities that the model defines."""
        nodes = self.structure.defined()
        return {name: self.evaluate(node, name, self.theta)[:, 0, 0] for name, node in nodes.items()}

    @cached_property
    def whole_table(self) -> pd.DataFrame:
        """With the defined quantities of a hierarchy that was sampled as levels."""
        return self.with_derived if self.draws.method in ("levels", "augmented") else self.table

    @cached_property
    def with_derived(self) -> pd.DataFrame:
        if not self.derived:
            return self.table
        return pd.concat(
            [self.table, self._described(np.column_stack(list(self.derived.values())), list(self.derived))]
        )

    @cached_property
    def cut_share(self) -> float | None:
        return self.subjects.cut_share(list(self.theta[self.thinned(400)]))

    def _of_nuts(self) -> list[str]:
        stats, found = self.draws.stats, []
        deepest = MAX_DEPTH if self.draws.method == "nuts" else trajectory.MAX_DEPTH
        if stats and (n := int(stats["diverging"].sum())):
            harmless = "Some are steps beyond the edge of stable dynamics, which do no harm. "
            cause = harmless if self.subjects.dynamics else ""
            found.append(
                f"{n} of {self.n} transitions diverged, so part of the posterior may have been missed. {cause}Raise "
                "`target_accept`, say to 0.95. If they remain, simplify the model or tighten its priors."
            )
        if stats and (share := float((stats["tree_depth"] >= deepest).mean())) > 0.1:
            found.append(
                f"{share:.0%} of the transitions were cut short at 2^{deepest} steps. Check that the model is "
                "identified."
            )
        return found

    def _of_chains(self) -> list[str]:
        table, found = self.table, self._of_nuts()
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
        return found

    def _of_mirror_images(self) -> list[str]:
        if self.draws.method == "prior":
            return []
        share = np.mean([not invertible(self.likelihood, theta) for theta in self.theta[self.thinned(60)]])
        caution = (
            f"In about {share:.0%} of the draws the moving average is not invertible. Those are mirror images of other "
            "values, and distort the summaries of its weights and its variance. Keep the weights to the invertible "
            "side with bounds or priors: a single one between -1 and 1."
        )
        return [caution] if share > 0.05 else []

    def _of_uncorrelated_means(self) -> list[str]:
        """Under the model, the effects in any one draw are a sample from the population, and so are uncorrelated."""
        subjects, population = self.subjects, self.population
        if self.draws.method == "prior" or not (pairs := subjects.uncorrelated_means(self.structure.mean_parameters())):
            return []
        draws, tests = self.thinned(200), {}
        means = np.array([population.means(population.full(theta), subjects.predictors) for theta in self.theta[draws]])
        deviations = self.eta[draws] - means
        for j, k in pairs:
            both = subjects.has_data & subjects.members[:, j] & subjects.members[:, k]
            a, b = deviations[:, both, j], deviations[:, both, k]
            cor = (a * b).sum(axis=1) / np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1)).clip(1e-300)
            tests[j, k] = float(np.sqrt(a.shape[1]) * cor.mean())
        return list(rejected_independence(population.labels, tests, "the correlation of the subjects' draws"))

    @cached_property
    def cautions(self) -> list[str]:
        independent = self.draws.method == "prior" and not self.draws.warmup
        found = list(self.draws.nested.cautions) if self.draws.nested else [] if independent else self._of_chains()
        if self.draws.method != "prior" and (shaped := self.joint.priors.influential(self.theta)):
            found.append(
                f"The default priors of {listing(shaped)} shape the result: the data say little about them, or pull "
                "far from those priors. Check that the model is identified, and give each a Prior of your own."
            )
        return found + self._of_mirror_images() + self._of_uncorrelated_means() + cut_caution(self.cut_share)

    def subject_params(self, statistic: Any) -> pd.DataFrame:
        self.structure.need_effects()
        return self.subjects.frame(statistic_of(self.population.natural(self.eta), statistic))

    def theta_of(self, subject: Any, group: str | None = None) -> tuple[np.ndarray, str | None]:
        """`theta`, with a subject's own parameters in place of the medians if one is named; and the group."""
        if subject is None:
            return self.theta, group
        self.structure.need_effects()
        (number, group), out = self.subjects.named(subject, group), self.theta.copy()
        effects = self.subjects.members[number]
        out[:, self.population.median[effects]] = self.population.natural(self.eta[:, number])[:, effects]
        return out, group

    def mixture(self, n: int) -> Mixture:
        vectors = [self.subjects.vector(self.theta[i], self.eta[i]) for i in self.thinned(n)]
        return Mixture(self.subjects, vectors, np.full((len(vectors), self.subjects.n), 1 / len(vectors)))

    def population_table(self) -> pd.DataFrame:
        self.structure.need_effects()
        return described(natural_moments(self.population, self.theta), natural_index(self.population))

    def evaluate(
        self, node: Node, what: str, theta: np.ndarray, definitions: Mapping[str, Any] | None = None
    ) -> np.ndarray:
        """(len(theta), rows, cols): a node at each row of `theta`."""
        names = sorted(parameters_of([node])) or self.names[:1]  # a constant too has a value for each row
        varying = {name: theta[:, self.structure.table.position[name]] for name in names}
        return self.structure.over_rows(node, what, theta[0], varying, definitions)

"""A hierarchy with its priors, and the mode from which its chains start."""

import contextlib
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pysem.bayes.levels.mode import PriorTape, RoughPosterior
from pysem.bayes.levels.priors import LevelPriors, units_at
from pysem.bayes.priors.coordinates import Coordinates
from pysem.bayes.priors.units import Units
from pysem.errors import EstimationError, SpecificationError, listing
from pysem.estimation.levels.search import LevelSearch
from pysem.estimation.levels.starts import Sketch
from pysem.graph.written import written_parameters
from pysem.multilevel.matching import Quadratics
from pysem.objectives.levels import Hierarchy, StandIn
from pysem.objectives.ml import Likelihood
from pysem.spec.links import Link, parse_transform

Array = np.ndarray


class Survey(NamedTuple):
    """What a first search finds, and the priors and coordinates rest on.

    `floors` has for each sd or variance of the population the sd below which the data cannot tell it from 0.
    """

    units: Units
    sketches: list[Sketch]
    floors: dict[int, float]
    stand_in: StandIn


class Mode(NamedTuple):
    """In coordinates: the posterior's mode, a root of its covariance, and the quadratics there."""

    centre: Array
    root: Array
    quadratics: Quadratics
    uneven: Array  # the subjects whose posteriors are far from normal


def _under(hierarchy: Hierarchy, tape: PriorTape, stand_in: StandIn) -> RoughPosterior:
    """The marginal posterior under some quadratics."""
    return RoughPosterior(
        tape, lambda u: hierarchy.evaluate(u, stand_in, False)[:2], lambda u: hierarchy.information(u, stand_in)
    )


class LevelJoint:
    """Making one raises every error in the random effects, and `check` those in the priors."""

    def __init__(self, likelihood: Likelihood, survey: Survey | None = None) -> None:
        likelihood.check_columns()
        likelihood = likelihood.approximated(likelihood.first_method) if likelihood.approximate else likelihood
        self.likelihood, self._search, self._known = likelihood, LevelSearch(likelihood, improper=False), survey
        self.hierarchy = self._search.hierarchy
        self.population, self.subjects = self.hierarchy.population, self.hierarchy.clusters

    def _spreads(self) -> dict[int, int]:
        """The positions of the population's sds and variances, each with its power of an sd."""
        table, parts = self.hierarchy.table, self.population.parts
        cells = (entry for form in self.population.forms for entry in written_parameters(form))
        powers = {name: 2 for name, matrix, i, j in cells if matrix.kind == "covariances" and i == j}
        powers |= {part._named("sd", label): 1 for part in parts for label in part._plain}
        return {table.position[name]: power for name, power in powers.items() if name in table.free}

    @cached_property
    @np.errstate(all="ignore")
    def survey(self) -> Survey:
        if self._known is not None:
            return self._known
        hierarchy, search = self.hierarchy, self._search
        if (first := search.first_position()) is None or search.sketched is None:
            reason = search.likelihood.why_infeasible(search.starts.stated)
            raise EstimationError(f"Model {self.likelihood.name!r} has no start with a likelihood: {reason}.")
        u, stand_in = first[1].u, first[1].likelihood.stand_in
        errors, floors = np.sqrt(2 / np.diag(hierarchy.information(u, stand_in))), {}
        for j, power in self._spreads().items():  # from the standard error of the variance
            floors[j] = float(np.nan_to_num(np.sqrt(errors[j] * (2 * u[j] if power == 1 else 1)), nan=1.0, posinf=1.0))
        return Survey(units_at(hierarchy, u, stand_in), search.sketched.sketches, floors, stand_in)

    @cached_property
    @np.errstate(all="ignore")
    def priors(self) -> LevelPriors:
        return LevelPriors(self.hierarchy, *self.survey[:2])

    @cached_property
    @np.errstate(all="ignore")
    def coordinates(self) -> Coordinates:
        """An sd is its own coordinate but near 0. Its log would have a long tail and, opposite, a wall."""
        coordinates = Coordinates(self.likelihood.structure, self.priors)
        for j, power in self._spreads().items():
            if coordinates.inner[j] == Link(0.0, np.inf) and coordinates.outer[j].name == "identity":
                text = f"{0.5 * self.survey.floors[j]!r} * softplus(raw)"
                coordinates.inner[j] = parse_transform(text if power == 1 else f"({text}) ** 2", "")
        return coordinates

    @cached_property
    @np.errstate(all="ignore")
    def tape(self) -> PriorTape:
        return PriorTape(self.coordinates, self.priors)

    def check(self) -> "LevelJoint":
        priors, names = self.priors, self.hierarchy.table.names
        if priors.joint:
            raise SpecificationError(
                f"A hierarchy in levels cannot take the joint Prior on {priors.joint[0][0].target!r}. Put priors on "
                "single parameters."
            )
        flat = [
            name
            for name, prior in zip(names, priors.scalar, strict=True)
            if prior.distribution.kind == "flat" and not prior.default
        ]
        if flat and (loose := [name for name in self._search.unidentified if name in flat]):
            raise SpecificationError(
                f"The posterior is improper: the data do not identify {listing(loose)}, and their priors are flat."
            )
        for j in self._spreads():
            if priors.scalar[j].log_density(1e-24) - priors.scalar[j].log_density(1e-25) < np.log(10) * (
                priors.scalar[j].tilt - 1 + 1e-6
            ):
                raise SpecificationError(
                    f"With the Prior {priors.scalar[j]} the posterior is improper: it has infinite mass near "
                    f"{names[j]} = 0, which the data cannot rule out. Give it a proper prior."
                )
        return self

    def start(self) -> Array:
        """The survey's estimates in coordinates, within the priors."""
        theta = self.survey.units.centre[: self.hierarchy.size].copy()
        for j, prior in enumerate(self.priors.scalar):
            if prior.lower == 0 and j in self.hierarchy.local.common:  # on a log scale an estimate of 0 is no start
                theta[j] = max(theta[j], 1e-3 * self._search.starts.automatic[j])
            if not prior.lower < theta[j] < prior.upper:
                median = prior.quantiles(np.array([0.5]))
                theta[j] = Link(prior.lower, prior.upper).natural(0.0) if median is None else median[0]
        return self.coordinates.of(theta)

    @np.errstate(all="ignore")
    def mode(self) -> Mode:
        """Each move is checked under fresh quadratics, since the old ones may have a false mode far away."""
        hierarchy, stand_in, v, reach = self.hierarchy, self.survey.stand_in, self.start(), np.inf
        rough = _under(hierarchy, self.tape, stand_in)
        if (here := rough.value_and_gradient(v)[0]) == np.inf:
            raise EstimationError(
                f"Model {self.likelihood.name!r} has no start with a positive posterior density: a prior or a "
                "fixed covariance rules the estimates out."
            )
        for round_ in range(10):
            point = rough.descended(v, reach)
            if round_ and here - point.value < 2:
                v = point.theta
                break
            u, there = self.tape(point.theta)[0][: hierarchy.size], np.inf
            with contextlib.suppress(np.linalg.LinAlgError):
                fresh = hierarchy.bent(u, hierarchy.matched(u, stand_in, 0, choose=True))
                there = (moved := _under(hierarchy, self.tape, fresh)).value_and_gradient(point.theta)[0]
            if there < here + self._search.descent.slack:
                v, here, stand_in, rough = point.theta, there, fresh, moved
            else:
                reach = min(reach / 3, 3.0)
        return Mode(v, rough.root(v), stand_in.quadratics, stand_in.uneven)

"""The log posterior with the states integrated out, and its gradient, in coordinates that suit NUTS.

A subject's effects are eta = m + S z, where m and S S' are the mean and covariance that the population implies together
with the subject's *site*, a quadratic stand-in for its likelihood. Where the data say little that is the non-centred
form, where they say much it is the centred one, and z is nearly standard normal and free of the population in between
too. Any sites give the same posterior.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pysem.bayes.coordinates import cholesky, solve_lower, solve_upper
from pysem.bayes.joint import Joint
from pysem.kernels.primitive import value_and_gradient
from pysem.kernels.tape import Tape, less_products, total
from pysem.likelihood.cohort import Sites
from pysem.likelihood.cuts import Cut


class Density:
    """Its argument is the parameters' coordinates u, then z for one effect after another.

    `sites` cover all subjects and effects, with `cross` in u. Without `data` it is the prior.
    """

    def __init__(self, joint: Joint, sites: Sites, cuts: Sequence[Cut], data: bool = True) -> None:
        population, n = joint.population, joint.subjects.n
        self.joint, self._cuts, self.n_free = joint, cuts, population.n_free
        self._varying = [j for j, at in enumerate(population.sd) if population.full(np.ones(self.n_free))[at] > 0]
        self.size = self.n_free + n * len(self._varying)
        self._tape = tape = Tape(self.size)
        u = [tape.input(at) for at in range(self.n_free)]
        full, linked, log_prior = joint.coordinates.record(u)
        eta, log_population = self._effects(u, linked, sites)
        natural = [link.natural(x) for link, x in zip(population.links, eta, strict=True)]

        def by_subject(rows: list[Any]) -> np.ndarray:
            return np.arange(n)[:, None] + np.array([tape.place(row, n) for row in rows], int)

        self._eta = by_subject(eta)
        self._vector = np.concatenate([[tape.place(x) for x in full[: self.n_free]], by_subject(natural).ravel()])
        self._outputs = np.append(self._vector, tape.place(log_prior + total(log_population, n)))
        tape.close()
        self._minus2ll = [term.minus2ll for term in joint.subjects.terms] * data + joint.penalties

    def _effects(self, u: list[Any], linked: list[Any], sites: Sites) -> tuple[list[Any], Any]:
        """Rows over the subjects: each effect, and the population's log density with the Jacobian of z."""
        subjects, population, varying = self.joint.subjects, self.joint.population, self._varying
        eta = [linked[at] for at in population.median]
        for (at, j), predictor in zip(population.beta, subjects.predictors.T, strict=True):
            eta[j] = less_products(eta[j], [-predictor], [linked[at]])
        cors, sds = {(j, i): linked[at] for at, i, j in population.cor}, [linked[at] for at in population.sd[varying]]
        root = cholesky([[1.0 if i == j else cors.get((i, j), 0.0) for j in varying if j <= i] for i in varying])
        root = [[sd * cell for cell in row] for sd, row in zip(sds, root, strict=True)]
        inverse = [solve_lower(root, unit.tolist()) for unit in np.eye(len(varying))]  # by columns
        precision = [
            [
                sites.precision[:, i, j] - less_products(0.0, inverse[a], inverse[b])
                for b, j in enumerate(varying[: a + 1])
            ]
            for a, i in enumerate(varying)
        ]
        moved = [x - centre for x, centre in zip(u, sites.common, strict=True)]
        moved += [x - centre for x, centre in zip(eta, sites.location.T, strict=True)]
        pull = [
            less_products(-sites.slope[:, i], [*sites.cross[:, i].T, *sites.precision[:, i].T], moved) for i in varying
        ]
        factor, n = cholesky(precision), subjects.n
        z = [self._tape.input(self.n_free + at * n, n) for at in range(len(varying))]
        deviations = solve_upper(factor, [x + own for x, own in zip(solve_lower(factor, pull), z, strict=True)])
        for j, deviation in zip(varying, deviations, strict=True):
            eta[j] = eta[j] + deviation
        white = solve_lower(root, deviations)
        return eta, 0.5 * less_products(0.0, white, white) - sum(
            np.log(a[-1] * b[-1]) for a, b in zip(root, factor, strict=True)
        )

    def vector(self, x: np.ndarray) -> np.ndarray:
        """As `Population.vector`."""
        return self._tape.forward(x)[self._vector]

    def draw(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters, and the effects (n_subject, n_effect) on the link scale."""
        values = self._tape.forward(x)
        return values[self._vector[: self.n_free]], values[self._eta]

    def point(self, u: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The argument with these coordinates and effects."""
        n, k = len(eta), len(self._varying)
        origin, *units = (self.draw(np.append(u, np.repeat(z, n)))[1][:, self._varying] for z in np.eye(k + 1, k, -1))
        if not k:
            return u
        z = np.linalg.solve((np.array(units) - origin).transpose(1, 2, 0), (eta[:, self._varying] - origin)[..., None])
        return np.append(u, z[..., 0].T)

    @np.errstate(all="ignore")
    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """-inf where there is no density."""
        outputs = self._tape.forward(x)[self._outputs]
        vector, value, bars = outputs[:-1], outputs[-1], np.zeros(len(outputs))
        kept, bars[-1] = np.ones(self.joint.subjects.n, bool), 1.0
        if not np.isfinite(outputs.sum()):
            return -np.inf, np.zeros(self.size)
        for cut in self._cuts:
            cut.apply(vector, kept)
        for function in self._minus2ll if kept.all() else ():
            own, gradient = value_and_gradient(function, vector)
            value, bars[:-1] = value - 0.5 * own, bars[:-1] - 0.5 * gradient
        for at in self.joint.priors.untraced:
            own, slope = self.joint.priors.scalar[at].with_slope(float(vector[at]))
            value, bars[at] = value + own, bars[at] + slope
        gradient = self._tape.backward(self._outputs, bars)
        return (
            (value, gradient) if kept.all() and np.isfinite(value + gradient.sum()) else (-np.inf, np.zeros(self.size))
        )

"""The log posterior with the states integrated out, and its gradient, in coordinates that suit NUTS.

A subject's effects are eta = m + S z, where m and S S' are the mean and covariance that the population implies together
with a quadratic stand-in for the subject's likelihood, at its mode. Where the data say little that is the non-centred
form, where they say much it is the centred one, and z is nearly standard normal and free of the population in between
too. Any modes give the same posterior. Effects that enter linearly are integrated out instead, and drawn afterwards.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pysem.autodiff.primitive import value_and_gradient
from pysem.autodiff.scalar_tape import ScalarTape, less_products, total
from pysem.bayes.joint import Joint
from pysem.bayes.priors.coordinates import cholesky, solve_lower, solve_upper
from pysem.multilevel.adaptive_quadrature import AdaptiveQuadrature, SubjectModes
from pysem.multilevel.truncation import Truncation
from pysem.protocols import UnitLikelihood


class Density:
    """Its argument is the parameters' coordinates u, then z for one nonlinear effect after another.

    `modes` cover all subjects and effects, with `cross` in u. The `integrators` integrate the linear effects out;
    without them, `terms` are the likelihood.
    """

    def __init__(
        self,
        joint: Joint,
        modes: SubjectModes,
        truncations: Sequence[Truncation],
        integrators: Sequence[AdaptiveQuadrature],
        terms: Sequence[UnitLikelihood],
    ) -> None:
        population, n = joint.population, joint.subjects.n
        self.joint, self._truncations, self.n_free = joint, truncations, population.n_free
        self._linear = sorted(
            {j for integrator in integrators for j in integrator.effects[integrator.n_nonlinear :].tolist()}
        )
        self._sampled = [j for j in joint.varying if j not in self._linear]
        self.size = self.n_free + n * len(self._sampled)
        self._tape = tape = ScalarTape(self.size)
        u = [tape.input(i) for i in range(self.n_free)]
        full, linked, log_prior = joint.coordinates.record(u)
        eta, root, log_population = self._effects(u, linked, modes)

        def by_subject(rows: list[Any]) -> np.ndarray:
            return np.arange(n)[:, None] + np.array([tape.place(row, n) for row in rows], int)

        self._eta = by_subject(eta)
        natural = by_subject([f.natural(x) for f, x in zip(population.links, eta, strict=True)])
        self._theta = np.array([tape.place(x) for x in full[: self.n_free]], int)
        self._vector, self._total = np.append(self._theta, natural), tape.place(log_prior + total(log_population, n))
        self._minus2ll = [term.minus2ll for term in terms] + joint.penalties
        self._integrators = []
        for integrator in integrators:
            linear = integrator.effects[integrator.n_nonlinear :].tolist()
            slopes = np.array([population.links[j].slope(0.0) for j in linear])
            cells = [
                tape.place(slope * root.get((i, j), 0.0))
                for i, slope in zip(linear, slopes, strict=True)
                for j in linear
            ]
            values = (
                natural[np.ix_(integrator.numbers, integrator.effects)],
                np.tile(self._theta[integrator.common], (integrator.n, 1)),
            )
            roots = np.tile(np.array(cells, int).reshape(len(linear), len(linear)), (integrator.n, 1, 1))
            self._integrators.append(
                (integrator.conditional(1), np.hstack(values), roots, np.ix_(integrator.numbers, linear), slopes)
            )
        places = [block.ravel() for _, *pair, _, _ in self._integrators for block in pair]
        self._outputs = np.concatenate([[self._total], self._vector, *places])
        tape.close()

    def _effects(self, u: list[Any], linked: list[Any], modes: SubjectModes) -> tuple[list[Any], dict[Any, Any], Any]:
        """Each effect as a row over the subjects, a linear one at its mean given the others; the cells of the
        population's factor; and the sampled effects' log density with the Jacobian of z.
        """
        subjects, population, sampled, linear = self.joint.subjects, self.joint.population, self._sampled, self._linear
        eta, n, order = [linked[median] for median in population.median], subjects.n, sampled + linear
        for (position, j), predictor in zip(population.beta, subjects.predictors.T, strict=True):
            eta[j] = less_products(eta[j], [-predictor], [linked[position]])
        cors = {pair: linked[position] for position, i, j in population.cor for pair in ((i, j), (j, i))}
        root = cholesky(
            [[1.0 if i == j else cors.get((i, j), 0.0) for j in order[: a + 1]] for a, i in enumerate(order)]
        )
        root = [[linked[population.sd[i]] * cell for cell in row] for i, row in zip(order, root, strict=True)]
        cells = {(i, j): cell for i, row in zip(order, root, strict=True) for j, cell in zip(order, row, strict=False)}
        if not sampled:
            return eta, cells, 0.0

        # With the linear effects first in the precision, the end of its factor is that of the others' marginal.
        inverse = {j: solve_lower(root, unit.tolist()) for j, unit in zip(order, np.eye(len(order)), strict=True)}
        order, L = linear + sampled, len(linear)
        factor = cholesky([
            [modes.precision[:, i, j] - less_products(0.0, inverse[i], inverse[j]) for j in order[: a + 1]]
            for a, i in enumerate(order)
        ])  # fmt: skip
        moved = [x - centre for x, centre in zip([*u, *eta], [*modes.common, *modes.location.T], strict=True)]
        rhs = [
            less_products(-modes.slope[:, i], [*modes.cross[:, i].T, *modes.precision[:, i].T], moved) for i in order
        ]
        z = [x + self._tape.input(self.n_free + k * n, n) for k, x in enumerate(solve_lower(factor, rhs)[L:])]
        deviations = solve_upper([row[L:] for row in factor[L:]], z)
        white = solve_lower(root[: len(sampled)], deviations)
        for j, deviation in zip(sampled, deviations, strict=True):
            eta[j] = eta[j] + deviation
        for j, row in zip(linear, root[len(sampled) :], strict=True):
            eta[j] = eta[j] - less_products(0.0, row, white)
        log_scale = sum(np.log(a[-1] * b[-1]) for a, b in zip(root, factor[L:], strict=False))
        return eta, cells, 0.5 * less_products(0.0, white, white) - log_scale

    def vector(self, x: np.ndarray) -> np.ndarray:
        """As `NormalPopulation.vector`."""
        return self._tape.forward(x)[self._vector]

    @np.errstate(all="ignore")
    def draw(self, x: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The parameters, and the effects (n_subject, n_effect) on the link scale; the linear ones are drawn."""
        values = self._tape.forward(x)
        eta = values[self._eta]
        for conditional, places, roots, where, slopes in self._integrators if self._linear else ():
            moments = conditional.evaluate(values[places], values[roots], False, truncate=False).moments
            noise = np.column_stack([np.ones(len(moments)), rng.standard_normal(moments.shape[:2])])
            eta[where] += (moments @ noise[:, :, None])[:, :, 0] / slopes
        return values[self._theta], eta

    def point(self, u: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The argument with these coordinates and effects."""
        if not (k := len(self._sampled)):
            return u
        places = self._eta[:, self._sampled]
        origin, *units = (self._tape.forward(np.append(u, z.repeat(len(eta))))[places] for z in np.eye(k + 1, k, -1))
        z = np.linalg.solve((np.array(units) - origin).transpose(1, 2, 0), (eta[:, self._sampled] - origin)[..., None])
        return np.append(u, z[..., 0].T)

    @np.errstate(all="ignore")
    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """-inf where there is no density."""
        values, kept = self._tape.forward(x), np.ones(self.joint.subjects.n, bool)
        vector, value = values[self._vector], -2 * values[self._total]  # as a -2LL, until the end
        bars = [np.array([-2.0]), np.zeros(len(vector))]
        if not np.isfinite(value + vector.sum()):
            return -np.inf, np.zeros(self.size)
        for truncation in self._truncations:
            truncation.apply(vector, kept)
        for function in self._minus2ll:
            part, gradient = value_and_gradient(function, vector)
            value, bars[1] = value + part, bars[1] + gradient
        for conditional, places, roots, _, _ in self._integrators:
            out = conditional.evaluate(values[places], values[roots], True, truncate=False)
            value += out.value.sum()
            bars += [out.values_bar.ravel(), out.root_bar.ravel()]
        for position in self.joint.priors.untraced:
            log_prior, slope = self.joint.priors.scalar[position].with_slope(float(vector[position]))
            value, bars[1][position] = value - 2 * log_prior, bars[1][position] - 2 * slope
        gradient = self._tape.backward(self._outputs, -0.5 * np.concatenate(bars))
        usable = kept.all() and np.isfinite(value + gradient.sum())
        return (-0.5 * value, gradient) if usable else (-np.inf, np.zeros(self.size))

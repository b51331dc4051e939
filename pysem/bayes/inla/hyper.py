"""The posterior of the hyperparameters, with the latent field integrated out, in unconstrained coordinates u."""

from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from pysem.autodiff.finite_differences import differences
from pysem.autodiff.primitive import value_and_gradient
from pysem.bayes.draws import LinearPriors
from pysem.bayes.inla.latent import Setting, TermField, field_terms
from pysem.bayes.joint import Joint
from pysem.laplace.solver import Method
from pysem.optimize.descent import descend, whitening
from pysem.optimize.problem import ConstrainedProblem, Point
from pysem.protocols import LinearSeries, Objective, offering

_PRIOR_DRAWS = 2000


class HyperPosterior(Objective):
    """-2 log of that posterior. The coefficients in the field stay at their values in `anchor`."""

    def __init__(self, joint: Joint, linear: LinearPriors, anchor: np.ndarray, method: Method) -> None:
        self.joint, self._anchor, terms = joint, joint.coordinates.of(anchor), joint.likelihood.terms
        self.positions, self._series = (
            np.setdiff1d(np.arange(len(anchor)), linear.positions),
            offering(terms, LinearSeries),
        )
        self.fields = [TermField(term, joint.subjects, linear, method) for term in field_terms(joint)]
        self._summarised = [term for term in terms if term.moments is not None]
        self.cost = sum(field.term.field_cost() for field in self.fields) * (1 if method == "laplace" else 3) + 1e5
        self.n_statistics, self.noise = (
            joint.likelihood.n_statistics,
            max(joint.likelihood.approximated(method).noise, 1e-5),
        )
        self.lower, self.upper = (np.full(len(self.positions), end) for end in (-np.inf, np.inf))

    def natural(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of u: all the parameters, and the log prior up to a constant."""
        rows, priors = np.tile(self._anchor, (len(u), 1)), self.joint.priors
        rows[:, self.positions] = u
        full, _, log_prior = self.joint.coordinates.record(list(rows.T))
        theta = np.column_stack(full[: len(self._anchor)])
        for i in priors.untraced:
            log_prior = log_prior + np.array([priors.scalar[i].log_density(x) for x in theta[:, i].tolist()])
        return theta, np.where(np.isfinite(log_prior + theta.sum(axis=1)), log_prior, -np.inf)

    def _minus2ll(self, theta: np.ndarray, traced: bool = False) -> tuple[float, Setting | None]:
        """With its gradient in the setting."""
        try:
            setting = Setting.of(self.joint.subjects, theta)
            if not self.joint.subjects.permitted(setting.vector).all():
                return np.inf, None
            solved = [field.solve(setting) for field in self.fields]
        except np.linalg.LinAlgError:
            return np.inf, None
        others = [value_and_gradient(term.minus2ll, setting.vector) for term in self._summarised]
        value = sum(solution.value.sum() for solution in solved) + sum(part for part, _ in others)
        if not (traced and np.isfinite(value)):
            return value if np.isfinite(value) else np.inf, None
        bar = Setting(sum((gradient for _, gradient in others), 0 * setting.vector), 0 * setting.root)
        for field, solution in zip(self.fields, solved, strict=True):
            vector_bar, root_bar = solution.vjp()
            bar.vector[:] += vector_bar
            bar.root[field.effects] += root_bar[:, : len(field.effects)].sum(axis=0)
        return value, bar

    def log_density(self, u: np.ndarray) -> np.ndarray:
        pairs = zip(*self.natural(u), strict=True)
        logs = [prior - 0.5 * self._minus2ll(theta)[0] if prior > -np.inf else prior for theta, prior in pairs]
        return np.array(logs)

    def possible(self, u: np.ndarray) -> np.ndarray:
        """A cheap part of the test for a density: stable dynamics, and covariance matrices that are such."""
        series, subjects = self._series, self.joint.subjects
        return np.array([
            prior > -np.inf and not any(term.instability(theta) for term in series)
            and subjects.permitted(Setting.of(subjects, theta).vector).all()
            for theta, prior in zip(*self.natural(u), strict=True)
        ], bool)  # fmt: skip

    @cached_property
    def _plain(self) -> np.ndarray:
        """The coordinates that have the units of their parameters."""
        coordinates = self.joint.coordinates
        plain = [a.name == b.name == "identity" for a, b in zip(coordinates.inner, coordinates.outer, strict=True)]
        return np.array([plain[i] and i not in coordinates.partial for i in self.positions], bool)

    def _steps(self, u: np.ndarray, share: float) -> np.ndarray:
        return share * np.maximum(np.abs(u), np.where(self._plain, 1e-3, 1.0))

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The likelihood's gradient in the setting is exact. The way from u to that, and the prior, are cheap."""
        (theta,), (log_prior,) = self.natural(x[None])
        value, bar = self._minus2ll(theta, True) if np.isfinite(log_prior) else (np.inf, None)
        if bar is None:
            return np.inf, x * np.nan
        centre, steps = Setting.of(self.joint.subjects, theta).vector, self._steps(x, 1e-5)

        def linearised(points: np.ndarray) -> np.ndarray:
            thetas, log_priors = self.natural(points)
            if not np.isfinite(log_priors).all():
                return log_priors * np.nan
            settings = (Setting.of(self.joint.subjects, theta) for theta in thetas)
            return (
                np.array([bar.vector @ (s.vector - centre) + (bar.root * s.root).sum() for s in settings])
                - 2 * log_priors
            )

        return value - 2 * log_prior, differences(linearised, x, np.diag(steps), stacked=True).first / steps

    def information_root(self, x: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
        steps = self._steps(x, 1e-3)
        here, first, second = differences(lambda u: np.column_stack(self.natural(u)), x, np.diag(steps), stacked=True)
        G = self.joint.likelihood.information_root(here[:-1], self.positions) @ first[:, :-1].T / steps
        prior = np.nan_to_num(-2 * second[:, -1], posinf=0.0) / steps**2
        return np.vstack([G, np.diag(np.sqrt(prior.clip(0) + 2.0 * ~self._plain))])

    def curvature(self, point: Point) -> np.ndarray:
        """The Hessian, from the gradients a tenth of a standard deviation or so to each side."""
        T, hessian = whitening(self.metric(point.theta), point.theta, 1e-8), np.zeros((0, 0))
        for _ in range(2):  # the second time along the first one's axes, if those differ much
            changes = differences(lambda u: self.value_and_gradient(u)[1], point.theta, 0.15 * T.T, point.gradient)
            slopes, inverse = np.nan_to_num(changes.first) @ T / 0.15, np.linalg.inv(T)
            inner = 0.5 * (slopes + slopes.T)
            hessian, values = inverse.T @ inner @ inverse, np.linalg.eigvalsh(inner)
            if values[0] > 0.02 and values[-1] < 20:
                break
            T = T @ whitening(inner, np.ones(len(T)), 1e-4)
        return hessian

    def climb(self, u: np.ndarray) -> Point:
        start = (problem := ConstrainedProblem(self)).evaluate(u)
        return descend(problem, start).point if start.value < np.inf else start

    def log_constant(self, u: np.ndarray) -> float:
        """What normalises the prior of `natural`; NaN if it is improper, or has no closed form."""
        (theta,), (here,) = self.natural(u[None])
        coordinates, priors, rows = self.joint.coordinates, self.joint.priors, self._anchor.copy()
        rows[self.positions] = u
        total, slopes, grid = -here, np.abs(coordinates.slopes(rows)), np.linspace(-12, 12, 1201)
        for j, position in enumerate(self.positions):
            if position not in coordinates.partial:
                total += priors.scalar[position].normalised(theta[position]) + np.log(slopes[position])
            elif position in priors.covariances or position in self.joint.population.cor[:, 0]:
                # Partial correlations are independent.
                line = np.where(np.arange(len(u)) == j, grid[:, None], u)
                total -= logsumexp(self.natural(line)[1] - here) + np.log(grid[1] - grid[0])
            else:
                return np.nan
        return total - np.log(self._stable_share(theta))

    def _stable_share(self, theta: np.ndarray) -> float:
        """Of the prior, to which a stationary start cuts it."""
        series = [term for term in self._series if "stationary" in term.kinds and not term.fixed("A").all()]
        if not series:
            return 1.0
        draws, rng = np.tile(theta, (_PRIOR_DRAWS, 1)), np.random.default_rng(0)
        for i in self.positions:
            quantiles = self.joint.priors.scalar[i].quantiles((rng.permutation(_PRIOR_DRAWS) + 0.5) / _PRIOR_DRAWS)
            draws[:, i] = draws[:, i] if quantiles is None else quantiles
        stable = sum(not any(term.instability(draw) for term in series) for draw in draws)
        return stable / _PRIOR_DRAWS if stable >= 50 else np.nan

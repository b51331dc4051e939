"""The posterior of the hyperparameters, with the latent field integrated out, in unconstrained coordinates u."""

from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from pysem.autodiff.primitive import value_and_gradient
from pysem.bayes.draws import LinearPriors
from pysem.bayes.inla.latent import Setting, TermField, has_rows
from pysem.bayes.joint import Joint
from pysem.laplace.solver import Method
from pysem.models.statespace.kalman import KalmanLikelihood
from pysem.optimize.descent import descend, whitening
from pysem.optimize.problem import ConstrainedProblem, Point

_PRIOR_DRAWS = 2000


class HyperPosterior(ConstrainedProblem):
    """-2 log of that posterior. The coefficients in the field stay at their values in `anchor`.

    It is also its own `likelihood`, as far as a descent needs one.
    """

    def __init__(self, joint: Joint, linear: LinearPriors, anchor: np.ndarray, method: Method) -> None:
        self.joint, self._anchor = joint, joint.coordinates.of(anchor)
        self.positions = np.setdiff1d(np.arange(len(anchor)), linear.positions)
        terms = joint.likelihood.terms
        self.fields = [TermField(term, joint.subjects, linear, method) for term in filter(has_rows, terms)]
        self._summarised = [term for term in terms if not has_rows(term)]
        self.cost = sum(field.term.cost() for field in self.fields) * (1 if method == "laplace" else 3) + 1e5
        self.objective, self.n_statistics = self, joint.likelihood.n_statistics  # type: ignore[assignment]
        self.noise = max(joint.likelihood.approximated(method).noise, 1e-5)
        self.lower, self.upper = (np.full(len(self.positions), end) for end in (-np.inf, np.inf))
        self.equality = np.zeros(0, bool)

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
    def _series(self) -> list[KalmanLikelihood]:
        return [term for term in self.joint.likelihood.terms if isinstance(term, KalmanLikelihood)]

    def _around(self, u: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`natural` at u, then a step up each coordinate, then a step down; and the steps."""
        steps = share * np.maximum(np.abs(u), np.where(self._plain, 1e-3, 1.0))
        return *self.natural(u + np.vstack([0 * u, np.diag(steps), -np.diag(steps)])), steps

    @cached_property
    def _plain(self) -> np.ndarray:
        """The coordinates that have the units of their parameters."""
        coordinates = self.joint.coordinates
        plain = [a.name == b.name == "identity" for a, b in zip(coordinates.inner, coordinates.outer, strict=True)]
        return np.array([plain[i] and i not in coordinates.partial for i in self.positions], bool)

    def evaluate(self, theta: np.ndarray) -> Point:
        (thetas, log_prior, steps), d = self._around(u := theta, 1e-5), len(theta)
        value, bar = self._minus2ll(thetas[0], True) if np.isfinite(log_prior).all() else (np.inf, None)
        gradient = np.full(d, np.nan)
        if bar is not None:
            settings = [Setting.of(self.joint.subjects, row) for row in thetas]
            centre = settings[0].vector
            moved = np.array([bar.vector @ (s.vector - centre) + (bar.root * s.root).sum() for s in settings])
            moved -= 2 * log_prior
            gradient = (moved[1 : d + 1] - moved[d + 1 :]) / (2 * steps)
        value = value - 2 * log_prior[0] if np.isfinite(gradient).all() else np.inf
        return Point(u, value, gradient, np.zeros(0), np.zeros((0, d)))

    def metric(self, u: np.ndarray) -> np.ndarray:
        (thetas, log_prior, steps), d = self._around(u, 1e-3), len(u)
        G = self.joint.likelihood.information_root(thetas[0], self.positions) @ (thetas[1 : d + 1] - thetas[d + 1 :]).T
        prior = np.nan_to_num(2 * (2 * log_prior[0] - log_prior[1 : d + 1] - log_prior[d + 1 :]), posinf=0.0) / steps**2
        return G.T @ G / np.outer(2 * steps, 2 * steps) + np.diag(prior.clip(0) + 2.0 * ~self._plain)

    def curvature(self, point: Point) -> np.ndarray:
        """The Hessian, from the gradients a tenth of a standard deviation or so to each side."""
        T, hessian = whitening(self.metric(point.theta), point.theta, 1e-8), np.zeros((0, 0))
        for _ in range(2):  # the second time along the first one's axes, if those differ much
            slopes = []
            for axis in 0.15 * T.T:
                sides = [self.evaluate(point.theta + side * axis) for side in (1, -1)]
                ends = [end.gradient if end.value < np.inf else point.gradient for end in sides]
                slopes.append((ends[0] - ends[1]) @ T / (0.15 * max(sum(end.value < np.inf for end in sides), 1)))
            inner, inverse = 0.5 * np.add(slopes, np.transpose(slopes)), np.linalg.inv(T)
            hessian, values = inverse.T @ inner @ inverse, np.linalg.eigvalsh(inner)
            if values[0] > 0.02 and values[-1] < 20:
                break
            T = T @ whitening(inner, np.ones(len(T)), 1e-4)
        return hessian

    def climb(self, u: np.ndarray) -> Point:
        return descend(self, start).point if (start := self.evaluate(u)).value < np.inf else start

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

"""One chain of the no-U-turn sampler, run by nutpie.

A first stretch of the warm-up finds each subject's mode (see density.py). The rest tunes the sampler itself.
"""

import contextlib
import importlib.util
import time
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pysem.bayes.joint import Joint
from pysem.bayes.nuts.centring import Centring
from pysem.bayes.nuts.density import Density
from pysem.errors import EstimationError
from pysem.graph.nodes import parameters_of
from pysem.multilevel.adaptive_quadrature import SubjectModes, integrators_of
from pysem.multilevel.angles import Angles
from pysem.multilevel.subject_modes import find_modes, local_derivatives, without_negative
from pysem.multilevel.subjects import linear_effects
from pysem.multilevel.truncation import Truncation

MAX_DEPTH = 10
_PILOT, _PILOT_DEPTH = 0.3, 7  # the first stretch's share of the warm-up, and its deepest tree
_INFORMED = 1.0  # the precision of a subject's data, over that of the population
_AVERAGED = 40  # of its draws make the modes


def available() -> bool:
    return importlib.util.find_spec("nutpie") is not None


class Chain(NamedTuple):
    """The kept draws. `stats` has an array for each of ArviZ's names."""

    theta: np.ndarray
    eta: np.ndarray
    stats: dict[str, np.ndarray]


def _run(
    density: Density,
    start: np.ndarray,
    scale: np.ndarray,
    rng: np.random.Generator,
    tick: Callable[[], None],
    centring: Centring,
    **options: Any,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The draws of the density's argument, and the sampler's statistics. Raises `_Stopped` on Ctrl-C."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ announces its next version on import
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

    def log_density(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(start + centring.spread(scale * x))
        return float(value), centring.gathered(gradient) * scale

    def expand(x: np.ndarray) -> dict[str, np.ndarray]:
        tick()
        return {"x": start + centring.spread(scale * x)}

    size = density.size
    model = from_pyfunc(
        size, lambda: log_density, lambda *_: expand, [np.dtype(float)], [(size,)], ["x"],
        make_initial_point_fn=lambda _: np.zeros(size),
    )  # fmt: skip
    seed = int(rng.integers(2**62))
    running = nutpie.sample(
        model, chains=1, cores=1, seed=seed, progress_bar=False, save_warmup=False, blocking=False, **options
    )
    try:
        trace = running.wait()  # a blocking call would take Ctrl-C for the end of the run
    except BaseException as error:
        so_far = None
        with contextlib.suppress(Exception):
            so_far = _read(running.abort()) if isinstance(error, KeyboardInterrupt) else running.cancel()
        if so_far is None or not len(so_far[0]):
            raise
        raise _Stopped(*so_far) from None
    return _read(trace)


class _Stopped(KeyboardInterrupt):
    """With what `_run` had."""


class Interrupted(KeyboardInterrupt):
    """With the `Chain` so far."""


def _read(trace: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    names = ("diverging", "tree_depth", "n_steps", "step_size", "energy")
    stats = {name: trace.sample_stats["depth" if name == "tree_depth" else name].to_numpy()[0] for name in names}
    return trace.posterior["x"].to_numpy()[0], stats


class Nuts:
    """Without `data` it samples the prior."""

    def __init__(self, joint: Joint, data: bool = True) -> None:
        self.joint, self._data, self._population = joint, data, joint.population
        subjects, labels = joint.subjects, joint.population.labels
        sampled = parameters_of(node for _, node in joint.priors.joint) | set(np.delete(labels, joint.varying))
        linear, hierarchy = linear_effects(subjects, sampled), bool(labels) and data
        self._likelihood_parts = (
            (integrators_of(subjects, linear), []) if hierarchy else ([], subjects.terms if data else [])
        )
        self._linear = linear
        needs_modes = hierarchy and len(linear) < len(joint.varying)
        self._integrators = [c for c in integrators_of(subjects, linear[:0]) if c.n_nonlinear] if needs_modes else []
        self._centre = joint.coordinates.of(joint.centre)
        with np.errstate(all="ignore"):
            slopes = np.abs(joint.coordinates.slopes(self._centre))
            unlinked = [link.name == "identity" for link in joint.coordinates.outer]
            unit = np.where(unlinked, joint.priors.unit / slopes, 1.0)
        unbounded = [link.name == "identity" for link in joint.coordinates.inner]
        self._unit = np.where(unbounded & np.isfinite(unit), unit, 1.0)
        self._centring = Centring(joint if data else None)
        self._stability = subjects.dynamics if joint.population.stationary or not data else []

    def _modes(self, by_integrator: list[SubjectModes | None], u: np.ndarray) -> SubjectModes:
        """The integrators' modes, whose `cross` is in their common coordinates, as one."""
        n, k = self.joint.subjects.n, len(self._population.labels)
        out = SubjectModes(np.zeros((n, k)), np.zeros((n, k)), np.zeros((n, k, k)), np.zeros((n, k, len(u))), u)
        for integrator, modes in zip(self._integrators, by_integrator, strict=True):
            if modes is not None:
                block = integrator.numbers, integrator.effects
                out.location[np.ix_(*block)], out.slope[np.ix_(*block)] = modes.location, modes.slope
                out.precision[np.ix_(*block, integrator.effects)], out.cross[np.ix_(*block, integrator.common)] = modes[
                    2:4
                ]
        return out

    @cached_property
    def _first_modes(self) -> SubjectModes:
        """At the subjects' modes under the start's population."""
        population, by_integrator = self._population, list[SubjectModes | None]()
        raw = population.linked(population.full(self.joint.centre))
        angles = Angles(population, self.joint.likelihood.table, np.arange(len(population.labels)), used=False)
        for integrator in self._integrators:
            prior = integrator.prior(np.tile(raw, (integrator.n, 1)), angles)
            modes = find_modes(integrator, raw[integrator.common], *prior, None, 0.01)
            by_integrator.append(None if modes is None else modes._replace(cross=0 * modes.cross))
        return self._modes(by_integrator, self._centre)

    @np.errstate(all="ignore")
    def _averaged_modes(self, density: Density, draws: np.ndarray, rng: np.random.Generator) -> SubjectModes:
        """From the likelihood's derivatives, averaged over some draws."""
        coordinates, by_integrator = self.joint.coordinates, list[SubjectModes | None]()
        thetas, etas = map(np.array, zip(*(density.draw(x, rng) for x in draws), strict=True))
        slopes = np.array([coordinates.slopes(x[: density.n_free]) for x in draws])
        for integrator in self._integrators:
            x, none = etas[:, integrator.numbers][:, :, integrator.effects], np.zeros((integrator.n, 0, 0))
            spread = np.maximum(x.std(axis=0).mean(axis=0), 1e-8 * np.abs(x).max(axis=(0, 1)) + 1e-100)
            found = [
                local_derivatives(integrator, theta[integrator.common], eta, none, 1e-4 * spread)
                for theta, eta in zip(thetas, x, strict=True)
            ]
            _, slope, precision, cross = map(np.array, zip(*found, strict=True))
            cross = (cross * slopes[:, None, None, integrator.common]).mean(axis=0)
            # A likelihood that says little is far from quadratic, so those effects are left wholly non-centred.
            sds = np.array([self._population.full(theta) for theta in thetas])[
                :, self._population.sd[integrator.effects]
            ]
            weight = np.diagonal(precision, axis1=2, axis2=3).mean(axis=1) * sds**2
            kept = (np.quantile(weight, 0.25, axis=0) > _INFORMED) | np.isin(integrator.effects, self._linear)
            precision = without_negative(precision.mean(axis=0) * np.outer(kept, kept), spread)
            slope, cross = slope.mean(axis=0) * kept, cross * kept[:, None]
            by_integrator.append(SubjectModes(x.mean(axis=0), slope, precision, cross, np.zeros(0)))
        return self._modes(by_integrator, draws[:, : density.n_free].mean(axis=0))

    @cached_property
    def _doubtful(self) -> list[Truncation]:
        """The tests of covariance matrices that fail somewhere. Most cannot, as one of the form L @ L.T cannot."""
        subjects, rng, found = self.joint.subjects, np.random.default_rng(0), []
        density = Density(self.joint, self._modes([None] * len(self._integrators), self._centre), [], [], [])
        for truncation in subjects.covariances:
            kept = np.ones(subjects.n, bool)
            for reach in np.geomspace(0.1, 5, 100):
                x = rng.standard_normal(density.size)
                x[: density.n_free] = self._centre + reach * self._unit * x[: density.n_free]
                if np.isfinite((vector := density.vector(x)).sum()):
                    truncation.apply(vector, kept)
            if not kept.all():
                found.append(truncation)
        return found

    def _start(self, density: Density, rng: np.random.Generator) -> np.ndarray:
        theta, eta = self.joint.start(rng)
        u, partial = self.joint.coordinates.of(theta), self.joint.coordinates.partial
        u = self._centre + self._centring.spread(u - self._centre) if self._centring.active else u
        for attempt in range(200):
            u[partial] = rng.normal(0, 0.1 + 0.01 * attempt, len(partial))
            beside = np.append(u, 0.5 * rng.standard_normal(density.size - len(u)))
            for x in (beside, density.point(u, eta)) if np.isfinite(density.vector(beside).sum()) else ():
                if np.isfinite(density(x)[0]):
                    return x
        raise EstimationError(
            f"Model {self.joint.likelihood.name!r} has no start at which the posterior has a gradient. Give other "
            "starts."
        )

    @np.errstate(all="ignore")
    def seconds(self) -> float:
        """That one gradient takes. This also compiles the kernels."""
        density = Density(self.joint, self._first_modes, self._stability, *self._likelihood_parts)
        x, began = self._start(density, np.random.default_rng(0)), time.perf_counter()
        for _ in range(3):
            density(x)
        return (time.perf_counter() - began) / 3

    @np.errstate(all="ignore")
    def chain(
        self,
        rng: np.random.Generator,
        draws: int,
        warmup: int,
        accept: float,
        tick: Callable[[], None],
        careful: bool = False,
    ) -> Chain:
        """If `careful`, every covariance matrix is tested at every step."""
        subjects, population = self.joint.subjects, self._population
        truncations = [*self._stability, *(subjects.covariances if careful else self._doubtful)]
        density = Density(self.joint, self._first_modes, truncations, *self._likelihood_parts)
        x, scale = self._start(density, rng), np.ones(density.size)
        scale[: density.n_free] = self._unit / np.sqrt(self.joint.likelihood.n_rows if self._data else 1.0)
        pilot = int(_PILOT * warmup) if self._integrators and warmup >= 50 else 0
        if pilot:
            kept = pilot // 3
            path, _ = _run(
                density, x, scale, rng, tick, self._centring, tune=pilot - kept, draws=kept, maxdepth=_PILOT_DEPTH
            )
            u, eta = path[-1, : density.n_free], density.draw(path[-1], rng)[1]
            modes = self._averaged_modes(density, path[:: max(len(path) // _AVERAGED, 1)], rng)
            better = Density(self.joint, modes, truncations, *self._likelihood_parts)
            moved = better.point(u, eta)
            density, x = (better, moved) if np.isfinite(better(moved)[0]) else (density, path[-1])
            spread = self._centring.undone(path[:, : density.n_free]).std(axis=0)
            scale[: density.n_free] = np.where(spread > 0, spread, scale[: density.n_free])
        options = {"tune": max(warmup - pilot, 1), "draws": draws, "maxdepth": MAX_DEPTH, "target_accept": accept}
        try:
            path, stats = _run(density, x, scale, rng, tick, self._centring, **options)
        except _Stopped as stopped:
            path, stats = stopped.args
            theta, eta = map(np.array, zip(*(density.draw(x, rng) for x in path), strict=True))
            raise Interrupted(Chain(theta, eta, stats)) from None
        theta, eta = map(np.array, zip(*(density.draw(x, rng) for x in path), strict=True))
        if len(truncations) < len(self._stability) + len(subjects.covariances) and not all(
            subjects.permitted(population.vector(*draw), stability=False).all() for draw in zip(theta, eta, strict=True)
        ):
            return self.chain(rng, draws, warmup, accept, tick, careful=True)
        return Chain(theta, eta, stats)

"""Draws from the prior as the sampler uses it: cut to stable dynamics and to proper covariance matrices."""

from collections.abc import Collection

import numpy as np

from pysem.bayes.gaussian import coordinate, read, written
from pysem.bayes.gibbs import Gibbs
from pysem.errors import SpecificationError
from pysem.likelihood.population import Link

_INDEPENDENT = 10  # times as many draws, where they are cheap
_REFRESH = 4  # steps between draws of the subjects


def _tied_to(sampler: Gibbs, positions: Collection[int]) -> list[int]:
    """The parameters whose joint prior is not a product, as far as they bear on these."""
    population, n_free = sampler.population, sampler.population.n_free
    groups = [{int(at) for at, i, _ in population.cor if i in block} for block in population.blocks]
    groups += [{at, *variances} for at, variances in sampler.priors.covariances.items()]
    for program in [own[0] for own in sampler.subjects.dynamics] + [own[0] for own in sampler.likelihood.covariances]:
        used = program.parameters
        effects = np.unique((used[used >= n_free] - n_free) % max(len(population.labels), 1))
        slopes, pairs = np.isin(population.beta[:, 1], effects), np.isin(population.cor[:, 1:], effects).all(axis=1)
        parts = used[used < n_free], population.median[effects], population.sd[effects]
        groups.append(set(np.concatenate([*parts, population.beta[slopes, 0], population.cor[pairs, 0]]).tolist()))
    tied: set[int] = set()
    for _ in groups:
        tied = tied.union(*(group for group in groups if group & {*positions, *tied}))
    return sorted(at for at in tied if at < n_free)


def _walk(
    sampler: Gibbs, positions: list[int], theta: np.ndarray, eta: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray:
    """Adaptive Metropolis from a posterior draw, with the subjects' standardised deviations z as further unknowns."""
    population, subjects, priors = sampler.population, sampler.subjects, sampler.priors
    coordinates = [coordinate(priors, at, Link(priors.scalar[at].lower, priors.scalar[at].upper)) for at in positions]

    def permitted(full: np.ndarray, z: np.ndarray) -> np.ndarray:
        spread = z @ np.linalg.cholesky(population.correlations(full)).T * full[population.sd]
        return sampler.likelihood.permitted(
            population.vector(full, population.means(full, subjects.predictors) + spread)
        )

    def log_prior(full: np.ndarray, u: np.ndarray) -> float:
        values = np.linalg.eigvalsh(population.correlations(full)) if len(population.cor) else np.ones(1)
        own = sum(c.log_prior(x) for c, x in zip(coordinates, u.tolist(), strict=True))
        return own + (priors.lkj - 1) * np.log(values).sum() if values[0] > 1e-12 else -np.inf

    full = population.full(theta)
    scaled = (eta - population.means(full, subjects.predictors)) / np.where(
        full[population.sd] > 0, full[population.sd], 1
    )
    z: np.ndarray = np.linalg.solve(np.linalg.cholesky(population.correlations(full)), scaled.T).T
    u = read(coordinates, full)
    warmup, density, scale = n // 2, log_prior(full, u), 1.0
    root, path = (
        np.diag(
            [0.02 * min(c.spread, priors.unit[c.position] if c.link.name == "identity" else 5) for c in coordinates]
        ),
        np.empty((warmup, len(u))),
    )
    out = np.empty((n, len(theta)))
    for step in range(warmup + n):
        if z.size and step % _REFRESH == 0:
            fresh = rng.standard_normal((len(z), z.shape[1]))
            z = np.where(permitted(full, fresh)[:, None], fresh, z)
        moved = u + scale * np.exp(0.5 * rng.standard_normal()) * (root @ rng.standard_normal(len(u)))
        trial = written(coordinates, full, moved)
        new = log_prior(trial, moved)
        if accepted := bool(-rng.standard_exponential() < new - density and permitted(trial, z).all()):
            full, u, density = trial, moved, new
        if step >= warmup:
            out[step - warmup] = full[: len(theta)]
            continue
        path[step], scale = u, scale * np.exp(0.03 * (accepted - 0.25))
        if step % 500 == 499 and step < warmup - 500:
            cov = np.atleast_2d(np.cov(path[step // 3 : step].T))
            root = np.linalg.cholesky(cov + np.diag(0.2 * np.diag(cov) + 1e-6 * np.diag(root @ root.T)))
    return out


@np.errstate(all="ignore")
def prior_draws(
    sampler: Gibbs, positions: Collection[int], theta: np.ndarray, eta: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray:
    """Parameter vectors in which the `positions` follow their prior, in order if a chain was needed."""
    priors, tied = sampler.priors, _tied_to(sampler, positions)
    for at in sorted({*positions, *tied} - {*priors.covariances}):
        if priors.scalar[at].quantiles(np.array([0.5])) is None:
            raise SpecificationError(
                f"A Bayes factor needs proper priors, but {priors.scalar[at]} is not one. Give it another Prior."
            )
    out = _walk(sampler, tied, theta, eta, n, rng) if tied else np.tile(theta, (_INDEPENDENT * n, 1))
    for at in sorted({*positions} - {*tied}):  # stratified
        out[:, at] = priors.scalar[at].quantiles((rng.permutation(len(out)) + 0.5) / len(out))
    return out

"""Draws from the prior as the sampler uses it: cut to stable dynamics and to proper covariance matrices."""

from collections.abc import Collection

import numpy as np

from pysem.algebra.correlations import sdcor2cov
from pysem.bayes.draws import Chains, Draws
from pysem.bayes.gibbs.gaussian import coordinate, read, written
from pysem.bayes.joint import Joint
from pysem.bayes.levels.joint import LevelJoint
from pysem.bayes.levels.prior_draws import level_prior_draws
from pysem.bayes.nuts.chains import run_nuts
from pysem.errors import SpecificationError
from pysem.spec.links import Link

_INDEPENDENT = 10  # times as many draws, where they are cheap
_LIKELY = 0.25  # the share of independent draws that must pass the cuts, or a chain is run
_REFRESH = 4  # steps between draws of the subjects


def _tied_to(joint: Joint, positions: Collection[int]) -> list[int]:
    """The parameters whose joint prior is not a product, as far as they bear on these."""
    population, n_free = joint.population, joint.population.n_free
    groups = [{int(position) for position, i, _ in population.cor if i in block} for block in population.blocks]
    groups += [{covariance, *variances} for covariance, variances in joint.priors.covariances.items()]
    for truncation in (*joint.subjects.dynamics, *joint.subjects.covariances):
        used = truncation.program.parameters
        effects = np.unique((used[used >= n_free] - n_free) % max(len(population.labels), 1))
        slopes, pairs = np.isin(population.beta[:, 1], effects), np.isin(population.cor[:, 1:], effects).all(axis=1)
        parts = used[used < n_free], population.median[effects], population.sd[effects]
        groups.append(set(np.concatenate([*parts, population.beta[slopes, 0], population.cor[pairs, 0]]).tolist()))
    tied: set[int] = set()
    for _ in groups:
        tied = tied.union(*(group for group in groups if group & {*positions, *tied}))
    return sorted(position for position in tied if position < n_free)


def _walk(
    joint: Joint, positions: list[int], theta: np.ndarray, eta: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray:
    """Adaptive Metropolis from a posterior draw, with the subjects' standardised deviations z as further unknowns."""
    population, subjects, priors = joint.population, joint.subjects, joint.priors
    coordinates = [coordinate(priors, i, Link(priors.scalar[i].lower, priors.scalar[i].upper)) for i in positions]

    def permitted(full: np.ndarray, z: np.ndarray) -> np.ndarray:
        spread = z @ np.linalg.cholesky(population.correlations(full)).T * full[population.sd]
        return subjects.permitted(population.vector(full, population.means(full, subjects.predictors) + spread))

    def log_prior(full: np.ndarray, u: np.ndarray) -> float:
        values = np.linalg.eigvalsh(population.correlations(full)) if len(population.cor) else np.ones(1)
        scalar = sum(c.log_prior(x) for c, x in zip(coordinates, u.tolist(), strict=True))
        return scalar + (priors.lkj - 1) * np.log(values).sum() if values[0] > 1e-12 else -np.inf

    full = population.full(theta)
    sds = full[population.sd]
    scaled = (eta - population.means(full, subjects.predictors)) / np.where(sds > 0, sds, 1)
    z: np.ndarray = np.linalg.solve(np.linalg.cholesky(population.correlations(full)), scaled.T).T
    u = read(coordinates, full)
    warmup, density, scale = n // 2, log_prior(full, u), 1.0
    sizes = [min(c.spread, priors.unit[c.position] if c.link.name == "identity" else 5) for c in coordinates]
    root, path = np.diag([0.02 * size for size in sizes]), np.empty((warmup, len(u)))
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


def _uncut(joint: Joint, positions: Collection[int], theta: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Copies of `theta` in which the `positions` are drawn independently, and stratified."""
    priors, population, out = joint.priors, joint.population, np.tile(theta, (n, 1))
    for position in sorted({*positions} - {*priors.covariances, *population.cor[:, 0]}):
        out[:, position] = priors.scalar[position].quantiles((rng.permutation(n) + rng.uniform(0.01, 0.99, n)) / n)
    for position in sorted({*positions} & {*priors.covariances}):
        variances = out[:, priors.covariances[position]]
        out[:, position] = rng.uniform(-1, 1, n) * priors.fixed_scales[position] * np.sqrt(variances.prod(axis=1))
    for block in population.blocks:
        cors, i, j = (population.cor - [0, block[0], block[0]])[np.isin(population.cor[:, 1], block)].T
        if len(cors) and cors[0] in positions:  # partial correlations are independent under LKJ
            cells, shape = np.tile(np.eye(len(block)), (n, 1, 1)), priors.lkj + (len(block) - 2 - i) / 2
            cells[:, j, i] = 2 * rng.beta(shape, shape, (n, len(cors))) - 1
            out[:, cors] = sdcor2cov(cells)[:, j, i]
    return out


def _by_rejection(
    joint: Joint, positions: list[int], theta: np.ndarray, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray] | None:
    """Independent draws of the parameters and the effects; None if the cuts leave too few, or a chain is needed."""
    population, subjects, kept, tried = joint.population, joint.subjects, list[tuple[np.ndarray, np.ndarray]](), 0
    cors = population.cor[:, 0]
    if not all(i < len(theta) and joint.priors.scalar[i].distribution.kind == "lkj" for i in cors):
        return None
    lower, upper = np.array([(prior.lower, prior.upper) for prior in joint.priors.scalar]).T
    while len(kept) < n:
        for drawn in _uncut(joint, positions, theta, max(n - len(kept), 200), rng):
            if ((drawn > lower) & (drawn < upper)).all():
                eta = subjects.uncut(population.full(drawn), rng)
                if subjects.permitted(population.vector(drawn, eta)).all():
                    kept.append((drawn, eta))
            if (tried := tried + 1) >= 200 and len(kept) < _LIKELY * tried:
                return None
    thetas, etas = zip(*kept[:n], strict=True)
    return np.array(thetas), np.array(etas)


def _need_proper(joint: Joint, positions: Collection[int], what: str) -> None:
    for position in sorted({*positions} - {*joint.priors.covariances}):
        if (prior := joint.priors.scalar[position]).quantiles(np.array([0.5])) is None:
            raise SpecificationError(f"{what} needs proper priors, but {prior} is not one. Give it another Prior.")


@np.errstate(all="ignore")
def prior_draws(
    joint: Joint | LevelJoint,
    positions: Collection[int],
    theta: np.ndarray,
    eta: np.ndarray,
    n: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Parameter vectors in which the `positions` follow their prior, in order if a chain was needed."""
    if isinstance(joint, LevelJoint):
        return level_prior_draws(joint, n, rng)
    tied = list(range(len(theta))) if joint.priors.joint else _tied_to(joint, positions)
    _need_proper(joint, {*positions, *tied}, "A Bayes factor")
    if joint.priors.joint:
        return sample_prior(joint, n, rng).theta.reshape(-1, len(theta))
    if not tied:
        return _uncut(joint, positions, theta, _INDEPENDENT * n, rng)
    found = _by_rejection(joint, tied, theta, n, rng)
    out, others = _walk(joint, tied, theta, eta, n, rng) if found is None else found[0], sorted({*positions} - {*tied})
    out[:, others] = _uncut(joint, others, theta, n, rng)[:, others]
    return out


@np.errstate(all="ignore")
def sample_prior(joint: Joint | LevelJoint, n: int, rng: np.random.Generator) -> Draws:
    """Of every parameter and effect: independent draws where the cuts allow, else a chain."""
    if isinstance(joint, LevelJoint):
        thetas = level_prior_draws(joint, n, rng)
        etas = np.array([joint.subjects.uncut(theta, rng) for theta in thetas])
        return Draws(method="prior", theta=thetas[None], eta=etas[None], warmup=0, planned=(1, n))
    population, subjects, everything = joint.population, joint.subjects, list(range(joint.population.n_free))
    _need_proper(joint, everything, "Sampling the prior")
    if joint.priors.joint:
        return run_nuts(joint, Chains(2, (n + 1) // 2, 500, rng, None, False), 0.9, data=False)
    if (found := _by_rejection(joint, everything, joint.centre, n, rng)) is not None:
        return Draws(method="prior", theta=found[0][None], eta=found[1][None], warmup=0, planned=(1, n))
    thetas = prior_draws(joint, everything, *joint.start(rng), _INDEPENDENT * n, rng)[::_INDEPENDENT]
    etas = np.array([subjects.draw(population.full(theta), rng, subjects.permitted) for theta in thetas])
    return Draws(method="prior", theta=thetas[None], eta=etas[None], warmup=_INDEPENDENT * n // 2, planned=(1, n))

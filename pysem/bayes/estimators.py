"""The Bayesian estimators: which models each takes, and which sampler suits a model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pysem.bayes.draws import Chains, Draws
from pysem.bayes.gibbs.chains import run_gibbs
from pysem.bayes.gibbs.sampler import Gibbs
from pysem.bayes.inla.latent import nonlinear_effects
from pysem.bayes.inla.run import run_inla
from pysem.bayes.joint import Joint
from pysem.bayes.levels.chains import run_levels
from pysem.bayes.levels.density import LevelDensity
from pysem.bayes.levels.joint import LevelJoint
from pysem.bayes.levels.plain import PlainDensity
from pysem.bayes.nuts.chains import run_nuts
from pysem.bayes.nuts.sampler import available
from pysem.bayes.prior_draws import sample_prior
from pysem.errors import listing
from pysem.multilevel.subjects import linear_effects
from pysem.protocols import Estimator, LinearGaussian


@dataclass(eq=False)
class _Bayesian(Estimator[Draws]):
    joint: Any  # a Joint or, where a subclass says so, a LevelJoint

    def objection(self) -> str | None:
        likelihood = self.joint.likelihood
        if likelihood.structure.constraints:
            return (
                f"Model {likelihood.name!r} has a Constraint, which cannot be sampled. Write an equality as a shared "
                "label or an expression, and an inequality as a bound; or test it with Posterior.bayes_factor()."
            )
        return None if likelihood.table.names else f"Model {likelihood.name!r} has no free parameter to sample."


@dataclass(eq=False)
class PriorSampler(_Bayesian):
    draws: int
    rng: np.random.Generator

    def _run(self) -> Draws:
        return sample_prior(self.joint.check(), self.draws, self.rng)


@dataclass(eq=False)
class NutsSampler(_Bayesian):
    chains: Chains
    target_accept: float

    def objection(self) -> str | None:
        likelihood = self.joint.likelihood
        if likelihood.approximate and (term := next((term for term in likelihood.terms if term.dependent), None)):
            return f"Model {likelihood.name!r} is over {term.nature}, with columns that are not Gaussian. Use inla()."
        return super().objection()

    def _run(self) -> Draws:
        return run_nuts(self.joint.check(), self.chains, self.target_accept)


@dataclass(eq=False)
class GibbsSampler(_Bayesian):
    chains: Chains

    def objection(self) -> str | None:
        likelihood = self.joint.likelihood
        if likelihood.approximate:
            return f"Gibbs sampling needs Gaussian columns, unlike those of {likelihood.name!r}. Use sample()."
        if objection := super().objection():
            return objection
        if term := next((term for term in likelihood.terms if term.dependent), None):
            return f'Model {likelihood.name!r} is over {term.nature}. Use inla(), or sample("nuts").'
        if priors := self.joint.priors.joint:
            return f'Gibbs sampling cannot take the joint Prior on {priors[0][0].target!r}. Use sample("nuts").'
        return None

    @cached_property
    def sweeps(self) -> Gibbs:
        return Gibbs(self.joint.check())

    def _run(self) -> Draws:
        return run_gibbs(self.sweeps, self.chains)


@dataclass(eq=False)
class LevelSampler(NutsSampler):
    joint: LevelJoint

    def _run(self) -> Draws:
        return run_levels(LevelDensity(joint := self.joint.check(), joint.mode()), self.chains, self.target_accept)


class AugmentedSampler(NutsSampler):
    """For columns that are not Gaussian, with no random effects."""

    def objection(self) -> str | None:
        if priors := self.joint.priors.joint:
            return f"With families, sample() cannot take the joint Prior on {priors[0][0].target!r}."
        return super().objection()

    def _run(self) -> Draws:
        return run_levels(PlainDensity(self.joint.check()), self.chains, self.target_accept)


def suits_levels(joint: Joint) -> bool:
    """Whether plain random effects are better sampled as levels: some are not linear, and no subject is cut."""
    population, likelihood = joint.population, joint.likelihood
    priors = [prior for scope in likelihood.structure.scopes.values() for prior in scope.tree.priors.values()]
    if likelihood.approximate:
        return bool(population.labels)
    if population.stationary is not False or any(prior.joint for prior in priors):
        return False
    return len(linear_effects(joint.subjects)) < len(population.labels)


class Inla(_Bayesian):
    def objection(self) -> str | None:
        if objection := super().objection():
            return objection
        joint, likelihood = self.joint, self.joint.likelihood
        if likelihood.structure.levelled:
            return (
                f"Model {likelihood.name!r} has a between level, a `by` or a fixed median, which inla() does not take. "
                "Use fit() or sample()."
            )
        if term := next((term for term in likelihood.terms if not isinstance(term, LinearGaussian)), None):
            return f"Model {likelihood.name!r} has {term.nature}, which is no latent Gaussian model. Use sample()."
        if likelihood.cut:
            return (
                f"inla() needs each column's own noise, but {likelihood.cut[0]!r} is cut from its normal "
                'variable. Use sample(), or give it the family "ordinal".'
            )
        if joint.priors.joint:
            return f'inla() takes no joint prior, such as {joint.priors.joint[0][0]!r}. Use sample("nuts").'
        if others := nonlinear_effects(joint):
            return (
                "inla() takes random effects that enter the means linearly and have no bounds, unlike "
                f"{listing(others)}. Use fit() or sample()."
            )
        return None

    def _run(self) -> Draws:
        return run_inla(self.joint)


def choose(gibbs: GibbsSampler, nuts: NutsSampler) -> tuple[Estimator[Draws], str]:
    """The one that suits the model, and a sentence that says so."""
    nuts.check()
    if gibbs.objection():
        needy = next((term.nature for term in nuts.joint.likelihood.terms if term.dependent), "joint priors")
        return nuts, f"sampling by NUTS, which {needy} need."
    if gibbs.sweeps.conjugate:
        return gibbs, "sampling by Gibbs, as every parameter has a conditional of known form."
    if available():
        return nuts, "sampling by NUTS, as some parameters have no conditional of known form."
    return gibbs, 'sampling by Gibbs. NUTS would suit this model better: pip install "pysem-mx[bayes]".'

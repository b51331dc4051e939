"""The posterior of a mixture, with its labels summed out; and the draws with their components in one order."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from pysem.bayes.draws import Chains, Draws
from pysem.bayes.estimators import NutsSampler
from pysem.bayes.joint import Joint, Portable
from pysem.bayes.priors.coordinates import Coordinates, Square
from pysem.bayes.priors.defaults import Priors, rounded
from pysem.bayes.priors.scalar import ScalarPrior
from pysem.bayes.priors.units import Units
from pysem.errors import SpecificationError, quietly, warn
from pysem.estimation.multistart import StartOptions
from pysem.laplace.solver import QUADRATURES
from pysem.mixture.components import WrappedModel, structure_of, terms_of
from pysem.mixture.membership import shares_of
from pysem.mixture.search.fitting import fit_mixture
from pysem.mixture.search.limits import Limits
from pysem.objectives.ml import Likelihood
from pysem.spec.tree import Tree

Array = np.ndarray
_LOG_ODDS = 0.2  # the sd of a log odds' default prior, as a share of its limit: 3 for a logit
_SWITCHING = 0.05  # the share of draws with other labels than their chain's, from which there is a warning


class MixturePriors(Priors):
    """Every component has the priors that its model would have alone, so that the defaults favour no labelling."""

    def __init__(self, joint: "MixtureJoint") -> None:
        self._joint, self._limits = joint, Limits(joint.likelihood)
        self._sources = {
            int(position): (model, j)
            for model in joint.alone
            for j, position in enumerate(model.index)
            if position >= 0
        }
        super().__init__(joint.likelihood, joint.starts, joint.subjects)
        for model, own in joint.alone.items():
            if own.priors.joint or own.priors.lkj != 1:
                raise structure_of(joint.likelihood).refusal(
                    "a joint or an LKJ prior on the parameters of its components"
                )
            for j, variances in own.priors.covariances.items():
                if (positions := model.index[[j, *variances]]).min() >= 0 and self.scalar[
                    positions[0]
                ].distribution.kind == "flat":
                    self.covariances[int(positions[0])] = positions[1:].tolist()
                    self.fixed_scales[int(positions[0])] = own.priors.fixed_scales[j]
        for variance in (position for variances in self.covariances.values() for position in variances):
            self.scalar[variance].tilt -= 0.5

    @cached_property
    def units(self) -> Units:
        found, guesses = np.zeros((4, len(self.table.names))), terms_of(self._likelihood)[0].guesses
        for position, name in enumerate(self.table.names):
            if position in self._sources:
                model, j = self._sources[position]
                found[:, position] = np.array(self._joint.alone[model].priors.units)[:, j]
            else:
                value, unit = guesses.get(name, (0.1, 0.5))
                found[:, position] = value, value, 2 * unit, 2 * unit
        return Units(*found)

    def _default(self, position: int) -> ScalarPrior:
        limits, name, structure = (
            self._limits,
            self.table.names[position],
            structure_of(self._likelihood),
        )
        model, j = self._sources.get(position, (None, 0))
        own = None if model is None else self._joint.alone[model].priors
        if name in structure.added:
            guess = terms_of(self._likelihood)[0].guesses[name]
            return self._stated(position, "normal", round(limits.centre[position], 1), rounded(6 * guess.unit))
        if own is None or model is None:
            return super()._default(position)
        forms = model.structure.forms
        is_plain = not any(
            form.columns() or any(d.link == "log" for d in form.distributions.values()) for form in forms
        )
        if own.scalar[j].default and np.isfinite(limits.reach[position]) and is_plain:
            return self._stated(position, "normal", 0, rounded(_LOG_ODDS * limits.reach[position]))
        between = [own.table.names[i] for i in own.covariances.get(j, ())]
        if between and (
            (name in own.table.free and set(between) & set(structure.varying))
            or model.index[own.covariances[j]].min() < 0
        ):
            return self._stated(position, "normal", 0, rounded(2.5 * own.unit[j]))  # it is no one correlation
        prior = copy.copy(own.scalar[j])
        prior.target, prior.tilt = prior.target.replace(own.table.names[j], name), 0.0
        prior.lower, prior.upper = (
            max(prior.lower, self.table.lower[position]),
            min(prior.upper, self.table.upper[position]),
        )
        return prior


class MixtureCoordinates(Coordinates):
    def __init__(self, joint: "MixtureJoint") -> None:
        self._alone = joint.alone
        super().__init__(joint.likelihood.structure, joint.priors)

    def _covariance_matrices(self) -> Iterator[Square]:
        """Those of every component, and the correlations of any random effects within it."""
        found: list[Square] = []
        for model, own in self._alone.items():
            cells = [int(i) if i >= 0 else float(x) for i, x in zip(model.index, model.fixed, strict=True)]
            full = own.population.full(np.zeros(len(cells))).tolist()
            for block in (*own.coordinates.matrices, *own.population.correlation_cells()):
                moved = [[(cells + full[len(cells) :])[x] if isinstance(x, int) else x for x in row] for row in block]
                found += [] if moved in found else [moved]
        return iter(found)


class MixtureJoint(Joint):
    """Its chains start around the best optimum, which is its `fitted` estimate."""

    def __init__(self, likelihood: Likelihood, known: Portable | None = None) -> None:
        super().__init__(likelihood.approximated(likelihood.first_method), known)

    @cached_property
    def alone(self) -> dict[WrappedModel, Joint]:
        """Each component's model, as if it had all the data."""
        terms, joints = terms_of(self.likelihood), dict[Any, Joint]()
        for j, model in enumerate(terms[0].models):
            if model.structure not in joints:
                joints[model.structure] = Joint(
                    Likelihood(model.structure, [t.inner[j] for t in terms], model.structure.table)
                )
        return {model: joints[model.structure] for model in terms[0].models}

    @cached_property
    @np.errstate(all="ignore")
    def priors(self) -> Priors:
        self.likelihood.check_columns()
        self.subjects.check()
        return MixturePriors(self)

    @cached_property
    def coordinates(self) -> Coordinates:
        return MixtureCoordinates(self)

    @cached_property
    def fitted(self) -> tuple[Tree, Any]:
        with quietly():
            return fit_mixture(self.likelihood, "ml", StartOptions(seed=np.random.default_rng(0)), None, 0, None, True)

    @cached_property
    def centre(self) -> Array:
        """The estimates, a little way back from any bound or limit."""
        if self._known is not None:
            return self._known.centre
        limits, theta = Limits(self.likelihood), self.fitted[1].theta
        far = np.abs(theta - limits.centre) > 0.9 * limits.reach
        theta = np.where(far, limits.centre + 0.4 * (theta - limits.centre), theta)
        theta = limits.ordered(self.likelihood.table.inside(theta), 0.5 * np.arange(len(theta)))
        candidates = (self.within_priors(x) for x in (theta, self.starts.stated))
        if (centre := next(filter(self._possible, candidates), None)) is None:
            raise self.no_start(theta, "a prior rules the estimates out")
        return centre


def _orders(structure: Any, theta: Array, centre: Array, spread: Array) -> Array:
    """(n_draw, k) for each draw, the order of its components that is nearest to the `centre`."""
    places = np.array(
        [[structure.table.position[model.names[label]] for label in structure.varying] for model in structure.models]
    )
    costs = (((theta[:, None, places] - centre[places][:, None]) / spread[places][:, None]) ** 2).sum(axis=3)
    return np.array([linear_sum_assignment(cost)[1] for cost in costs])


def relabelled(likelihood: Likelihood, draws: Draws, pivot: Array) -> Draws:
    """By nearness to the `pivot`, and then to the draws' own mean (Celeux 1998); with the largest share first."""
    structure = structure_of(likelihood)
    if not structure.is_exchangeable or structure.scopes[structure.tree.name].tree.priors.keys() - {"cor"}:
        return draws
    flat, plain = draws.theta.reshape(-1, draws.theta.shape[2]), np.arange(structure.k)
    theta, centre, spread, orders = flat, pivot, terms_of(likelihood)[0].sizes(pivot), np.zeros(0)
    for _ in range(10):
        before, orders = orders, _orders(structure, flat, centre, spread)
        if np.array_equal(before, orders):
            break
        theta = np.array(
            [
                x if (order == plain).all() else structure.permuted(x, order)
                for x, order in zip(flat, orders, strict=True)
            ]
        )
        centre, spread = theta.mean(axis=0), theta.std(axis=0).clip(1e-100)
    some = theta[:: -(-len(theta) // 100)]
    orders = orders[:, np.argsort(-np.mean([shares_of(likelihood, x) for x in some], axis=0), kind="stable")]
    theta = np.array([structure.permuted(x, order) for x, order in zip(flat, orders, strict=True)])
    eta = draws.eta.reshape(len(flat), *draws.eta.shape[2:])
    if structure.population.labels:
        eta = np.array([x[:, structure.effect_order(order)] for x, order in zip(eta, orders, strict=True)])
    by_chain = orders.reshape(*draws.theta.shape[:2], -1)
    switched = 1 - np.mean([np.unique(chain, axis=0, return_counts=True)[1].max() / len(chain) for chain in by_chain])
    if switched > _SWITCHING:
        warn(
            f"The {structure.part.name} swapped their labels in {switched:.0%} of the draws. That has been undone, "
            "but it shows that they overlap, and makes them look more distinct than they are."
        )
    return replace(draws, theta=theta.reshape(draws.theta.shape), eta=eta.reshape(draws.eta.shape), states=None)


def sample_mixture(joint: MixtureJoint, method: str, options: Chains, accept: float) -> tuple[Tree, Draws]:
    """By NUTS, on the likelihood that a fit has checked. The tree records its fineness."""
    likelihood = joint.likelihood
    if method not in ("auto", "nuts"):
        raise SpecificationError(
            f"Model {likelihood.name!r} has {likelihood.terms[0].nature}, which only NUTS samples. Use sample()."
        )
    if likelihood.approximate and likelihood.method not in QUADRATURES:
        raise structure_of(likelihood).refusal(
            "series whose columns are not Gaussian", " That holds for sample(); use fit()."
        )
    NutsSampler(joint, options, accept).check()
    tree, estimate = joint.fitted
    if estimate.method != likelihood.method or any("not accurate" in text for text in [estimate.failure or ""]):
        warn(
            f"The likelihood of model {likelihood.name!r} is an approximation that its check in fit() did not confirm."
        )
    checked = MixtureJoint(Likelihood.of(tree), joint.portable())
    return tree, relabelled(checked.likelihood, NutsSampler(checked, options, accept).run(), joint.centre)

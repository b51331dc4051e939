"""The Model: an immutable bag of named parts. Every method delegates."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from autograd.tracer import isbox

from pysem import models  # noqa: F401  this registers the kinds of model
from pysem.bayes.draws import Chains, Draws
from pysem.bayes.estimators import GibbsSampler, Inla, LevelSampler, NutsSampler, PriorSampler, choose, suits_levels
from pysem.bayes.joint import Joint
from pysem.bayes.levels.joint import LevelJoint
from pysem.bayes.posterior.signs import aligned
from pysem.data.disorder import packed_dates
from pysem.errors import PysemError, SpecificationError, listing, quietly, suggest, warn
from pysem.estimation.estimators import chosen, estimate
from pysem.estimation.first_state import with_linear_slopes
from pysem.estimation.identification import unidentified
from pysem.estimation.levels.design import check_design
from pysem.estimation.levels.search import LevelSearch
from pysem.estimation.levels.starts import start_without_data
from pysem.estimation.marginal.starts import PopulationStarts
from pysem.estimation.multistart import StartOptions
from pysem.estimation.screening import screen
from pysem.estimation.starts import Starts
from pysem.multilevel.quadrature import N_LEVELS
from pysem.objectives.levels import LevelledLikelihood, by_matching
from pysem.objectives.marginal import MarginalLikelihood
from pysem.objectives.ml import Likelihood, ModelLikelihood
from pysem.posterior import Posterior
from pysem.prediction.design import starting_terms
from pysem.prediction.dynamics import Dynamics
from pysem.prediction.simulate import simulate
from pysem.protocols import Estimator, Screening
from pysem.report.outline import outline, outline_html
from pysem.report.parameters import parameter_table
from pysem.results import Fit
from pysem.runtime.arguments import count, generator
from pysem.runtime.keywords import knowing_lavaan
from pysem.runtime.progress import watched_fit
from pysem.runtime.workers import checked_jobs
from pysem.spec.parameters import with_fixed
from pysem.spec.parts import checked_level
from pysem.spec.scope import scopes_of
from pysem.spec.tree import Tree, with_parts, without_parts
from pysem.storage.saving import fingerprint, save
from pysem.structure import Structure
from pysem.syntax.outline import Defaults
from pysem.syntax.paths import path_parts
from pysem.syntax.text import text_tree

_SAMPLERS = ("auto", "gibbs", "nuts", "levels")


def _unwrapped(parts: Iterable[Any]) -> Iterator[Any]:
    for part in parts:
        if isinstance(part, list | tuple):
            yield from _unwrapped(part)
        else:
            yield part._tree if isinstance(part, Model) else part


def _checked_name(name: Any) -> str:
    if not isinstance(name, str) or not name:
        raise SpecificationError(f'The first argument of a Model is its name, as text such as "lag1", not {name!r}.')
    return name


class Model:
    """Matrices, algebras, parameters and constraints, with an expectation and data.

    Parts may be other models: the groups, whose -2LL add up. The model as a whole is checked when it is first used,
    so it may be built up in steps.
    """

    _tree: Tree

    def __init__(self, name: str, *parts: Any) -> None:
        object.__setattr__(self, "_tree", with_parts(Tree(_checked_name(name)), _unwrapped(parts)))

    @staticmethod
    def _of(tree: Tree, fingerprint: str | None = None) -> "Model":
        """`fingerprint` is that of data which were saved apart."""
        model = object.__new__(Model)
        object.__setattr__(model, "_tree", tree)
        if fingerprint is not None:
            object.__setattr__(model, "_fingerprint", fingerprint)
        return model

    @staticmethod
    @knowing_lavaan
    def from_syntax(
        text: str,
        data: Any = None,
        *,
        subject: str | None = None,
        time: str | None = None,
        step: Any = None,
        group: str | None = None,
        group_equal: Sequence[str] = (),
        group_partial: Sequence[str] = (),
        std_lv: bool = False,
        growth: bool = False,
        inputs: Sequence[str] = (),
        families: Mapping[str, Any] | None = None,
        random: Any = (),
        name: str = "model",
        initial: str | None = None,
        defaults: str = "sem",
        orthogonal: bool = False,
        fixed_x: bool = False,
        rotation: str = "geomin",
    ) -> "Model":
        """A model from text as in lavaan, with the defaults of its sem(missing="ml", fixed.x=FALSE).

        `y ~ lag(x)` makes it a time series in discrete time, and `d(y) ~ x` one in continuous time.

        data: a Data, a DataFrame or a file; or a mapping from groups' names to those. `subject`, `time` and `step` are
            as in Data.
        group, group_equal, group_partial, std_lv: as lavaan's options. `growth` gives the defaults of its growth().
        inputs: predictors to condition on, which are then not modelled, and must not be missing.
        families: as in StateSpace.
        random: the parameters that vary over subjects, as labels, as paths such as "y ~ 1", or as "means", "lags",
            "variances" or "all"; or RandomEffects of those, one for each `by`.
        initial: for a time series, "stationary" or "diffuse", as in StateSpace.
        """
        options = {"subject": subject, "time": time, "step": step, "families": families, "random": random}
        options |= {"group": group, "group_equal": group_equal, "group_partial": group_partial, "inputs": inputs}
        options |= {"initial": initial, "fixed_x": bool(fixed_x)}
        chosen = Defaults.named(defaults, bool(std_lv), bool(growth), bool(orthogonal), rotation)
        return Model._of(text_tree(_checked_name(name), text, data, chosen, **options))

    @staticmethod
    def from_paths(name: str, *parts: Any, observed: Sequence[str], latent: Sequence[str] = ()) -> "Model":
        """A RAM model from Paths, and any other parts. As in OpenMx, it has only the paths that are listed."""
        return Model(name, path_parts(list(_unwrapped(parts)), observed, latent))

    def __getstate__(self) -> dict[str, Any]:
        return {"_tree": self._tree}

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Model cannot be changed. update(), remove() and fix() give a new one.")

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self._tree)

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood.of(self._structure)

    @cached_property
    def _fingerprint(self) -> str:
        return fingerprint(self._likelihood)

    @cached_property
    def _starts(self) -> Starts:
        """From the data as far as there are any, since a model can be simulated without."""
        terms = self._likelihood.terms if "_likelihood" in vars(self) else starting_terms(self._structure)
        return Starts(self._structure.table, terms)

    @cached_property
    def _joint(self) -> Any:
        return self._level_joint if self._structure.levelled else Joint(self._likelihood)

    @cached_property
    def _level_joint(self) -> LevelJoint:
        self._structure.need_effects()
        return LevelJoint(self._likelihood)

    @cached_property
    def _objective(self) -> ModelLikelihood:
        """With any random effects integrated out."""
        if by_matching(self._likelihood):
            return LevelledLikelihood(self._likelihood)
        return MarginalLikelihood(self._likelihood) if self._structure.population.labels else self._likelihood

    def _vector(self, params: Any) -> np.ndarray:
        table = self._structure.table
        theta = table.vector({} if params is None else params, table.given)
        if not self._structure.levelled:
            return np.where(np.isnan(theta), self._starts.stated, theta) if np.isnan(theta).any() else theta
        stated = np.where(np.isnan(theta), self._level_start, theta) if np.isnan(theta).any() else theta
        return self._structure.in_levels.with_medians(stated, {} if params is None else dict(params))

    @cached_property
    def _level_start(self) -> np.ndarray:
        """From the data, if they can be fitted; a model that is only simulated from may have none, or only a design."""
        with contextlib.suppress(PysemError), quietly():
            search = LevelSearch(self._likelihood)
            if search.sketched is not None:
                return self._structure.in_levels.complete(search.sketched.start(True))
        return start_without_data(self._structure, self._starts.stated)

    @property
    def name(self) -> str:
        """The model's name."""
        return self._tree.name

    def __getitem__(self, name: str) -> Any:
        """The matrix, algebra, parameter, constraint or group of this name."""
        tree = self._tree
        parts: dict[str, Any] = {**tree.groups, **tree.constraints, **tree.parameters, **tree.named}
        if name not in parts:
            raise SpecificationError(
                f"Model {self.name!r} has no part {name!r}.{suggest(name, parts)} It has: {listing(parts)}."
            )
        return Model._of(parts[name]) if isinstance(parts[name], Tree) else parts[name]

    __iter__ = None

    def update(self, *parts: Any, name: str | None = None) -> "Model":
        """A new model with these parts added. Each replaces the one of its name or role."""
        tree = with_parts(self._tree, _unwrapped(parts))
        return Model._of(tree if name is None else replace(tree, name=_checked_name(name)))

    def remove(self, *names: str) -> "Model":
        """A new model without the parts or groups of these names."""
        return Model._of(without_parts(self._tree, names))

    def fix(self, /, **values: float) -> "Model":
        """A new model with these parameters held at these values, in every group.

        For an unlabelled cell write fix(**{"C[2,0]": 1}).
        """
        if any(part._between for tree in self._tree.walk() for part in tree.effects):
            values = self._structure.in_levels.as_intercepts(values)
        return Model._of(with_fixed(self._tree, scopes_of(self._tree), values, lambda: self._structure.table.names))

    @property
    def start(self) -> pd.Series:
        """The starting values, by label. Those that were not given come from the data."""
        table = self._structure.table
        return pd.Series(self._vector(None), table.names, float, name="start").drop(table.held)

    def parameter_table(self) -> pd.DataFrame:
        """A row per label: its first cell, bounds, link and stated prior, and how it varies over subjects."""
        return parameter_table(self._structure)

    def minus2ll(self, params: Mapping[str, float] | pd.Series | None = None) -> float:
        """-2 log-likelihood at the start, with any `params` put in. Where there is none: inf, and a warning why."""
        likelihood = self._objective
        theta = self._vector(params)
        value = float(likelihood.minus2ll(theta))
        if not np.isfinite(value):
            warn(f"Model {self.name!r} has no likelihood at these values: {likelihood.why_infeasible(theta)}.")
            return np.inf
        for term in likelihood.terms:
            for doubt in (*packed_dates(term.rows), *term.doubts(theta)):
                warn(doubt)
        return value

    def objective(self) -> Callable[[Any], Any]:
        """-2LL as a function of a vector ordered as `start`, for autograd.grad and autograd.hessian.

        It is inf where there is no likelihood, and takes no notice of bounds and constraints.
        """
        likelihood = self._objective

        def objective(theta: Any) -> Any:
            theta = theta if isbox(theta) else np.asarray(theta, float)
            if theta.shape != (size := len(likelihood.table.names) - len(likelihood.table.held),):
                raise SpecificationError(
                    f"The objective takes a vector of {size} values, ordered as `start`, not "
                    f"one of shape {theta.shape}."
                )
            return likelihood.minus2ll(theta)

        return objective

    def unidentified(self) -> list[str]:
        """The parameters that these data could not determine, whatever their values. A check that needs no fit."""
        if by_matching(self._likelihood):
            return LevelSearch(self._likelihood).unidentified
        likelihood = self._objective
        starts = PopulationStarts(likelihood) if isinstance(likelihood, MarginalLikelihood) else self._starts
        return unidentified(likelihood, starts)

    @knowing_lavaan
    def fit(
        self,
        *,
        starts: int = 1,
        seed: Any = 0,
        n_jobs: int = 1,
        quadrature: int | None = None,
        importance: int = 0,
        progress: bool = True,
        estimator: str | None = None,
    ) -> Fit:
        """Fit by maximum likelihood. Anything doubtful about the result is warned of, and is in its summary.

        A fit that fails is restarted by itself. With `starts` above 1, that many are tried in any case, to look for
        other optima (see `Fit.optima`). `seed` is for the random starts, and `n_jobs` workers share them.

        Random effects are integrated out. `quadrature`, from 0 to 4, sets how finely; by default a check decides.

        Columns that are not Gaussian get the Laplace approximation, which is checked. With `importance` draws, such as
        1000, it is corrected by importance sampling.

        After five seconds it shows its progress, or in a log says once that it is at work, unless `progress` is False.
        """
        n_starts, rng, draws = count(starts, "starts"), generator(seed), count(importance, "importance", least=0)
        if quadrature is not None and count(quadrature, "quadrature", least=0) > N_LEVELS - 2:
            raise SpecificationError(f"`quadrature` must be from 0 to {N_LEVELS - 2}, not {quadrature!r}.")
        options = StartOptions(n_starts, rng, checked_jobs(n_jobs))

        with watched_fit(self.name, progress):
            name, early = chosen(self._likelihood, estimator), self._screened(refuse=True)
            tree, result = estimate(self._likelihood, name, options, quadrature, draws, not early.of_values)
        if result.failure is not None:
            warn(f"Model {self.name!r} did not converge: {result.failure}.")
        for caution in result.cautions:
            warn(caution)
        model = self if tree is self._tree else Model._of(tree)
        return Fit(
            model, replace(result, cautions=(*dict.fromkeys(early.of_order + early.of_values), *result.cautions))
        )

    def _screened(self, refuse: bool = False) -> Screening:
        """Warn of data that would mislead, before any long work."""
        structure = self._structure
        estimated_start = structure.population.stationary is False and any(
            name.startswith("first_") for name in structure.table.names
        )
        if structure.levelled or estimated_start or any(getattr(form, "run_in", False) for form in structure.forms):
            check_design(self._likelihood)
        found = screen(self._likelihood, refuse)
        for caution in dict.fromkeys(found.of_order + found.of_values):
            warn(caution)
        return found

    def sample(
        self,
        method: str = "auto",
        *,
        chains: int = 4,
        draws: int = 1000,
        warmup: int = 1000,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
        target_accept: float = 0.85,
        ess: int | None = None,
    ) -> Posterior:
        """Sample the posterior: `draws` from each chain, after `warmup` more. Poor convergence is warned of.

        method: "gibbs", "nuts", "levels", or "auto" for the one that suits the model, among those installed. "levels"
            takes turns between NUTS for the population and a step for each subject; its chains share the warm-up. A
            model with a between level or a `by` is always sampled so.
        ess: in place of `draws`, go on until every parameter has this many effective draws and an R-hat within 1.01.
        n_jobs: processes; by default one for each chain or core in a long run. A seed gives the same draws with any.
        target_accept: of NUTS. A higher one takes shorter steps, and has fewer divergences.
        Ctrl-C returns the draws so far.
        """
        if not isinstance(method, str) or method not in _SAMPLERS:
            raise SpecificationError(
                f"There is no sampling method {method!r}.{suggest(method, _SAMPLERS)} Use "
                f"{listing(map(repr, _SAMPLERS))}."
            )
        self._check_posterior()
        sizes = count(chains, "chains"), count(draws, "draws"), count(warmup, "warmup", least=0)
        accept = checked_level(target_accept, "target_accept")
        jobs, wanted = None if n_jobs is None else checked_jobs(n_jobs), None if ess is None else count(ess, "ess")
        options = Chains(*sizes, seed, jobs, progress, wanted)
        if self._structure.levelled or method == "levels" or (method == "auto" and suits_levels(self._joint)):
            (by_levels := LevelSampler(self._level_joint, options, accept)).check()
            self._screened(refuse=True)
            return self._posterior(by_levels.run())
        gibbs, nuts = GibbsSampler(self._joint, options), NutsSampler(self._joint, options, accept)
        sampler: Estimator[Draws] = gibbs if method == "gibbs" else nuts
        sampler.check()
        self._screened()
        if method == "auto":
            sampler, reason = choose(gibbs, nuts)
            if progress:
                print(f"pysem: {reason}", file=sys.stderr)
        return self._posterior(sampler.run())

    def inla(self) -> Posterior:
        """The posterior by integrated nested Laplace approximation: deterministic, and for columns of any family.

        The states, the coefficients that enter linearly under normal priors, and linear random effects form a latent
        field. The other parameters are integrated over numerically.
        """
        self._check_posterior()
        self._screened()
        tree = with_linear_slopes(self._likelihood)
        model = self if tree is None else Model._of(tree)
        return model._posterior(Inla(model._joint).run())

    def sample_prior(self, draws: int = 1000, *, seed: Any = None) -> Posterior:
        """Draws of the parameters, and of the data's subjects, from the prior. They are read as a posterior's are."""
        return self._posterior(PriorSampler(self._joint, count(draws, "draws"), generator(seed)).run())

    def _check_posterior(self) -> None:
        for data in (tree.data for tree in self._tree.walk() if tree.data is not None):
            if data.weights is not None or (data._moments is not None and data._moments.correlation):
                what = "a correlation matrix" if data.weights is None else "sampling weights"
                raise SpecificationError(
                    f"Model {self.name!r} has {what}, for which a posterior would have the wrong spread. Use fit(), "
                    "whose standard errors allow for that."
                )

    def _posterior(self, draws: Draws) -> Posterior:
        posterior = Posterior(self, aligned(self._structure, draws))
        for caution in posterior._sample.cautions:
            warn(caution)
        return posterior

    def simulate(
        self,
        n: int | None = None,
        *,
        subjects: Any = None,
        times: Any = None,
        seed: Any = None,
        inputs: Any = None,
        states: bool = False,
        keep_missing: bool = False,
        params: Mapping[str, float] | pd.Series | None = None,
    ) -> pd.DataFrame:
        """Data drawn at the starting values, or at `params`; by default shaped like the model's data.

        n: rows for each subject (in an SEM, for each group).
        subjects: how many, or their ids.
        times: one list for all subjects, a list for each, or a mapping by subject.
        inputs: the definition variables, as a mapping or a DataFrame, for each row or for each of a subject's rows.
        states: add the true states as columns, and any random effects, which are drawn from their population.
        keep_missing: leave missing the cells that are missing in the data.
        """
        return simulate(self._structure, self._vector(params), (n, subjects, times, inputs), seed, states, keep_missing)

    def dynamics(
        self,
        params: Mapping[str, float] | pd.Series | None = None,
        *,
        group: str | None = None,
        at: Mapping[str, float] | None = None,
    ) -> Dynamics:
        """As `Fit.dynamics`, at the starting values or at `params`."""
        return Dynamics(self._structure, self._vector(params), group, at)

    def save(self, path: Any, *, data: bool = True) -> None:
        """Write the model to a file, for `ps.load`; by default with its data."""
        save(path, self._tree, data)

    def __repr__(self) -> str:
        return outline(self._tree)

    def _repr_html_(self) -> str:
        return outline_html(self._tree)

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

from pysem import mixture, models  # noqa: F401  this registers the kinds of model
from pysem.bayes.draws import Chains, Draws
from pysem.bayes.estimators import (
    AugmentedSampler,
    GibbsSampler,
    Inla,
    LevelSampler,
    NutsSampler,
    PriorSampler,
    choose,
    suits_levels,
)
from pysem.bayes.joint import Joint, joint_of
from pysem.bayes.levels.joint import LevelJoint
from pysem.bayes.posterior.signs import aligned
from pysem.data.disorder import packed_dates
from pysem.errors import PysemError, SpecificationError, listing, quietly, suggest, warn
from pysem.estimation.estimators import chosen, estimate
from pysem.estimation.first_state import with_linear_slopes
from pysem.estimation.fitting import APPROXIMATIONS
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
from pysem.runtime.arguments import count, generator, one_of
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
    """A model: named matrices, algebras, parameters and constraints, with an expectation and data.

    To write one as in lavaan, use `Model.from_syntax`. A model cannot be changed: `update`, `remove` and `fix` return a
    new one, and `model["A"]` gives a part by its name. The model as a whole is checked when it is first used, so it may
    be built up in steps.

    Parameters
    ----------
    name : str
        The name of the model.
    *parts : parts or lists of parts
        The matrices, algebras, parameters, constraints, random effects and priors, the expectation and the `Data`.
        Other models among them are the groups, whose -2LL add up.

    Examples
    --------
    >>> cov = ps.Matrix("cov", "variance", lower=0)
    >>> model = ps.Model("one", cov, ps.Matrix("means", "mean"), ps.Normal(["x1"]), ps.Data(items))
    >>> model.fit().params.round(2).to_dict()
    {'variance': 0.2, 'mean': -0.04}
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
        ordered: Sequence[str] | bool = (),
        parameterization: str = "delta",
    ) -> "Model":
        """Build a model from text in lavaan's syntax.

        The defaults are those of lavaan's `sem(missing="ml", fixed.x=FALSE)`. A term such as `y ~ lag(x)` makes the
        model a time series in discrete time, and `d(y) ~ x` makes it one in continuous time.

        Parameters
        ----------
        text : str
            The model, with its statements on separate lines or between semicolons.
        data : Data, DataFrame, path or mapping, optional
            The data, or a mapping from each group's name to its data.
        subject : str, optional
            The column that tells subjects or clusters apart, as in `Data`.
        time : str, optional
            The column that orders a subject's rows, as in `Data`.
        step : number or str, optional
            The time between occasions, such as "1D", as in `Data`.
        group : str, optional
            The column whose values are the groups, in order of appearance.
        group_equal : list of str
            The kinds of parameter that are equal across groups, such as "loadings", as in lavaan's `group.equal`.
        group_partial : list of str
            The paths that stay free all the same, such as "f =~ x2", as in lavaan's `group.partial`.
        std_lv : bool
            Whether to scale each factor by a variance of 1 instead of by its first loading, as in lavaan's `std.lv`.
        growth : bool
            Whether to use the defaults of lavaan's `growth()`.
        inputs : list of str
            Predictors to condition on. They are then not modelled, and must not be missing.
        families : mapping, optional
            A `Family`, or its name, for each column that is not Gaussian, as in `StateSpace`.
        random : str, list or RandomEffects
            The parameters that vary over subjects: labels, paths such as "y ~ 1", or the words "means", "lags",
            "variances" and "all". It also takes `RandomEffects` of those, one for each `by`.
        name : str
            The name of the model.
        initial : str, optional
            How a time series starts: "stationary" or "diffuse", as in `StateSpace`.
        defaults : str
            The function of lavaan whose default paths are added: "sem", "cfa" or "growth". With "lavaan" none is added,
            but the means stay free unless the text has an intercept.
        orthogonal : bool
            Whether the factors are uncorrelated by default. It also makes a rotation orthogonal.
        fixed_x : bool
            Whether to condition on the observed predictors, as in lavaan's `fixed.x`. They must not be missing.
        rotation : str
            The rotation of an `efa()` block: "geomin", "oblimin", "quartimin" or "varimax".
        ordered : list of str or bool
            The columns that are ordinal or binary, or True for all that the model explains. Each is cut from a normal
            variable at its thresholds `y|t1`, `y|t2` and so on. An ordered pandas Categorical is one by itself.
        parameterization : str
            What sets the scale of those variables in an SEM: a total variance of 1 with "delta", or a residual variance
            of 1 with "theta". A time series, or a model with levels or families, always has "theta".

        Returns
        -------
        Model
            The model, which has not been fitted yet.

        Examples
        --------
        >>> model = ps.Model.from_syntax("x3 ~ x1 + x2", items)
        >>> model.fit().params[["x3~x1", "x3~x2"]].round(2).to_dict()
        {'x3~x1': 0.5, 'x3~x2': 0.66}
        >>> model = ps.Model.from_syntax("stress ~ phi*lag(stress)", days, random="means")
        >>> print(model.fit().params["phi"].round(2))
        0.39
        """
        options = {"subject": subject, "time": time, "step": step, "families": families, "random": random}
        options |= {"group": group, "group_equal": group_equal, "group_partial": group_partial, "inputs": inputs}
        options |= {"initial": initial, "fixed_x": bool(fixed_x), "ordered": ordered}
        options |= {"delta": one_of(parameterization, "parameterization", ("delta", "theta")) == "delta"}
        chosen = Defaults.named(defaults, bool(std_lv), bool(growth), bool(orthogonal), rotation)
        return Model._of(text_tree(_checked_name(name), text, data, chosen, **options))

    @staticmethod
    def from_paths(name: str, *parts: Any, observed: Sequence[str], latent: Sequence[str] = ()) -> "Model":
        """Build a RAM model from a list of paths. As in OpenMx, it has only the paths that are listed.

        Parameters
        ----------
        name : str
            The name of the model.
        *parts : parts or lists of parts
            Each `Path`, and any other parts, such as the `Data`.
        observed : list of str
            The observed variables, which are columns of the data.
        latent : list of str
            The latent variables.

        Returns
        -------
        Model
            The model, with the matrices of `RAM`.

        Examples
        --------
        >>> columns = ["x1", "x2"]
        >>> paths = [ps.Path("x1", "x2", labels="b"), ps.Path(columns, arrows=2), ps.Path("one", columns)]
        >>> model = ps.Model.from_paths("regression", paths, ps.Data(items), observed=columns)
        >>> print(model.fit().params["b"].round(2))
        1.01
        """
        return Model(name, path_parts(list(_unwrapped(parts)), observed, latent))

    def __getstate__(self) -> dict[str, Any]:
        return {"_tree": self._tree}

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Model cannot be changed. update(), remove() and fix() give a new one.")

    @cached_property
    def _structure(self) -> Structure:
        return Structure.of(self._tree)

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
        return self._level_joint if self._structure.levelled else joint_of(self._likelihood)

    @cached_property
    def _augmented_joint(self) -> Joint:
        """Its default priors and its start rest on an approximation that is likely to be right."""
        return Joint(self._likelihood.approximated(self._likelihood.first_method))

    @cached_property
    def _level_joint(self) -> LevelJoint:
        self._structure.need_effects()
        return LevelJoint(self._likelihood)

    @cached_property
    def _objective(self) -> ModelLikelihood:
        """With any random effects integrated out."""
        if by_matching(self._likelihood):
            return LevelledLikelihood(self._likelihood)
        if self._structure.population.labels:
            return MarginalLikelihood(self._likelihood)
        exact = self._likelihood.approximate and self._likelihood.n_integrated is not None
        return self._likelihood.approximated("quadrature") if exact else self._likelihood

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
        """Return a new model with parts added or replaced.

        Parameters
        ----------
        *parts : parts or lists of parts
            The parts to add. Each replaces the one that has its name or role, so a `Data` replaces the data.
        name : str, optional
            The name of the new model. By default it keeps the name.

        Returns
        -------
        Model
            The new model.

        Examples
        --------
        >>> equal = cfa.update(ps.Constraint("a == b"), name="equal")
        >>> equal.fit().params[["a", "b"]].round(2).to_dict()
        {'a': 1.35, 'b': 1.35}
        """
        tree = with_parts(self._tree, _unwrapped(parts))
        return Model._of(tree if name is None else replace(tree, name=_checked_name(name)))

    def remove(self, *names: str) -> "Model":
        """Return a new model without some of its parts or groups.

        Parameters
        ----------
        *names : str
            The names of the parts or groups to leave out.

        Returns
        -------
        Model
            The new model.

        Examples
        --------
        >>> list(ar.start.index)
        ['phi', 'stress~~stress', 'mu', 'sd_mu']
        >>> list(ar.remove("random_effects").start.index)
        ['phi', 'stress~~stress', 'mu']
        """
        return Model._of(without_parts(self._tree, names))

    def fix(self, /, **values: float) -> "Model":
        """Return a new model with some parameters held at given values, in every group.

        Parameters
        ----------
        **values : float
            The values, by label. For a name that Python does not allow, write `fix(**{"f=~x4": 1})`, or
            `fix(**{"C[2,0]": 1})` for an unlabelled cell.

        Returns
        -------
        Model
            The new model.

        Examples
        --------
        >>> fit.n_params, cfa.fix(a=1).fit().n_params
        (15, 14)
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
        """List the free parameters as they were specified.

        Returns
        -------
        DataFrame
            A row for each label, with its first cell, its bounds, its link and stated prior, and how it varies over
            subjects. The parameters that random effects add, such as `sd_mu`, have no rows of their own.

        Examples
        --------
        >>> ar.parameter_table()[["cell", "lower", "upper", "varies"]]
                                  cell  lower  upper  varies
        label
        phi                     A[0,0]   -inf    inf   False
        stress~~stress          Q[0,0]    0.0    inf   False
        mu              intercept[0,0]   -inf    inf    True
        """
        return parameter_table(self._structure)

    def minus2ll(self, params: Mapping[str, float] | pd.Series | None = None) -> float:
        """Compute -2 times the log-likelihood (-2LL) at the starting values, without fitting.

        Parameters
        ----------
        params : mapping or Series, optional
            Values by label, which take the place of the starting values.

        Returns
        -------
        float
            The -2LL. Where there is no likelihood it is inf, and a warning says why.

        Examples
        --------
        >>> round(cfa.minus2ll(fit.params), 1)
        934.1
        """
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
        """Return -2LL as a function of the parameters, for an optimiser or a sampler of your own.

        Returns
        -------
        callable
            A function of a vector that is ordered as `start`, which `autograd.grad` and `autograd.hessian` can
            differentiate. It is inf where there is no likelihood, and takes no notice of bounds and constraints.

        Examples
        --------
        >>> objective = cfa.objective()
        >>> round(float(objective(fit.params.to_numpy())), 1)
        934.1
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
        """Find the parameters that these data could not determine, whatever their values. This check needs no fit.

        Returns
        -------
        list of str
            Their labels. The list is empty if none is found.

        Examples
        --------
        >>> cfa.unidentified()
        []
        >>> ps.Model.from_syntax("f =~ x1 + x2", items).unidentified()
        ['f=~x2', 'x1~~x1', 'x2~~x2', 'f~~f']
        """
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
        approximation: str | None = None,
    ) -> Fit:
        """Estimate the parameters, by default by full-information maximum likelihood.

        A fit that fails is restarted by itself. Anything doubtful about the result is warned of, and is in its summary.
        Random effects are integrated out. Columns that are not Gaussian get the cheapest approximation that a better
        one confirms.

        Parameters
        ----------
        starts : int
            The number of starting points. Above 1, that many are tried in any case, to look for other optima, which
            `Fit.optima` lists. With `Classes` or `Regimes` there are many by default, and this can only add to them; 0
            then goes from the model's own start alone.
        seed : int or numpy.random.Generator
            The seed of the random starts.
        n_jobs : int
            The number of worker processes that share the starts.
        quadrature : int, optional
            How finely random effects are integrated out, from 0 to 4. By default a check decides.
        importance : int
            The number of draws, such as 1000, with which importance sampling corrects expectation propagation. A model
            that quadrature can fit needs none, and is fitted by that.
        progress : bool
            Whether to show the progress after five seconds. In a log, the fit says once that it is at work.
        estimator : str, optional
            One of lavaan's "ml", "mlr", "mlm", "gls", "uls", "wls", "dwls", "wlsmv" and "pml". The default is "wlsmv"
            for an SEM with `ordered` columns, and else "ml". The standard errors and tests follow it. With sampling
            weights "ml" becomes "mlr". A time series, or a model with random effects, takes only those two.
        approximation : str, optional
            For columns that are not Gaussian: "quadrature", which needs independent rows, "ep" for expectation
            propagation, or "laplace". Each is checked by a better one.

        Returns
        -------
        Fit
            The estimates, with all that follows from them. Print it for a summary.

        Examples
        --------
        >>> cfa.fit().params[["a", "b"]].round(2).to_dict()
        {'a': 1.27, 'b': 1.45}
        >>> cfa.fit(estimator="mlr").fit_indices()[["chi2", "chi2_scaled"]].round(2).to_dict()
        {'chi2': 7.4, 'chi2_scaled': 7.36}
        """
        n_starts = count(starts, "starts", least=0 if self._tree.mixture else 1)
        rng, draws = generator(seed), count(importance, "importance", least=0)
        if quadrature is not None and count(quadrature, "quadrature", least=0) > N_LEVELS - 2:
            raise SpecificationError(f"`quadrature` must be from 0 to {N_LEVELS - 2}, not {quadrature!r}.")
        options = StartOptions(n_starts, rng, checked_jobs(n_jobs))
        method = None if approximation is None else one_of(approximation, "approximation", APPROXIMATIONS)

        with watched_fit(self.name, progress):
            name, early = chosen(self._likelihood, estimator, bool(method or draws)), self._screened(refuse=True)
            run = specialist.fit if (specialist := self._structure.specialist) else estimate
            tree, result = run(self._likelihood, name, options, quadrature, draws, method, not early.of_values)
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
        """Sample the posterior distribution by Markov chain Monte Carlo.

        Poor convergence is warned of. Ctrl-C returns the draws so far.

        Parameters
        ----------
        method : str
            The sampler: "gibbs", "nuts", "levels", or "auto" for the one that suits the model, among those installed.
            "levels" takes turns between NUTS for the population and a step for each subject, and its chains share the
            warm-up. A model with a between level or a `by` is always sampled so. Columns that are not Gaussian are
            sampled by data augmentation, with no approximation.
        chains : int
            The number of chains.
        draws : int
            The number of draws that are kept from each chain.
        warmup : int
            The number of draws before those, which are discarded.
        seed : int or numpy.random.Generator, optional
            The seed of the random draws. Give one to make the result repeatable.
        n_jobs : int, optional
            The number of processes. By default a long run has one for each chain or core. A seed gives the same draws
            with any number.
        progress : bool
            Whether to show the progress of a long run.
        target_accept : float
            The acceptance rate that NUTS aims at. A higher one takes shorter steps, and has fewer divergences.
        ess : int, optional
            In place of `draws`, go on until every parameter has this many effective draws and an R-hat within 1.01.

        Returns
        -------
        Posterior
            The draws, with all that follows from them.

        Examples
        --------
        >>> regression = ps.Model.from_syntax("x2 ~ b*x1", items)
        >>> drawn = regression.sample("gibbs", chains=2, warmup=200, seed=1, n_jobs=1, progress=False)
        >>> drawn.summary().loc["b", ["mean", "sd"]].round(2).to_dict()
        {'mean': 1.0, 'sd': 0.03}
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
        if specialist := self._structure.specialist:
            self._screened()
            tree, found = specialist.sample(self._joint, method, options, accept)
            return (self if tree is self._tree else Model._of(tree))._posterior(found)
        is_free = method == "auto" or (method == "nuts" and self._likelihood.approximate)
        if self._structure.levelled or method == "levels" or (is_free and suits_levels(self._joint)):
            (by_levels := LevelSampler(self._level_joint, options, accept)).check()
            self._screened(refuse=True)
            return self._posterior(by_levels.run())
        gibbs, nuts = GibbsSampler(self._joint, options), NutsSampler(self._joint, options, accept)
        nuts = AugmentedSampler(self._augmented_joint, options, accept) if self._likelihood.approximate else nuts
        sampler: Estimator[Draws] = gibbs if method == "gibbs" else nuts
        sampler.check()
        self._screened()
        if method == "auto" and not self._likelihood.approximate:
            sampler, reason = choose(gibbs, nuts)
            if progress:
                print(f"pysem: {reason}", file=sys.stderr)
        return self._posterior(sampler.run())

    def inla(self) -> Posterior:
        """Approximate the posterior by integrated nested Laplace approximation (INLA).

        The method is deterministic, and takes columns of any family. The states, the coefficients that enter linearly
        under normal priors, and linear random effects form a latent field. The other parameters are integrated over
        numerically.

        Returns
        -------
        Posterior
            The posterior, which also has `marginals`, `cpo` and `pit`.

        Examples
        --------
        >>> lake = ps.Model.from_syntax("level ~ phi*lag(level)", ps.datasets.load("lake_huron"), time="year")
        >>> lake.inla().summary().loc["phi", ["mean", "sd"]].round(2).to_dict()
        {'mean': 0.86, 'sd': 0.06}
        """
        self._check_posterior()
        self._screened()
        tree = with_linear_slopes(self._likelihood)
        model = self if tree is None else Model._of(tree)
        return model._posterior(Inla(model._joint).run())

    def sample_prior(self, draws: int = 1000, *, seed: Any = None) -> Posterior:
        """Draw the parameters, and those of the data's subjects, from the prior.

        Parameters
        ----------
        draws : int
            The number of draws.
        seed : int or numpy.random.Generator, optional
            The seed of the random draws. Give one to make the result repeatable.

        Returns
        -------
        Posterior
            The draws, which are read as a posterior's are.

        Examples
        --------
        >>> prior = ar.update(ps.Prior("phi", "normal(0.3, 0.1)")).sample_prior(seed=1)
        >>> prior.summary().loc["phi", ["mean", "sd"]].round(1).to_dict()
        {'mean': 0.3, 'sd': 0.1}
        """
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
        """Draw a data set from the model, at its starting values or at `params`.

        By default it is shaped like the model's data. Any random effects are drawn from their population.

        Parameters
        ----------
        n : int, optional
            The number of rows for each subject or, in an SEM, for each group.
        subjects : int or list, optional
            The number of subjects, or their ids.
        times : list or mapping, optional
            The times of the rows: one list for all subjects, a list for each, or a mapping by subject.
        seed : int or numpy.random.Generator, optional
            The seed of the random draws. Give one to make the result repeatable.
        inputs : mapping or DataFrame, optional
            The values of the definition variables, for each row or for each of a subject's rows.
        states : bool
            Whether to add columns with the true states and any random effects.
        keep_missing : bool
            Whether the cells that are missing in the data stay missing.
        params : mapping or Series, optional
            Values by label, which take the place of the starting values.

        Returns
        -------
        DataFrame
            The simulated rows, in long form.

        Examples
        --------
        >>> drawn = ar.simulate(20, subjects=5, params={"phi": 0.5}, seed=1)
        >>> len(drawn), list(drawn.columns)
        (100, ['id', 'day', 'stress'])
        """
        return simulate(self._structure, self._vector(params), (n, subjects, times, inputs), seed, states, keep_missing)

    def dynamics(
        self,
        params: Mapping[str, float] | pd.Series | None = None,
        *,
        group: str | None = None,
        at: Mapping[str, float] | None = None,
    ) -> Dynamics:
        """Describe how a time series behaves over time, as `Fit.dynamics` does, at the starting values or at `params`.

        Parameters
        ----------
        params : mapping or Series, optional
            Values by label, which take the place of the starting values.
        group : str, optional
            The name of the group, if the model has several.
        at : mapping, optional
            The values of any definition variables, by column.

        Returns
        -------
        Dynamics
            The eigenvalues, stationary moments, lagged effects and impulse responses.

        Examples
        --------
        >>> ar.dynamics({"phi": 0.5}).eigenvalues[["modulus", "half_life"]].round(2)
           modulus  half_life
        0      0.5        1.0
        """
        return Dynamics(self._structure, self._vector(params), group, at)

    def save(self, path: Any, *, data: bool = True) -> None:
        """Write the model to a file, which `ps.load` reads.

        Parameters
        ----------
        path : str or path
            The file to write.
        data : bool
            Whether the data are saved too.

        Examples
        --------
        >>> cfa.save("cfa.pysem")
        >>> ps.load("cfa.pysem").name
        'cfa'
        """
        save(path, self._tree, data)

    def __repr__(self) -> str:
        return outline(self._tree)

    def _repr_html_(self) -> str:
        return outline_html(self._tree)

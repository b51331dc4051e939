"""What a model, an objective and an estimator offer. Estimation, inference and prediction know nothing else of them.

Every kind of model is a `UnitLikelihood`. The other protocols of a model are capabilities, which it may lack:

    StateInference     scores and forecasts
    LinearGaussian     INLA
    LinearSeries       the Gibbs sampler's conjugate steps, and the checks of a time series
    MomentStructure    fit indices, residuals, modification indices, the standardised solution
    LinearDynamics     of its matrices: eigenvalues, lagged effects, impulse responses
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, cast

import numpy as np

from pysem.autodiff.finite_differences import differences
from pysem.data.rows import Rows
from pysem.errors import SpecificationError
from pysem.families.predictive import Component
from pysem.graph.bound import BoundMatrices, batch_of
from pysem.graph.matrices import ModelMatrices
from pysem.graph.nodes import Cells, Node
from pysem.graph.system import BoundSystem
from pysem.graph.transition import Transition
from pysem.laplace.rows import RowPlan
from pysem.laplace.solver import LaplaceSolver, Method
from pysem.spec.links import Link
from pysem.spec.parameters import ParameterTable
from pysem.spec.tree import Tree

Array = np.ndarray
Edit = Callable[[Tree], Tree]  # of one group's parts
Offered = TypeVar("Offered")
Estimated = TypeVar("Estimated")


class Guess(NamedTuple):
    """For each cell of a matrix, a value and the size of a plausible departure from it."""

    value: Array
    unit: Array


class Evaluation(NamedTuple):
    """By unit. The rest hold only where `value` is finite."""

    value: Array  # -2LL
    moments: Array  # (..., L, 1 + L) given the data: the linear effects' shift, and a root of their covariance
    values_bar: Array  # the gradient, if it was asked for
    root_bar: Array


class Shares(NamedTuple):
    """-2LL (n_unit,) of some units at one vector; the gradient of its sum under any weights; and each unit's own."""

    value: Array
    vjp: Callable[[Array], Array]
    scores: Callable[[], Array]


class Unknown(NamedTuple):
    """Flags what rests on a missing input."""

    states: Array  # (n_row, n_state)
    outputs: Array  # (n_row, n_obs)


class Screening(NamedTuple):
    """Cautions about the data."""

    of_order: list[str]
    of_values: list[str]  # these can leave the likelihood without a proper maximum, which no restart mends


class Population(ABC):
    """The distribution of the subjects' effects, on the link scale, at a *full* vector: see `full`."""

    labels: list[str]
    links: list[Link]
    effect: dict[str, int]  # the number of each label
    median: Array  # the position of each
    added: list[str]  # the names of its own parameters
    predictors: list[str]  # the columns that it reads
    forms: Sequence["MomentMatrices"] = ()  # of its between models
    n_free: int  # parameters
    variances: Collection[str]  # the labels that are variances
    stationary: bool | None  # whether subjects must be stable; by default where the start needs it

    @abstractmethod
    def full(self, theta: Array) -> Array:
        """The parameters, followed by the population's fixed values."""

    @abstractmethod
    def covariance(self, full: Array) -> tuple[Array, Array]:
        """The effects' mean and covariance over subjects, at predictors of zero."""

    @abstractmethod
    def correlation_cells(self) -> list[list[list[Any]]]:
        """Each correlated block's lower triangle: the positions of parameters as integers, and fixed values."""

    def linked(self, full: Array) -> Array:
        """With the medians on the link scale."""
        out = full.copy()
        out[self.median] = [link.linked(full[median]) for link, median in zip(self.links, self.median, strict=True)]
        return out

    def natural(self, eta: Array) -> Array:
        """Effects (..., n_effect) from the link scale to the natural one."""
        out = eta[..., : len(self.links)].copy()
        for j, link in enumerate(self.links):
            if link.name != "identity":
                out[..., j] = link.natural(eta[..., j])
        return out

    def slopes(self, eta: Array) -> Array:
        """The derivatives of `natural`."""
        return np.stack([link.slope(eta[..., j]) + 0 * eta[..., j] for j, link in enumerate(self.links)], axis=-1)

    def vector(self, full: Array, eta: Array) -> Array:
        """What a term with effects takes: the parameters, then each subject's effects on the natural scale."""
        return np.concatenate([full[: self.n_free], self.natural(eta).ravel()])


class Augmentation(ABC):
    """The latent values that a sampler adds to a term. Its `state` is those, and the lengths of their moves."""

    state: tuple[Array, Array]

    @abstractmethod
    def move(self, rng: np.random.Generator, tune: bool) -> None:
        """A step that keeps their posterior, at the vector where the whole term was last evaluated."""


class MomentMatrices(ModelMatrices):
    """The matrices of an SEM, which can also be the between level of random effects."""

    mean: Node
    cov: Node

    @abstractmethod
    def variable_moments(self) -> tuple[Node, Node]:
        """Columns of variances and of means: the observed variables', and then the latent ones'."""


@dataclass(eq=False, repr=False)
class UnitLikelihood(BoundMatrices, ABC):
    """The -2 log-likelihood of some like groups, as a sum over independent units: their series, or their rows.

    A *vector* is the parameters, followed by each subject's effects if there are any (see `Batch`).
    """

    method: Method = "laplace"  # for columns that are not Gaussian
    augmentation: Augmentation | None = None  # if there is one, `copies` are given its latent values
    dependent: ClassVar[bool] = False  # whether all its series are one unit
    weighs_rows: ClassVar[bool] = False  # whether `minus2ll` takes account of sampling weights; nothing else does

    @property
    def nature(self) -> str:
        """What sets the model apart, as in "it has ..., so it has no fit indices"."""
        return f"a {type(self.roles.expectation).__name__} expectation"

    @property
    def row_plan(self) -> RowPlan | None:
        """How its rows can be integrated one by one, if some columns are not Gaussian."""
        return None

    @property
    def has_only_intervals(self) -> bool:
        """Whether each cell that is not Gaussian says only that a variable lies between two limits."""
        return False

    @property
    def noise(self) -> float:
        """A change in -2LL that is too small for its `method` to follow."""
        return 0.0

    @property
    def resolution(self) -> float:
        """See `Objective`."""
        return 1e-10

    @property
    def n_rows(self) -> int:
        """Rows with data."""
        return int(self.rows.seen.any(axis=1).sum()) if self.moments is None else self.moments.n

    @property
    def n_statistics(self) -> int:
        if self.moments is None:
            return int(self.rows.seen.sum())
        size = len(self.form.observed)
        return size * (size + 1) // 2 + size * ((self.moments.means is not None) - self.moments.correlation)

    # The likelihood and its derivatives.

    @property
    @abstractmethod
    def minus2ll(self) -> Callable[[Any], Any]:
        """Of a vector, differentiable twice by autograd; +inf where the data have no density."""

    @property
    def summands(self) -> list[Callable[[Any], Any]]:
        """Functions that add up to `minus2ll`, and may need less memory."""
        return [self.minus2ll]

    @abstractmethod
    def by_series(self, vector: Array) -> Array:
        """(n_series,) each one's share of -2LL."""

    @abstractmethod
    def unit_scores(self, theta: Array, clusters: Array) -> Array:
        """(n_cluster, n_param) the gradient of the share of each cluster of units; `clusters` numbers the rows."""

    @abstractmethod
    def information_root(self, vector: Array, directions: Array, rough: bool = False) -> Array:
        """G (any, n_direction), such that G'G stands in for the expected Hessian along them.

        It is singular exactly where the distribution of the data does not change. If `rough`, a sample may serve.
        """

    @abstractmethod
    def copies(
        self, series: Array, units: Array, effects: Mapping[str, int], linear: Sequence[str], cells: Array | None = None
    ) -> Callable[[Array, Array, bool], Evaluation]:
        """Some series, over again for each row of `units` (n_copy, len(series)), with the `effects` of their units.

        The result takes a vector, a root (n_unit, L, L) by which the `linear` effects are integrated out, and whether
        to add the gradient in the vector. Since each unit has its own values, that serves for any weights on them.
        Where effects differ among a unit's rows, `cells` (n_copy, their rows) numbers the values in place of `units`.
        """

    def by_units(self, units: Array) -> Callable[[Array, bool], Shares]:
        """For a mixture: the shares of the `units` (n_series,), from the parameters and whether gradients are wanted.

        Each unit has a copy of the parameters, unless a subclass can weigh them in its reverse pass.
        """
        used, n, subjects = self.parameters_used, units.max() + 1, self.rows.table.subject[self.rows.source[self.heads]]
        effects = {self.parameters.names[position]: j for j, position in enumerate(used)}
        splits_subjects = np.unique([subjects, units], axis=1).shape[1] > len(np.unique(subjects))
        cells = units[self.rows.series][None] if splits_subjects else None
        evaluate = self.copies(np.arange(len(units)), units[None], effects, [], cells)

        def shares(theta: Array, gradient: bool) -> Shares:
            found = evaluate(np.append(theta, np.tile(theta[used], n)), np.zeros((n, 0, 0)), gradient)
            scores = np.zeros((n, len(theta)))
            scores[:, used] = found.values_bar[len(theta) :].reshape(n, len(used))
            return Shares(found.value, lambda weights: weights @ scores, lambda: scores)

        return shares

    def by_components(self, units: Array) -> Callable[[Sequence[Array], bool], list[Shares]]:
        """Likewise for the parameters of several classes or regimes, which a subclass may take in one pass."""
        shares = self.by_units(units)
        return lambda vectors, gradient: [shares(vector, gradient) for vector in vectors]

    def is_affine(self, labels: Collection[str]) -> bool:
        """Whether `copies` can integrate these parameters out."""
        return False

    def quickly_linear(self, labels: Sequence[str]) -> list[str]:
        """Of some labels that are affine, those for which `linear_quadratics` is worth its time."""
        return list(labels)

    def linear_quadratics(
        self, series: Array, units: Array, effects: Mapping[str, int], linear: Sequence[str]
    ) -> Callable[[Array, Array], tuple[Array, Array]]:
        """Half of each unit's gradient and Hessian in the `linear` effects, on such `copies`.

        The result takes a vector, and the effects' standard errors, roughly.
        """
        integrated = self.copies(series, units, effects, linear)

        def evaluate(vector: Array, errors: Array) -> tuple[Array, Array]:
            moments = integrated(vector, np.tile(np.diag(errors), (units.max() + 1, 1, 1)), False).moments
            inverse = np.linalg.inv(np.nan_to_num(moments[..., 1:]) + 1e-100 * np.diag(errors))
            precision = inverse.mT @ inverse
            return -(precision @ moments[..., :1])[..., 0], precision - np.diag(errors**-2)

        return evaluate

    def row_cost(self, n_linear: int) -> float:
        """Of one row of `copies`, roughly in nanoseconds."""
        return 1000.0

    def copy_cost(self) -> float:
        """Of one copy of all the series, with no linear effect integrated out and no `cells`."""
        return len(self.rows) * self.row_cost(0)

    # Variants.

    def _variant(self, **changes: Any) -> Self:
        return replace(self, origin=self.origin or self, **changes)

    def with_effects(self, effects: Mapping[str, int], subject: Array) -> Self:
        """With some parameters taken from each row's `subject`."""
        return self._variant(batch=self.batch.with_effects(effects, subject))

    def released(self, parameters: ParameterTable, variants: dict[Cells, list[Cells]]) -> Self:
        """With more of its cells free."""
        return self._variant(batch=self.batch.over(parameters, variants))

    def approximated(self, method: Method) -> Self:
        return self._variant(method=method) if self.form.distributions and method != self.method else self

    def augmented(self) -> Self:
        """For a sampler: with an `augmentation`, if its likelihood is not exact without one."""
        return self

    def on_rows(self, rows: Rows, columns: Mapping[Hashable, Array] | None = None) -> Self:
        """The same model on other rows, with more `columns` in its batch."""
        return replace(self, rows=rows, batch=batch_of(self.form, self.parameters, rows, columns or {}), origin=None)

    # Starts and simulation.

    @property
    @abstractmethod
    def guesses(self) -> dict[str, Guess]:
        """What the data suggest: by role, and by name for the parameters that the expectation adds."""

    @property
    @abstractmethod
    def scales(self) -> Array:
        """A rough sd for each variable of `MatrixRoles`."""

    @property
    @abstractmethod
    def baseline(self) -> float:
        """-2LL of a trivial model. A start that does worse is a poor one."""

    @property
    def state_names(self) -> tuple[str, ...]:
        return ()

    @property
    def drawn_names(self) -> tuple[str, ...]:
        """Of the states that `draw` gives."""
        return self.state_names

    @property
    @abstractmethod
    def unknown(self) -> Unknown: ...

    @abstractmethod
    def draw(
        self, vector: Array, rng: np.random.Generator, states: bool = False, real: Callable[[], Any] | None = None
    ) -> tuple[Array, Array | None]:
        """Observations (n_row, n_obs) and, if asked for, the states. On new rows, `real` gives the data's term."""

    # Checks, in the user's names.

    @abstractmethod
    def check_inputs(self) -> None:
        """Refuse a definition variable that is missing where it affects the likelihood."""

    def check_responses(self) -> None:
        """Refuse an observed cell that the model rules out."""

    def check_estimable(self) -> None:
        """Refuse data that leave a parameter with no estimate, though they could be scored."""

    def screen(self) -> Screening:
        """Before a search."""
        return Screening([], [])

    @abstractmethod
    def why_infeasible(self, theta: Array) -> str | None:
        """Why the data have no density."""

    def notes(self) -> list[str]:
        """The conventions in force, for the summary."""
        return []

    def doubts(self, theta: Array, root: Array | None = None, population: Population | None = None) -> list[str]:
        """Reasons to think that the model is not what the user meant. At an optimum, `root` is its covariance's."""
        return []


class StateEstimates(ABC):
    """A term's states at one vector, or mixed over several. A `kind` is "predicted", "filtered" or "smoothed"."""

    @abstractmethod
    def states(self, kind: str) -> tuple[Array, Array]:
        """The means (n_row, n) and covariances of the named states; NaN where they rest on a missing input."""

    @abstractmethod
    def outputs(self, kind: str) -> tuple[Array, Array]:
        """(n_row, n_obs) the mean and the variance of a new observation."""


class StateInference(UnitLikelihood):
    """A model that can filter, smooth and forecast."""

    @abstractmethod
    def estimate_states(self, vector: Array) -> StateEstimates: ...

    @abstractmethod
    def forecast(self, vector: Array, weight: Array | None = None) -> list[Component]:
        """The mixture that the rows after the data rest on, given the data and any cells that the request gives."""

    def family_values(self, vector: Array) -> dict[int, Array]:
        """(n_row, k) for each column that is not Gaussian."""
        return {}


class LinearGaussian(StateInference):
    """A model whose states are a linear Gaussian system, whatever the data are given those."""

    @property
    @abstractmethod
    def system(self) -> BoundSystem:
        """As the user wrote it."""

    @property
    @abstractmethod
    def correlated(self) -> Array:
        """The columns whose errors covary with another's."""

    @cached_property
    def filter_system(self) -> BoundSystem:
        return self.system.with_noise_states(self.correlated)

    @property
    def shown(self) -> Array:
        """The states that `state_names` names."""
        return np.arange(len(self.state_names))

    @abstractmethod
    def field_solver(self, bound: BoundSystem, method: Method) -> LaplaceSolver:
        """The model as a latent field, on `filter_system` or a variant of it."""

    @abstractmethod
    def field_cost(self) -> float:
        """Of one value of that likelihood, roughly in nanoseconds."""

    def error_variances(self, R: Array, slices: Array) -> Array:
        """(n_row, n_obs) from the stack of R."""
        return np.diagonal(R, axis1=1, axis2=2)[slices]


class LinearDynamics(ModelMatrices):
    """The matrices of a linear time series."""

    states: tuple[str, ...]
    unit: Transition  # over one step, or the drift and diffusion
    kick: Node | None  # the impulses' effect
    run_in = False  # whether a stationary start gives way to one that unstable subjects have too


class MovingAverage(NamedTuple):
    """A signal with the weights of its invertible form, which are its own unless it is `reflected`."""

    reflected: bool
    parameters: Array  # positions
    gap: Callable[[Array], Array]  # how far some parameters are from giving those weights


class LinearSeries(LinearGaussian):
    """A linear Gaussian system that runs over time."""

    form: LinearDynamics

    @property
    @abstractmethod
    def kinds(self) -> Array:
        """How each state starts: "given", "stationary" or "diffuse"."""

    @property
    @abstractmethod
    def marginal(self) -> bool:
        """Whether the diffuse likelihood would be unbounded, so that the marginal one is used."""

    @abstractmethod
    def diffuse_reach(self, theta: Array) -> Array:
        """With X the reach of the diffuse states: its rank, log|X'X|, and the data's residual sum of squares on it."""

    @abstractmethod
    def instability(self, theta: Array) -> str | None:
        """Why the stationary start does not exist."""

    @abstractmethod
    def restricted_states(self, population: Population) -> Array:
        """The states whose dynamics must be stable in every subject."""

    @abstractmethod
    def moving_averages(self, theta: Array) -> list[MovingAverage]: ...

    @abstractmethod
    def with_estimated_start(self, suffix: str) -> Edit | None:
        """If the start rests on a guess that the data can check: adds parameters, whose labels have this `suffix`."""

    @abstractmethod
    def with_linear_effects(self, population: Population) -> Edit | None:
        """If only the start keeps random slopes from entering the means alone: changes that start."""


class Reference(NamedTuple):
    """A reference model's fit."""

    minus2ll: float
    n_params: int


class SampleMoments(NamedTuple):
    """One group. Moments have divisor n, and are NaN for what is never observed, or never together."""

    n: int
    mean: Array | None
    cov: Array
    saturated: Reference
    independence: Reference
    residual: Array  # the saturated model's covariance given any covariates, with no NaN
    fitted: Array | None = None  # (n, n_column) the saturated model's means, by row


class MomentStructure(UnitLikelihood):
    """A model of the means and covariances of its rows."""

    @abstractmethod
    def row_means(self, theta: Array) -> Array:
        """(n_row, n_obs)."""

    @abstractmethod
    def implied(self, group: int, theta: Array) -> tuple[Array, Array]:
        """The mean and the covariance of a row of a group, picked at random."""

    @abstractmethod
    def sample(self, group: int, covariates: bool = False, columns: Sequence[str] | None = None) -> SampleMoments:
        """A group's reference models, of all or some `columns`; with `covariates`, given its definition variables."""

    @property
    @abstractmethod
    def row_moments(self) -> list[Node] | None:
        """A row's covariance and its mean; None unless the rows are independent."""

    @abstractmethod
    def variances_and_means(self) -> tuple[Node, Node]:
        """To standardise by: columns for the observed variables, and then the latent ones."""


def offering(terms: Iterable[UnitLikelihood], protocol: Callable[..., Offered]) -> list[Offered]:
    """The terms that have a capability."""
    return [cast(Offered, term) for term in terms if isinstance(term, cast(type, protocol))]


def all_offering(
    terms: Sequence[UnitLikelihood], protocol: Callable[..., Offered], what: str, advice: str = ""
) -> list[Offered]:
    """The terms, which all need a capability for `what` was asked."""
    if lacking := [term for term in terms if not isinstance(term, cast(type, protocol))]:
        raise SpecificationError(
            f"Model {lacking[0].roles.model!r} has {lacking[0].nature}, so it has no {what}.{advice}"
        )
    return offering(terms, protocol)


class Objective(ABC):
    """A function to minimise within bounds, on the scale of -2LL. Only its value and gradient are needed."""

    lower: Array
    upper: Array
    n_statistics: int  # in the data; it sets how far the function falls before a `metric` is out of date
    noise = 0.0  # a change that is too small to follow
    has_rough_metric = False  # then what a descent has learnt is worth more than a new one
    resolution = 1e-10  # a scaled singular value of `information_root` below this is zero

    @abstractmethod
    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        """inf where there is none."""

    def value(self, x: Any) -> Any:
        return self.value_and_gradient(x)[0]

    def hessian_products(self, x: Array, directions: Array) -> Array:
        """directions @ Hessian; by differences, unless a subclass has better."""
        steps = 1e-4 / np.linalg.norm(self.information_root(x) @ directions.T, axis=0).clip(1e-150)[:, None]
        return differences(lambda point: self.value_and_gradient(point)[1], x, steps * directions).first / steps

    def unit_scores(self, x: Array) -> Array:
        """(n_unit, len(x)) the gradient of each independent unit's share. Unless a subclass says more, there is one."""
        return self.value_and_gradient(x)[1][None]

    def information_root(self, x: Array, among: Array | None = None) -> Array:
        """G (any, len(x)), such that G'G stands in for the Hessian. Columns that are not `among` those may be zero.

        It is singular exactly where parameters are not identified, and shows that to twice as many digits as G'G.
        """
        return np.nan_to_num(self.unit_scores(x), posinf=0.0, neginf=0.0) / np.sqrt(2)

    def evened(self, root: Array) -> Array:
        """A scaled `information_root`, less any near singularity that is known to be no ridge."""
        return root

    def information(self, x: Array) -> Array:
        G = self.information_root(x)
        return G.T @ G

    def metric(self, x: Array) -> Array:
        """The information, as well as a descent needs it."""
        return self.information(x)


class Estimator(ABC, Generic[Estimated]):
    """A way to estimate a model, with its options."""

    @abstractmethod
    def objection(self) -> str | None:
        """Why it cannot take this model, and what to try."""

    @abstractmethod
    def _run(self) -> Estimated: ...

    def check(self) -> None:
        if objection := self.objection():
            raise SpecificationError(objection)

    def run(self) -> Estimated:
        self.check()
        return self._run()

"""A model bound to its data: the function to minimise."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pysem.data.codes import warn_of_codes
from pysem.data.table import Table
from pysem.errors import DataError, SpecificationError
from pysem.laplace.solver import Method
from pysem.models.base import GroupLikelihood, ModelMatrices
from pysem.structure import Structure

_MANY_CELLS = 20_000


def table_of(form: ModelMatrices, structure: Structure) -> Table:
    """A family's data."""
    datas = [scope.tree.data for scope in form.groups.members if scope.tree.data is not None]
    if not datas:
        raise SpecificationError(
            f"Model {form.groups.members[0].name!r} has no data. Add them with update(ps.Data(...))."
        )
    return Table(datas, [scope.name for scope in form.groups.members], len(structure.scopes) > 1)


class Likelihood:
    """Building one raises every error in the data."""

    noise = 0.0  # a change in -2LL that is too small to follow
    resolution = 1e-10  # a scaled singular value of `information_root` below this is zero

    def __init__(self, structure: Structure) -> None:
        self.structure, self.table, self.name = structure, structure.table, structure.tree.name
        for scope in structure.scopes.values():
            if scope.tree.expectation is None and (scope.tree.data is not None or not structure.forms):
                raise SpecificationError(
                    f"Model {scope.name!r} has no expectation. Add one, such as ps.StateSpace(observed=[...]) or "
                    "ps.RAM(observed=[...]); with groups, each group needs its own expectation and its own Data."
                )
        self.terms: list[GroupLikelihood] = []
        for form in structure.forms:
            table = table_of(form, structure)
            raw = table.options._moments is None
            y = table.numbers(form.observed, "observed in") if raw else np.full((1, len(form.observed)), np.nan)
            fill = table.options._fill
            if filled := [column for column in form.observed if column in fill and column not in form.columns()]:
                raise DataError(
                    f"`fill` names {filled[0]!r}, an observed column. Those are never filled: missing values are "
                    "handled by full-information maximum likelihood."
                )
            self.terms.append(form.bind(self.table, form.arrange(table, y)))
            self.terms[-1].check_inputs()
            self.terms[-1].check_responses()
        self.n_rows = sum(term.n_rows for term in self.terms)
        self.n_statistics = sum(term.n_statistics for term in self.terms)
        self.empty_columns = self._check_variation()

    def _check_variation(self) -> list[str]:
        """Refuse a constant column. Returns the columns that have no value at all."""
        columns: dict[str, list[np.ndarray]] = {}
        for term in self.terms:
            for name, values in zip(term.form.observed, term.rows.y.T, strict=True):
                summarised = term.rows.table.options._moments is not None
                columns.setdefault(name, []).append(np.arange(2.0) if summarised else values[~np.isnan(values)])
            for name, values in term.rows.columns.items():
                warn_of_codes(name, values)
                if term.rows.table.is_event(name) and term.n_rows and not values[term.rows.seen.any(axis=1)].any():
                    raise DataError(f"The {name} acts on no row that has data. Check its time.")
        pooled = {name: np.concatenate(parts) for name, parts in columns.items()}
        for name, values in pooled.items():
            warn_of_codes(name, values)
            if len(values) > 1 and values.min() == values.max():
                raise DataError(
                    f"Observed column {name!r} is constant: it is {values[0]:g} in every row that has it. With no "
                    "variance the likelihood has no maximum, so leave it out of `observed`."
                )
        return [name for name, values in pooled.items() if not len(values)]

    @property
    def approximate(self) -> bool:
        """Whether some column is not Gaussian."""
        return any(term.form.distributions for term in self.terms)

    @property
    def concave(self) -> bool:
        """Whether every column's log density is, in its signal."""
        return all(distribution.concave for term in self.terms for distribution in term.form.distributions.values())

    def approximated(self, method: Method) -> "Likelihood":
        """The problem with another approximation for those columns."""
        if all(term.method == method or not term.form.distributions for term in self.terms):
            return self
        other = copy.copy(self)
        other.terms = [term.approximated(method) for term in self.terms]
        other.noise = 0.0 if method == "laplace" else 1e-4 if self.concave else 2e-2
        return other

    def notes(self) -> list[str]:
        """The conventions in force, for the summary."""
        notes = [(term, note) for term in self.terms for note in term.notes()]
        everywhere = {note for _, note in notes if sum(note == other for _, other in notes) == len(self.terms)}
        groups = sum(len(term.rows.table.groups) for term in self.terms)
        lines = [note if note in everywhere else f"{term.roles.model}: {note}" for term, note in notes]
        return [*lines, f"{groups} groups."] if groups > 1 else lines

    def summands(self) -> list[Callable[[Any], Any]]:
        """Functions that add up to `minus2ll`, and may have quicker derivatives."""
        return [summand for term in self.terms for summand in term.summands]

    def minus2ll(self, theta: Any) -> Any:
        """Differentiable twice by autograd; +inf where the data have no density."""
        with np.errstate(all="ignore"):
            first, *others = (term.minus2ll(theta) for term in self.terms)
            return sum(others, first)

    def natural(self, vector: Any) -> Any:
        """The parameters, from the vector that `minus2ll` takes."""
        return vector

    def why_infeasible(self, theta: np.ndarray) -> str:
        """Why -2LL is not finite at `theta`."""
        with np.errstate(all="ignore"):
            reasons = (term.why_infeasible(theta) for term in self.terms)
            return next(filter(None, reasons), "the likelihood or its gradient overflows")

    def information_root(self, theta: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
        """G (any, n_param), such that G'G stands in for the Hessian. It is singular exactly where parameters are not
        identified, and shows that to twice as many digits as G'G does. With `among`, other columns are left zero.
        """
        return self._root(theta, among, False)

    def evened(self, root: np.ndarray) -> np.ndarray:
        """A scaled `information_root`, less any near singularity that is known to be no ridge."""
        return root

    def _root(self, theta: np.ndarray, among: np.ndarray | None, rough: bool) -> np.ndarray:
        blocks = []
        with np.errstate(all="ignore"):
            for term in self.terms:
                used = term.parameters_used if among is None else np.intersect1d(term.parameters_used, among)
                if not len(used):
                    continue
                G = term.information_root(theta, used, rough)
                if not np.isfinite(G.sum()):
                    G = np.nan_to_num(G, posinf=0.0, neginf=0.0)
                if len(self.terms) > 1:  # many terms' rows would add up
                    G = np.asarray(np.linalg.qr(G, mode="r"))
                if len(used) < len(theta):
                    G, used_columns = np.zeros((len(G), len(theta))), G
                    G[:, used] = used_columns
                blocks.append(G)
        return blocks[0] if len(blocks) == 1 else np.concatenate([np.zeros((0, len(theta))), *blocks])

    def information(self, theta: np.ndarray) -> np.ndarray:
        """G'G of `information_root`."""
        G = self.information_root(theta)
        return G.T @ G

    def metric(self, theta: np.ndarray) -> np.ndarray:
        """The information as well as a descent needs it: from a sample of many rows, unless that misses a direction."""
        if self.n_statistics < _MANY_CELLS:
            return self.information(theta)
        G = self._root(theta, None, True)
        metric = G.T @ G
        scale = np.sqrt(np.diag(metric)).clip(1e-150)
        complete = np.isfinite(metric).all() and np.linalg.eigvalsh(metric / np.outer(scale, scale))[0] > 1e-8
        return metric if complete else self.information(theta)


class Counts(NamedTuple):
    """What a summary needs to know of the data."""

    n_rows: int
    n_statistics: int
    notes: list[str]


class Withheld(Likelihood):
    """That of a fit which was saved without its data. Whatever needs them is refused."""

    def __init__(self, structure: Structure, counts: Counts) -> None:
        self.structure, self.table, self.name = structure, structure.table, structure.tree.name
        self.n_rows, self.n_statistics, self._notes = counts

    @property
    def terms(self) -> list[GroupLikelihood]:  # type: ignore[override]
        return Likelihood(self.structure).terms

    def notes(self) -> list[str]:
        return list(self._notes)

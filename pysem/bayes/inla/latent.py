"""Which parameters join the states in the latent field, and that field for each term."""

from typing import NamedTuple

import numpy as np

from pysem.bayes.draws import LinearPriors
from pysem.bayes.joint import Joint
from pysem.errors import SpecificationError, listing
from pysem.graph.affine import is_affine, reads
from pysem.laplace.field import Coefficients
from pysem.laplace.solver import FieldSolution, Method
from pysem.models.base import GroupLikelihood
from pysem.multilevel.subjects import Subjects


def has_rows(term: GroupLikelihood) -> bool:
    return term.rows.table.options._moments is None


def _affine(joint: Joint, labels: list[str]) -> bool:
    return all(
        is_affine(term.latent.for_filter.system, labels, term.batch.variants)
        and not any(reads(node, labels, term.batch.variants) for node in term.form.values.values())
        for term in filter(has_rows, joint.likelihood.terms)
    )


def _positions_in(term: GroupLikelihood, subjects: Subjects) -> np.ndarray:
    """The parameters of a term's matrices, and the predictors' effects on those."""
    population, used = subjects.population, term.parameters_used
    return np.union1d(used, population.beta[np.isin(population.median[population.beta[:, 1]], used), 0])


def linear_parameters(joint: Joint) -> LinearPriors:
    """Those that have a normal or flat prior, enter the means linearly, and belong to one term."""
    population, table, terms = joint.population, joint.likelihood.table, joint.likelihood.terms
    if joint.priors.joint:
        raise SpecificationError(
            f'inla() takes no joint prior, such as {joint.priors.joint[0][0]!r}. Use sample("nuts").'
        )
    labels: list[str] = []
    for label, link in zip(population.labels, population.links, strict=True):
        if link.linear and _affine(joint, [*labels, label]):
            labels.append(label)
    if others := [label for label in population.labels if label not in labels]:
        raise SpecificationError(
            f"inla() takes random effects that enter the means linearly and have no bounds, unlike {listing(others)}. "
            f"Use fit(){'' if joint.likelihood.approximate else ' or sample()'}."
        )
    everything = np.arange(population.n_free)
    users = sum(np.isin(everything, _positions_in(t, joint.subjects)) * (2 - has_rows(t)) for t in terms)
    found = []
    for position, (name, entry) in enumerate(table.free.items()):
        normal = joint.priors.scalar[position].normal
        if position in joint.priors.raw and entry.transform and entry.transform.linear:
            normal = entry.transform.natural(0.0), abs(entry.transform.slope(0.0))
        if normal and np.asarray(users)[position] == 1 and _affine(joint, [*labels, name]):
            labels.append(name)
            found.append((position, normal[0], normal[1] ** -2.0))
    positions, mean, precision = np.reshape(found, (-1, 3)).T
    return LinearPriors(positions.astype(int), mean, precision)


class Setting(NamedTuple):
    """What the fields take from one value of the parameters."""

    vector: np.ndarray  # as `Population.vector`, with each subject at its mean
    root: np.ndarray  # of the effects' covariance, on the natural scale

    @staticmethod
    def of(subjects: Subjects, theta: np.ndarray) -> "Setting":
        population = subjects.population
        if not population.labels:
            return Setting(theta, np.zeros((0, 0)))
        full = population.full(theta)
        scale = full[population.sd] * population.slopes(np.zeros(len(population.labels)))
        root = scale[:, None] * np.linalg.cholesky(population.correlations(full))
        return Setting(population.vector(full, population.means(full, subjects.predictors)), root)


class TermField:
    """`index` picks its beta from `linear`. Its linear parameters are the random `effects`, then the others."""

    def __init__(self, term: GroupLikelihood, subjects: Subjects, linear: LinearPriors, method: Method) -> None:
        self.term, self._linear, population = term, linear, subjects.population
        self.effects = np.flatnonzero(np.isin(population.median, term.parameters_used))
        self.index = np.flatnonzero(np.isin(linear.positions, _positions_in(term, subjects)))
        positions, numbers = linear.positions[self.index], subjects.numbers(term)[term.latent.starts[:-1]]
        others = np.setdiff1d(positions, [*population.median, *population.beta[:, 0]])
        columns = np.append(population.median[self.effects], others)
        self.subjects, self._units = np.unique(numbers * bool(len(self.effects)), return_inverse=True)
        self._design = np.tile(1.0 * (columns[:, None] == positions), (len(self.subjects), 1, 1))
        for (k, effect), predictor in zip(population.beta, subjects.predictors.T, strict=True):
            cell = np.outer(columns == population.median[effect], positions == k) * population.links[effect].slope(0.0)
            self._design += predictor[self.subjects, None, None] * cell
        labels = [term.parameters.names[column] for column in columns]
        self.bound = term.latent.copied(np.arange(len(numbers)), population.effect, numbers, labels)
        self._solver = term.approximated(method).solver_on(self.bound)

    def solve(self, setting: Setting) -> FieldSolution:
        """Raises LinAlgError, or has a value that is not finite, where there is no density."""
        positions, mean, precision = (part[self.index] for part in self._linear)
        root = np.zeros((*self._design.shape[:2], len(setting.root)))
        root[:, : len(self.effects)] = setting.root[self.effects]
        coefficients = Coefficients(self._units, root, self._design, mean - setting.vector[positions], precision)
        return self._solver.solve(setting.vector, coefficients)

"""Which parameters join the states in the latent field, and that field for each term."""

from typing import NamedTuple

import numpy as np

from pysem.bayes.draws import LinearPriors
from pysem.bayes.joint import Joint
from pysem.graph.affine import is_affine, reads
from pysem.laplace.field import Coefficients
from pysem.laplace.solver import FieldSolution, Method
from pysem.multilevel.subjects import Subjects
from pysem.protocols import LinearGaussian, UnitLikelihood, offering


def field_terms(joint: Joint) -> list[LinearGaussian]:
    """Those with rows. The others have only moments."""
    return [term for term in offering(joint.likelihood.terms, LinearGaussian) if term.moments is None]


def _affine(joint: Joint, labels: list[str]) -> bool:
    return all(
        is_affine(term.filter_system.nodes, labels, term.batch.variants)
        and not any(reads(node, labels, term.batch.variants) for node in term.form.values.values())
        for term in field_terms(joint)
    )


def _positions_in(term: UnitLikelihood, subjects: Subjects) -> np.ndarray:
    """The parameters of a term's matrices, and the predictors' effects on those."""
    population, used = subjects.population, term.parameters_used
    return np.union1d(used, population.beta[np.isin(population.median[population.beta[:, 1]], used), 0])


def nonlinear_effects(joint: Joint) -> list[str]:
    """The random effects that cannot join the field."""
    linear: list[str] = []
    for label, link in zip(joint.population.labels, joint.population.links, strict=True):
        if link.linear and _affine(joint, [*linear, label]):
            linear.append(label)
    return [label for label in joint.population.labels if label not in linear]


def linear_parameters(joint: Joint) -> LinearPriors:
    """Those that have a normal or flat prior, enter the means linearly, and belong to one term."""
    population, table, terms = joint.population, joint.likelihood.table, joint.likelihood.terms
    labels = list(population.labels)
    everything = np.arange(population.n_free)
    users = sum(np.isin(everything, _positions_in(t, joint.subjects)) * (1 if t.moments is None else 2) for t in terms)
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

    vector: np.ndarray  # as `NormalPopulation.vector`, with each subject at its mean
    root: np.ndarray  # of the effects' covariance, on the natural scale

    @staticmethod
    def of(subjects: Subjects, theta: np.ndarray) -> "Setting":
        population = subjects.population
        if not population.labels:
            return Setting(theta, np.zeros((0, 0)))
        full = population.full(theta)
        root = population.slopes(np.zeros(len(population.labels)))[:, None] * population.root(full)
        return Setting(population.vector(full, population.means(full, subjects.predictors)), root)


class TermField:
    """`index` picks its beta from `linear`. Its linear parameters are the random `effects`, then the others."""

    def __init__(self, term: LinearGaussian, subjects: Subjects, linear: LinearPriors, method: Method) -> None:
        self.term, self._linear, population = term, linear, subjects.population
        self.effects = np.flatnonzero(np.isin(population.median, term.parameters_used))
        self.index = np.flatnonzero(np.isin(linear.positions, _positions_in(term, subjects)))
        positions, numbers = linear.positions[self.index], subjects.numbers(term)[term.heads]
        others = np.setdiff1d(positions, [*population.median, *population.beta[:, 0]])
        columns = np.append(population.median[self.effects], others)
        self.subjects, self._units = np.unique(numbers * bool(len(self.effects)), return_inverse=True)
        self._design = np.tile(1.0 * (columns[:, None] == positions), (len(self.subjects), 1, 1))
        for (k, effect), predictor in zip(population.beta, subjects.predictors.T, strict=True):
            cell = np.outer(columns == population.median[effect], positions == k) * population.links[effect].slope(0.0)
            self._design += predictor[self.subjects, None, None] * cell
        labels = [term.parameters.names[column] for column in columns]
        self.bound = term.filter_system.with_effects(population.effect, numbers[term.rows.series], labels)
        self._solver = term.field_solver(self.bound, method)

    def solve(self, setting: Setting) -> FieldSolution:
        """Raises LinAlgError, or has a value that is not finite, where there is no density."""
        positions, mean, precision = (part[self.index] for part in self._linear)
        root = np.zeros((*self._design.shape[:2], len(setting.root)))
        root[:, : len(self.effects)] = setting.root[self.effects]
        coefficients = Coefficients(self._units, root, self._design, mean - setting.vector[positions], precision)
        return self._solver.solve(setting.vector, coefficients)

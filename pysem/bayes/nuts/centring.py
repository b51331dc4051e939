"""Centres predictors inside the sampler. An intercept then follows its slopes, and a diagonal metric suits them."""

import numpy as np

from pysem.bayes.joint import Joint
from pysem.graph.written import written_parameters

Array = np.ndarray
_TANGLED = 0.8  # the share of a slope's information that the intercepts would take


class Centring:
    """A move of the coordinates by x becomes one by x + `shear` @ x, in which only intercepts have rows."""

    def __init__(self, joint: Joint | None) -> None:
        self.shear = np.zeros((0, 0)) if joint is None else self._found(joint)
        self.active = bool(self.shear.any())

    @staticmethod
    @np.errstate(all="ignore")
    def _found(joint: Joint) -> Array:
        population, table, coordinates = joint.population, joint.likelihood.table, joint.coordinates
        shear = np.zeros((len(table.names),) * 2)
        plain = np.array([inner.name == "identity" for inner in coordinates.inner])
        linear = plain & [outer.name == "identity" for outer in coordinates.outer]
        cells = [cell for form in joint.likelihood.structure.forms for cell in written_parameters(form)]
        means = {table.position[name] for name, matrix, _, _ in cells if matrix.kind == "means"}
        slopes = {table.position[name] for name, matrix, _, _ in cells if matrix.kind in ("effects", "paths")} - means
        rows, cols = (np.array([j for j in sorted(kind) if linear[j]], int) for kind in (means, slopes))
        if len(rows) and len(cols):
            root = joint.likelihood.information_root(joint.centre, np.append(rows, cols))
            size = np.linalg.norm(root[:, rows], axis=0).clip(1e-300)
            weights = np.linalg.lstsq(root[:, rows] / size, root[:, cols], rcond=1e-8)[0] / size[:, None]
            tangled = ((root[:, rows] @ weights) ** 2).sum(axis=0) > _TANGLED * (root[:, cols] ** 2).sum(axis=0)
            shear[np.ix_(rows, cols)] = -weights * tangled
        for (position, effect), values in zip(population.beta, joint.subjects.predictors.T, strict=True):
            values, median = values[joint.subjects.members[:, effect]], population.median[effect]
            if (
                position < len(plain)
                and plain[position]
                and plain[median]
                and values.mean() ** 2 > _TANGLED * (values**2).mean()
            ):
                shear[median, position] = -values.mean()
        return shear

    def spread(self, x: Array) -> Array:
        n = len(self.shear)
        return np.concatenate([x[:n] + self.shear @ x[:n], x[n:]]) if self.active else x

    def gathered(self, gradient: Array) -> Array:
        n = len(self.shear)
        return np.concatenate([gradient[:n] + gradient[:n] @ self.shear, gradient[n:]]) if self.active else gradient

    def undone(self, draws: Array) -> Array:
        """Draws (n, n_free) with their intercepts at the predictors' means."""
        return np.linalg.solve(np.eye(len(self.shear)) + self.shear, draws.T).T if self.active else draws

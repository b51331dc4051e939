"""Gives each factor one sign in all draws, where the model and the priors leave that open."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pysem.bayes.draws import Draws
from pysem.graph.matrices import ModelMatrices
from pysem.graph.nodes import Cells, in_order
from pysem.graph.written import as_written, versions
from pysem.structure import Structure


def _reflections(form: ModelMatrices) -> Iterator[set[str]]:
    """For each latent variable with no fixed path, the parameters whose signs change with its own."""
    meaning, matrices = form.matrix_roles, as_written(form)
    if any(matrix.node.args or not versions(form, matrix.node) for matrix in matrices):
        return
    for variable in np.setdiff1d(np.arange(len(meaning.names)), meaning.observed):
        turned, kept, anchored = set[str](), set[str](), False
        for matrix, cells in [(m, version) for m in matrices for version in versions(form, m.node)]:
            for cell in {*cells.names, *np.flatnonzero(cells.values).tolist()}:
                i, j = matrix.variables(cell)
                turns = (i == variable) != (matrix.cols is not None and j == variable)
                anchored |= bool(turns and cell not in cells.names)
                (turned if turns else kept).update([cells.names[cell]] if cell in cells.names else [])
        if turned and not anchored and turned.isdisjoint(kept):
            yield turned


def aligned(structure: Structure, draws: Draws) -> Draws:
    """Mirror images fit alike, so chains that found different ones would average the loadings towards 0."""
    if draws.method in ("prior", "inla"):
        return draws
    table, theta, forms = structure.table, draws.theta.copy(), [*structure.forms, *structure.population.forms]
    stated = " ".join(target for scope in structure.all_scopes.values() for target in scope.tree.priors)
    leaves = [[leaf for leaf in in_order(form.roles.nodes.values()) if isinstance(leaf, Cells)] for form in forms]
    used = [
        {name for leaf in own for cells in form.groups.variants.get(leaf, [leaf]) for name in cells.names.values()}
        for form, own in zip(forms, leaves, strict=True)
    ]
    for number, form in enumerate(forms):
        for names in _reflections(form):
            places = sorted(table.position[name] for name in names)
            elsewhere = any(names & others for others in used[:number] + used[number + 1 :])
            bounded = np.isfinite([table.lower[places], table.upper[places]]).any()
            if (
                elsewhere
                or bounded
                or any(
                    name in structure.population.labels
                    or name in re.findall(r"`([^`]+)`", stated) + re.split(r"[^\w.~=]+", stated)
                    for name in names
                )
            ):
                continue
            values = theta[..., places] / np.sqrt((theta[..., places] ** 2).mean(axis=(0, 1)))
            axis = np.linalg.eigh(np.tensordot(values, values, ([0, 1], [0, 1])))[1][:, -1]
            side = np.sign(values @ axis)
            if (side != side.flat[0]).any():
                theta[..., places] *= (side * np.sign(axis[np.abs(axis) > 0.1 * np.abs(axis).max()][0]))[..., None]
    return draws if np.array_equal(theta, draws.theta) else replace(draws, theta=theta, states=None)

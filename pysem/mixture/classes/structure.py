"""A model with Classes: as one model whose labels differ, or as several submodels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pysem.data.rows import Rows
from pysem.data.source import ROW_IDS, Data
from pysem.errors import SpecificationError, listing
from pysem.graph.bound import batch_of
from pysem.graph.matrices import ModelMatrices
from pysem.mixture.classes.likelihood import ClassLikelihood
from pysem.mixture.components import split_parts
from pysem.mixture.structure import MixtureMatrices, MixtureStructure, logit_names, permuted_logits
from pysem.mixture.varying import check_predictors, varying_labels
from pysem.spec.mixture import Classes
from pysem.spec.parameters import Entry
from pysem.spec.tree import Tree
from pysem.structure import Structure


def _shared_data(tree: Tree) -> Data | None:
    """The model's own, or else those that its submodels all have."""
    if tree.expectation is not None or len(tree.groups) < 2:
        raise SpecificationError(
            f"Classes() makes the submodels of {tree.name!r} its classes, so it needs at least two, and no expectation "
            'of its own. For classes within one model, say what differs, as in Classes(2, "means").'
        )
    if unfit := [name for name, model in tree.groups.items() if model.expectation is None or model.groups]:
        raise SpecificationError(f"The class {unfit[0]!r} needs an expectation of its own, and can have no groups.")
    datas = [model.data for model in tree.groups.values() if model.data is not None]
    if tree.data is not None or not datas:
        return tree.data
    if not all(data._options() == datas[0]._options() and data._frame.equals(datas[0]._frame) for data in datas):
        raise SpecificationError(
            f"The classes of {tree.name!r} have different data, but must be of the same rows. Give one Data to "
            f"{tree.name!r} itself."
        )
    return datas[0]


def _alone(tree: Tree, name: str, data: Data | None) -> Tree:
    """With only one submodel fitted to the data. The others stay, as algebras may mention their matrices."""
    idle = {key: replace(model, expectation=None, data=None, effects=()) for key, model in tree.groups.items()}
    return replace(tree, data=None, groups=idle | {name: replace(tree.groups[name], data=data)})


def _check_alike(forms: Mapping[str, ModelMatrices]) -> None:
    def described(form: ModelMatrices) -> tuple[object, ...]:
        atoms = {c: (own.discrete, own.atoms, tuple(own.categories)) for c, own in form.distributions.items()}
        return form.observed, form.timing, {c: kind for c, kind in atoms.items() if any(kind)}, bool(atoms)

    (name, first), *others = forms.items()
    for other, form in others:
        if described(form) != described(first):
            raise SpecificationError(
                f"The classes {name!r} and {other!r} must model the same columns in the same order "
                f"({listing(first.observed)}), with the same kind of time, and with like families."
            )


class ClassStructure(MixtureStructure):
    part: Classes

    def __init__(self, tree: Tree) -> None:
        assert isinstance(tree.mixture, Classes)
        self.tree, self.part = tree, tree.mixture
        self._check_tree()
        names = list(tree.groups) if tree.has_submodels else [f"c{j + 1}" for j in range(self.part.k or 0)]
        self.logits = logit_names("logit", self.part.predictors, names)
        added = {name: Entry(True) for row in self.logits for name in row}
        outer, inner = split_parts(tree, added)
        if tree.has_submodels:
            data = _shared_data(tree)
            models = {name: Structure(_alone(inner, name, data)) for name in names}
            check_predictors(models[names[0]], self.part, set(models[names[0]].table.names))
            _check_alike({name: model.forms[0] for name, model in models.items()})
            outer = replace(outer, groups={}, data=data, expectation=tree.groups[names[0]].expectation)
        else:
            models = dict.fromkeys(names, Structure(inner))
        if any(model.levelled for model in models.values()):
            raise self.refusal("a random effect whose median is fixed", " Leave that median free.")
        self._assemble(outer, models, [] if tree.has_submodels else varying_labels(models[names[0]], self.part), added)
        self.forms = []
        for forms in zip(*(model.forms for model in models.values()), strict=True):
            members = [tree.name] if tree.has_submodels else [scope.name for scope in forms[0].groups.members]
            self.forms.append(form := MixtureMatrices(self, forms, members))
            data, has_effects = self.scopes[members[0]].tree.data, any(m.population.labels for m in models.values())
            form.joins_rows = (
                form.has_memory or has_effects or (data is not None and data.subject not in (None, *ROW_IDS))
            )

    def bind(self, form: ModelMatrices, rows: Rows) -> ClassLikelihood:
        assert isinstance(form, MixtureMatrices)
        return ClassLikelihood(form, rows, batch_of(form, self.table, rows, {}), fineness=self.part._level)

    def _permuted_added(self, values: Mapping[str, float], order: Sequence[int] | np.ndarray) -> dict[str, float]:
        return permuted_logits(self.logits, values, order)

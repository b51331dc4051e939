"""A model with Regimes. Any random effects are outside the regimes: given those, a subject's series is a mixture."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pysem.data.rows import Rows
from pysem.errors import SpecificationError, listing, suggest
from pysem.graph.affine import reads
from pysem.graph.bound import batch_of
from pysem.graph.matrices import ModelMatrices
from pysem.mixture.components import split_parts
from pysem.mixture.regimes.chain import ChainNodes, move_names, start_names
from pysem.mixture.regimes.hidden_markov import HiddenMarkovLikelihood
from pysem.mixture.regimes.likelihood import RegimeLikelihood
from pysem.mixture.regimes.switching import SwitchingLikelihood
from pysem.mixture.structure import MixtureMatrices, MixtureStructure, permuted_logits
from pysem.mixture.varying import varying_labels
from pysem.protocols import LinearDynamics
from pysem.spec.hierarchy import RandomEffects
from pysem.spec.mixture import Regimes
from pysem.spec.parameters import Entry
from pysem.spec.scope import random_effects, scopes_of
from pysem.spec.tree import Tree
from pysem.structure import Structure


def _without_effects(tree: Tree) -> Tree:
    return replace(tree, effects=(), groups={name: _without_effects(group) for name, group in tree.groups.items()})


def _in_every_regime(part: RandomEffects, versions: Mapping[str, list[str]]) -> RandomEffects:
    """A label that differs among the regimes is an effect in each, and those are correlated."""
    for label in part.labels:
        if label not in versions:
            raise SpecificationError(
                f"RandomEffects names {label!r}, which is no free parameter.{suggest(label, versions)} There are: "
                f"{listing(versions)}."
            )
    labels = [name for label in part.labels for name in versions[label]]
    predictors = {
        name: part._arguments()["predictors"].get(label, []) for label in part.labels for name in versions[label]
    }
    correlated = part.correlated or (len(part.labels) == 1 and part.labels[0] != "transitions")
    return part._with(labels=labels, correlated=bool(correlated) and len(labels) > 1, predictors=predictors)


class RegimeMatrices(MixtureMatrices):
    """Its rows are series, also if those of the wrapped model are independent."""

    structure: "RegimeStructure"

    def __init__(self, structure: "RegimeStructure", inner: ModelMatrices) -> None:
        super().__init__(structure, [inner] * structure.k, [scope.name for scope in inner.groups.members])
        if not self.has_memory:
            self.timing = "continuous" if structure.part._uneven else "discrete"
        elif self.distributions:
            raise structure.refusal(
                "both dynamics and columns that are not Gaussian",
                " Leave the lags out, for a hidden Markov model, or take the columns as continuous.",
            )
        self.every_occasion = True
        self.chain = ChainNodes.of(structure.part, structure.names, structure.table, self.continuous)

    def drivers(self) -> frozenset[Hashable]:
        return super().drivers() | set(self.structure.part.predictors)


class RegimeStructure(MixtureStructure):
    part: Regimes

    def __init__(self, tree: Tree) -> None:
        assert isinstance(tree.mixture, Regimes)
        self.tree, self.part = tree, tree.mixture
        self._check_tree()
        names, effects = [f"r{j + 1}" for j in range(self.part.k or 0)], random_effects(scopes_of(tree))
        self.moves, self.starts = move_names(self.part, names), start_names(self.part, names)
        added = {name: Entry(True) for name in (*self.moves.values(), *(name for row in self.starts for name in row))}
        outer, inner = split_parts(tree, [*added, "cor", *(name for part in effects for name, *_ in part._added())])
        model = Structure(_without_effects(inner))
        varying = varying_labels(model, self.part)
        versions = {
            label: [f"{label}.{name}" for name in names] if label in varying else [label] for label in model.table.names
        }
        versions |= {name: [name] for own in (added, *versions.values()) for name in own if name not in versions}
        versions.setdefault(
            "transitions", [name for (predictor, _, _), name in self.moves.items() if predictor is None]
        )
        effects = [
            _in_every_regime(part, versions) for part in effects if len(names) > 1 or part.labels != ("transitions",)
        ]
        if held := [
            label for part in effects for label in part.labels if getattr(outer.parameters.get(label), "_fixed", False)
        ]:
            raise self.refusal(f"a random effect whose median is fixed, {held[0]!r}")
        self._assemble(replace(outer, effects=tuple(effects)), dict.fromkeys(names, model), varying, added)
        random = [label for label in model.table.names if not set(versions[label]).isdisjoint(self.population.labels)]
        for form in model.forms:  # no subject is cut for being unstable in some regime
            if isinstance(form, LinearDynamics):
                form.run_in = reads(form.unit.A, random, form.groups.variants)
        self.forms = [RegimeMatrices(self, form) for form in model.forms]

    def bind(self, form: ModelMatrices, rows: Rows) -> RegimeLikelihood:
        assert isinstance(form, RegimeMatrices)
        kind = SwitchingLikelihood if form.has_memory else HiddenMarkovLikelihood
        return kind(form, rows, batch_of(form, self.table, rows, {}), fineness=self.part.depth)

    def _permuted_added(self, values: Mapping[str, float], order: Sequence[int] | np.ndarray) -> dict[str, float]:
        moves = {name: values[self.moves[x, order[i], order[j]]] for (x, i, j), name in self.moves.items()}
        return moves | permuted_logits(self.starts, values, order)

    def _sources(self, order: Sequence[int] | np.ndarray) -> dict[str, str]:
        """For each name that depends on the order, the name whose value it takes."""
        source = {name: self.moves[x, order[i], order[j]] for (x, i, j), name in self.moves.items()}
        for model, j in zip(self.models, order, strict=True):
            source |= {model.names[label]: self.models[j].names[label] for label in self.varying}
        return source

    def effect_order(self, order: Sequence[int] | np.ndarray) -> list[int]:
        """That of the random effects, under an `order` of the regimes."""
        source = self._sources(order)
        return [self.population.effect[source.get(label, label)] for label in self.population.labels]

    def permuted(self, theta: np.ndarray, order: Sequence[int] | np.ndarray) -> np.ndarray | None:
        """The random effects' own parameters follow their labels."""
        out, old, source = super().permuted(theta, order), self.full(theta), self._sources(order)
        pattern = "|".join(re.escape(name) for name in sorted(source, key=len, reverse=True))
        for name in self.population.added if source else ():
            sides = re.findall(pattern, name)
            other = re.sub(pattern, lambda match: source[match[0]], name)
            mirrored = f"cor_{source[sides[1]]}_{source[sides[0]]}" if len(sides) == 2 else other
            if out is None or (other not in old and mirrored not in old):
                return None
            out[self.table.position[name]] = old[other if other in old else mirrored]
        return out

"""The RAM expectation (McArdle and McDonald 1984)."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pysem.errors import SpecificationError
from pysem.graph.groups import GroupSet
from pysem.graph.matrices import MatrixRoles
from pysem.graph.nodes import Cells, Node, call, eye, product, total, zeros
from pysem.graph.roles import ONE
from pysem.models.sem.matrices import Factors, SemMatrices

_MANY = 24  # variables


class RamMatrices(SemMatrices):
    """v = A v + Gamma u + N(M', S) and y = F v, so cov(y) = F inv(I - A) S inv(I - A)' F'."""

    def __init__(self, groups: GroupSet) -> None:
        super().__init__(groups)
        roles = self.roles
        size, F = roles["A"].shape[0], roles["F"]
        given = roles.names("F", 1) or roles.names("A", 1) or roles.names("A", 0) or roles.names("S", 1)
        variables = (size, "variable, observed or latent", given if given and len(given) == size else None)
        roles.check("A", variables, variables)
        roles.check("S", variables, variables)
        roles.check("F", roles.observed(), variables)
        roles.check("M", ONE, variables)
        roles.check("Gamma", variables, roles.inputs("Gamma"))
        roles.check("scales", ONE, (len(self.ordinal), "ordinal column", [self.observed[j] for j in self.ordinal]))

        plain = isinstance(F, Cells) and not F.names
        picks = np.abs(F.values) if isinstance(F, Cells) and plain else np.eye(*F.shape)
        observed = picks.argmax(axis=1)
        latent = np.flatnonzero(~picks.any(axis=0)) if plain else np.arange(size)
        names = list(given or [""] * size)
        for column, i in zip(self.observed, observed, strict=True):
            if plain and names[i] != column and names[i] in self.observed and np.count_nonzero(picks) == len(picks):
                raise SpecificationError(
                    f"{roles.title('F')} picks the variable {names[i]!r} in the row for the observed column "
                    f"{column!r}. Its rows follow `observed`, so put them in the same order."
                )
            names[i] = names[i] or (column if plain else "")
        for number, i in enumerate(latent, 1):
            names[i] = names[i] or f"factor{number}"
        v = np.arange(size)
        self.matrix_roles = MatrixRoles(
            tuple(names),
            observed,
            paths={"A": (v, v)},
            covariances={"S": v},
            means={"M": v},
            effects={"Gamma": v} if roles.get("Gamma") else {},
        )

        reach = call("inv", eye(size) - roles["A"])  # total effects
        seen, written = F @ reach, roles["S"]
        self._pushed = means = total(
            roles["M"].T if roles.get("M") else None, product(roles.get("Gamma"), roles.get("u"))
        )
        if roles.get("scales"):
            self.roles = roles = replace(roles, nodes=roles.nodes | {"S": written + self._residual_variances(seen)})
        self.cov = seen @ roles["S"] @ seen.T
        shown = tuple(names[i] for i in latent)
        self.factors = Factors(shown, latent, F, product(reach, means), reach @ roles["S"] @ reach.T, None)
        if self.ordinal and self._picks(groups.variants) and isinstance(written, Cells):
            self.factors = self._with_errors(self.factors, written)
        self.set_means(["M"], product(seen, means), None)

    def _residual_variances(self, seen: Node) -> Node:
        """Those that give each ordinal column the variance 1 / scale^2. That is linear in them, also for a mediator."""
        variables, seen = self.matrix_roles.observed[self.ordinal], seen.block(self.ordinal)
        reach, scales = seen.block(range(len(variables)), variables), self.roles["scales"].T
        wanted = call("/", Cells(np.ones(scales.shape)), scales * scales) - call(
            "diag", seen @ self.roles["S"] @ seen.T
        )
        places = Cells(np.eye(seen.shape[1])[:, variables])
        return (places @ call("inv", reach * reach) @ wanted) * eye(seen.shape[1])

    def _used(self, cells: Cells, variants: Mapping[Cells, list[Cells]]) -> np.ndarray:
        """Flags those that are not 0 in every group."""
        used = np.zeros(cells.shape, bool)
        for version in variants.get(cells, [cells]):
            used |= version.values != 0
            used.flat[list(version.names)] = True
        return used

    def _picks(self, variants: Mapping[Cells, list[Cells]]) -> bool:
        """Whether A is a plain matrix, and F only picks the observed variables."""
        A, F, seen = self.roles["A"], self.roles["F"], self.matrix_roles.observed
        if not (isinstance(A, Cells) and isinstance(F, Cells) and len(set(seen)) == len(seen)):
            return False
        return all(not own.names and (own.values == np.eye(A.shape[0])[seen]).all() for own in variants.get(F, [F]))

    def _with_errors(self, whole: Factors, written: Cells) -> Factors:
        """With the columns that only measure the rest taken out of the factors, which leaves few to integrate over."""
        A, S, seen, variants = self.roles["A"], self.roles["S"], self.matrix_roles.observed, self.groups.variants
        assert isinstance(A, Cells)
        inner = self._used(A, variants).any(axis=0) | ~np.isin(np.arange(A.shape[0]), seen)
        for _ in inner:
            inner = inner | self._used(written, variants)[inner].any(axis=0)
        rest, outer = np.flatnonzero(inner), Cells(np.eye(len(inner))[seen] * ~inner)
        offset, error = product(outer, self._pushed), outer @ S @ outer.T
        if not len(rest):
            return Factors((), rest, zeros(len(seen), 1), None, zeros(1, 1), error, offset)
        loadings = Cells(np.eye(len(inner))[np.ix_(seen, rest)]) + outer @ A.block(range(len(inner)), rest)
        mean, shown = whole.mean and whole.mean.block(rest), np.searchsorted(rest, whole.shown)
        return Factors(whole.names, shown, loadings, mean, whole.cov.block(rest, rest), error, offset)

    def moments(self, variants: Mapping[Cells, list[Cells]]) -> list[Node]:
        """With few variables that send paths, inv(I - A) = I + A[:, senders] inv(I - A[senders, senders]) is cheap."""
        A, S, means, seen = self.roles["A"], self.roles["S"], self._pushed, self.matrix_roles.observed
        if not (isinstance(A, Cells) and (size := A.shape[0]) >= _MANY and self._picks(variants)):
            return super().moments(variants)
        if not 0 < len(senders := np.flatnonzero(self._used(A, variants).any(axis=0))) < size / 2:
            return super().moments(variants)
        through = A.block(seen, senders) @ call("inv", eye(len(senders)) - A.block(senders, senders))
        left = call("hstack", through, through @ S.block(senders, senders) + S.block(seen, senders))
        cov = S.block(seen, seen) + left @ call("vstack", S.block(senders, seen), through.T)
        return [cov, means.block(seen) + through @ means.block(senders) if means and self.roles.get("M") else self.mean]

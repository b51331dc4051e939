"""The RAM expectation (McArdle and McDonald 1984)."""

from collections.abc import Mapping

import numpy as np

from pysem.errors import SpecificationError
from pysem.graph.groups import GroupSet
from pysem.graph.matrices import MatrixRoles
from pysem.graph.nodes import Cells, Node, call, eye, product
from pysem.graph.roles import ONE
from pysem.models.sem.matrices import Factors, SemMatrices

_MANY = 24  # variables


class RamMatrices(SemMatrices):
    """v = A v + N(M', S) and y = F v, so cov(y) = F inv(I - A) S inv(I - A)' F'."""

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
            tuple(names), observed, paths={"A": (v, v)}, covariances={"S": v}, means={"M": v}
        )

        reach = call("inv", eye(size) - roles["A"])  # total effects
        seen, means = F @ reach, roles["M"].T if roles.get("M") else None
        self.cov = seen @ roles["S"] @ seen.T
        shown = tuple(names[i] for i in latent)
        self.factors = Factors(shown, latent, F, product(reach, means), reach @ roles["S"] @ reach.T, None)
        self.set_means(["M"], product(seen, means), None)

    def moments(self, variants: Mapping[Cells, list[Cells]]) -> list[Node]:
        """With few variables that send paths, inv(I - A) = I + A[:, senders] inv(I - A[senders, senders]) is cheap."""
        (A, S, F), M = (self.roles[role] for role in "ASF"), self.roles.get("M")
        if not (isinstance(A, Cells) and isinstance(F, Cells) and (size := A.shape[0]) >= _MANY):
            return super().moments(variants)
        sends, seen = np.zeros(size, bool), self.matrix_roles.observed
        for version in variants.get(A, [A]):
            sends |= version.values.any(axis=0)
            sends[[cell % size for cell in version.names]] = True
        picks = all(not cells.names and (cells.values == np.eye(size)[seen]).all() for cells in variants.get(F, [F]))
        if not (picks and len(set(seen)) == len(seen) and 0 < len(senders := np.flatnonzero(sends)) < size / 2):
            return super().moments(variants)
        through = A.block(seen, senders) @ call("inv", eye(len(senders)) - A.block(senders, senders))
        left = call("hstack", through, through @ S.block(senders, senders) + S.block(seen, senders))
        cov = S.block(seen, seen) + left @ call("vstack", S.block(senders, seen), through.T)
        return [cov, self.mean if M is None else M.T.block(seen) + through @ M.T.block(senders)]

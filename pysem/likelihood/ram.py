"""The RAM expectation (McArdle and McDonald 1984)."""

import numpy as np

from pysem.errors import SpecificationError
from pysem.likelihood.family import Family
from pysem.likelihood.sem import Factors, SemForm
from pysem.likelihood.term import Anatomy
from pysem.spec.graph import Cells, call, eye, product
from pysem.spec.roles import ONE


class RamForm(SemForm):
    """v = A v + N(M', S) and y = F v, so cov(y) = F inv(I - A) S inv(I - A)' F'."""

    def __init__(self, family: Family) -> None:
        super().__init__(family)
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
        for column, at in zip(self.observed, observed, strict=True):
            if plain and names[at] != column and names[at] in self.observed and np.count_nonzero(picks) == len(picks):
                raise SpecificationError(
                    f"{roles.title('F')} picks the variable {names[at]!r} in the row for the observed column "
                    f"{column!r}. Its rows follow `observed`, so put them in the same order."
                )
            names[at] = names[at] or (column if plain else "")
        for number, at in enumerate(latent, 1):
            names[at] = names[at] or f"factor{number}"
        v = np.arange(size)
        self.anatomy = Anatomy(tuple(names), observed, paths={"A": (v, v)}, covariances={"S": v}, means={"M": v})

        reach = call("inv", eye(size) - roles["A"])  # total effects
        seen, means = F @ reach, roles["M"].T if roles.get("M") else None
        self.cov = seen @ roles["S"] @ seen.T
        shown = tuple(names[at] for at in latent)
        self.factors = Factors(shown, latent, F, product(reach, means), reach @ roles["S"] @ reach.T, None)
        self.set_means(["M"], product(seen, means), None)

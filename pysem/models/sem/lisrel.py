"""The LISREL expectation in its all-y form, with covariates (Hunter 2018, equations 3 and 4)."""

import numpy as np

from pysem.graph.groups import GroupSet
from pysem.graph.matrices import MatrixRoles
from pysem.graph.nodes import call, eye, product, total
from pysem.graph.roles import ONE
from pysem.models.sem.matrices import Factors, SemMatrices


class LisrelMatrices(SemMatrices):
    """eta = alpha + B eta + Gamma u + N(0, Psi), and y = nu + Lambda eta + K u + N(0, Theta)."""

    def __init__(self, groups: GroupSet) -> None:
        super().__init__(groups)
        roles, observed = self.roles, self.roles.observed()
        size, given = roles["Lambda"].shape[1], roles.names("Lambda", 1)
        latent, inputs = (size, "latent variable", given), roles.inputs("Gamma", "K")
        sides = {
            "Lambda": (observed, latent), "B": (latent, latent), "Psi": (latent, latent), "Theta": (observed, observed),
            "alpha": (latent, ONE), "nu": (observed, ONE), "Gamma": (latent, inputs), "K": (observed, inputs),
        }  # fmt: skip
        for role, (rows, cols) in sides.items():
            roles.check(role, rows, cols)
        names = given or tuple(f"factor{number + 1}" for number in range(size))
        y, eta = np.arange(observed[0]), observed[0] + np.arange(size)
        self.matrix_roles = MatrixRoles(
            self.observed + names,
            y,
            paths={"Lambda": (y, eta), "B": (eta, eta)},
            covariances={"Psi": eta, "Theta": y},
            means={"alpha": eta, "nu": y},
            effects={"Gamma": eta, "K": y},
        )

        mean, cov = total(roles.get("alpha"), product(roles.get("Gamma"), roles.get("u"))), roles["Psi"]
        if roles.get("B"):
            reach = call("inv", eye(size) - roles["B"])
            mean, cov = product(reach, mean), reach @ cov @ reach.T
        loadings = roles["Lambda"]
        self.cov = loadings @ cov @ loadings.T + roles["Theta"]
        self.factors = Factors(names, np.arange(size), loadings, mean, cov, roles["Theta"])
        direct = total(roles.get("nu"), product(roles.get("K"), roles.get("u")))
        self.set_means(["nu", "alpha"], product(loadings, mean), direct)

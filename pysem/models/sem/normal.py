"""The Normal expectation: the covariance and the means as given."""

import numpy as np

from pysem.graph.groups import GroupSet
from pysem.graph.matrices import MatrixRoles
from pysem.graph.roles import ONE
from pysem.models.sem.matrices import SemMatrices


class NormalMatrices(SemMatrices):
    """y ~ N(means', cov)."""

    def __init__(self, groups: GroupSet) -> None:
        super().__init__(groups)
        roles, observed = self.roles, self.roles.observed()
        roles.check("cov", observed, observed)
        roles.check("means", ONE, observed)
        y = np.arange(observed[0])
        self.matrix_roles = MatrixRoles(self.observed, y, paths={}, covariances={"cov": y}, means={"means": y})
        self.cov = roles["cov"]
        self.set_means(["means"], None, roles["means"].T if roles.get("means") else None)

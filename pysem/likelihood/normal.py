"""The Normal expectation: the covariance and the means as given."""

import numpy as np

from pysem.likelihood.family import Family
from pysem.likelihood.sem import SemForm
from pysem.likelihood.term import Anatomy
from pysem.spec.roles import ONE


class NormalForm(SemForm):
    """y ~ N(means', cov)."""

    def __init__(self, family: Family) -> None:
        super().__init__(family)
        roles, observed = self.roles, self.roles.observed()
        roles.check("cov", observed, observed)
        roles.check("means", ONE, observed)
        y = np.arange(observed[0])
        self.anatomy = Anatomy(self.observed, y, paths={}, covariances={"cov": y}, means={"means": y})
        self.cov = roles["cov"]
        self.set_means(["means"], None, roles["means"].T if roles.get("means") else None)

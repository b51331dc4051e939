"""CFI, TLI and RMSEA from a chi-square."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import chndtr


class Tested(NamedTuple):
    """If the model is right, `chi2` has the mean `factor` times `df`."""

    chi2: float
    df: float
    factor: float = 1.0

    @property
    def excess(self) -> float:
        return self.chi2 - self.factor * self.df if self.df else 0.0


@np.errstate(all="ignore")
def cfi_and_tli(model: Tested, base: Tested) -> dict[str, float]:
    excess = np.maximum(model.excess, 0.0)
    tli = (
        1 - np.float64(model.excess) / model.df / (np.float64(base.excess) / base.df)
        if model.df
        else 1.0 + 0 * base.chi2
    )
    return {"cfi": 1 - excess / np.max([base.excess, excess, 1e-300]), "tli": tli}


def _noncentrality(chi2: float, df: float, probability: float) -> float:
    """That at which chi2 is the given quantile; 0 if there is none."""
    if not chndtr(chi2, df, 0.0) > probability:
        return 0.0 * chi2
    return brentq(lambda shift: chndtr(chi2, df, shift) - probability, 0.0, chi2 + 10 * np.sqrt(chi2) + 50)


def rmsea(model: Tested, n: float) -> dict[str, float]:
    """With its 90% interval."""
    chi2, df, factor = model
    ends = (factor * _noncentrality(chi2 / factor, df, p) if df else 0.0 for p in (0.95, 0.05))
    roots = np.sqrt(np.array([np.maximum(model.excess, 0.0), *ends]) / (n * (df or 1)))
    return dict(zip(("rmsea", "rmsea_lower", "rmsea_upper"), roots, strict=True))

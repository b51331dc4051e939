"""The distributions that an observed column may have given its signal. A new one is a class, and a row here."""

from pysem.families.base import ResponseDistribution
from pysem.families.categories import Binomial, Ordinal
from pysem.families.continuous import Gamma, StudentT
from pysem.families.counts import NegativeBinomial, Poisson

DISTRIBUTIONS: dict[str, type[ResponseDistribution]] = {
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "bernoulli": Binomial,
    "binomial": Binomial,
    "gamma": Gamma,
    "student_t": StudentT,
    "ordinal": Ordinal,
}

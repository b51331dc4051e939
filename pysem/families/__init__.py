"""The distributions that an observed column may have given its signal. A new one is a class, and a row here."""

from pysem.families.base import ResponseDistribution
from pysem.families.bounded import Beta, Censored
from pysem.families.categories import Binomial, Ordinal
from pysem.families.continuous import Gamma, StudentT
from pysem.families.counts import NegativeBinomial, Poisson
from pysem.families.cut import Ordered
from pysem.families.zeros import TwoPart, ZeroInflatedPoisson

DISTRIBUTIONS: dict[str, type[ResponseDistribution]] = {
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "bernoulli": Binomial,
    "binomial": Binomial,
    "gamma": Gamma,
    "student_t": StudentT,
    "ordinal": Ordinal,
    "ordered": Ordered,
    "censored": Censored,
    "two_part": TwoPart,
    "zero_inflated_poisson": ZeroInflatedPoisson,
    "beta": Beta,
}

"""Which sampler suits a model."""

from collections.abc import Callable

from pysem.bayes.gibbs import Gibbs
from pysem.bayes.joint import Joint
from pysem.bayes.nuts import available


def choose(joint: Joint, gibbs: Callable[[], Gibbs]) -> tuple[str, str]:
    """The method, and a sentence that says so."""
    if joint.priors.joint:
        return "nuts", "sampling by NUTS, which joint priors need."
    if gibbs().conjugate:
        return "gibbs", "sampling by Gibbs, as every parameter has a conditional of known form."
    if available():
        return "nuts", "sampling by NUTS, as some parameters have no conditional of known form."
    return "gibbs", 'sampling by Gibbs. NUTS would suit this model better: pip install "pysem-mx[bayes]".'

"""Which sampler suits a model."""

from collections.abc import Callable

from pysem.bayes.gibbs.sampler import Gibbs
from pysem.bayes.joint import Joint
from pysem.bayes.nuts.sampler import available
from pysem.errors import SpecificationError
from pysem.models.spatial.likelihood import AreaLikelihood
from pysem.objectives.ml import Likelihood


def check_method(likelihood: Likelihood, method: str) -> None:
    if likelihood.approximate:
        raise SpecificationError(
            f"Model {likelihood.name!r} has columns that are not Gaussian, which the samplers do not take. Use inla()."
        )
    if method == "gibbs" and _over_areas(likelihood):
        raise SpecificationError(f'Model {likelihood.name!r} is over areas. Use inla(), or sample("nuts").')


def _over_areas(likelihood: Likelihood) -> bool:
    return any(isinstance(term, AreaLikelihood) for term in likelihood.terms)


def choose(joint: Joint, gibbs: Callable[[], Gibbs]) -> tuple[str, str]:
    """The method, and a sentence that says so."""
    if joint.priors.joint or _over_areas(joint.likelihood):
        return "nuts", f"sampling by NUTS, which {'joint priors' if joint.priors.joint else 'areas'} need."
    if gibbs().conjugate:
        return "gibbs", "sampling by Gibbs, as every parameter has a conditional of known form."
    if available():
        return "nuts", "sampling by NUTS, as some parameters have no conditional of known form."
    return "gibbs", 'sampling by Gibbs. NUTS would suit this model better: pip install "pysem-mx[bayes]".'

"""Which sampler suits a model."""

from collections.abc import Callable

from pysem.bayes.gibbs import Gibbs
from pysem.bayes.joint import Joint
from pysem.bayes.nuts import available
from pysem.errors import SpecificationError
from pysem.likelihood.areas import AreaTerm
from pysem.likelihood.problem import Problem


def check_method(problem: Problem, method: str) -> None:
    if problem.approximate:
        raise SpecificationError(
            f"Model {problem.name!r} has columns that are not Gaussian, which the samplers do not take. Use inla()."
        )
    if method == "gibbs" and _over_areas(problem):
        raise SpecificationError(f'Model {problem.name!r} is over areas. Use inla(), or sample("nuts").')


def _over_areas(problem: Problem) -> bool:
    return any(isinstance(term, AreaTerm) for term in problem.terms)


def choose(joint: Joint, gibbs: Callable[[], Gibbs]) -> tuple[str, str]:
    """The method, and a sentence that says so."""
    if joint.priors.joint or _over_areas(joint.problem):
        return "nuts", f"sampling by NUTS, which {'joint priors' if joint.priors.joint else 'areas'} need."
    if gibbs().conjugate:
        return "gibbs", "sampling by Gibbs, as every parameter has a conditional of known form."
    if available():
        return "nuts", "sampling by NUTS, as some parameters have no conditional of known form."
    return "gibbs", 'sampling by Gibbs. NUTS would suit this model better: pip install "pysem-mx[bayes]".'

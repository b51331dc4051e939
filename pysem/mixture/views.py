"""One component of a result, as a result of the model that it wraps. This is how `group="c1"` is answered."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from pysem.bayes.draws import Draws
from pysem.errors import SpecificationError, listing
from pysem.estimation.estimate import Estimate
from pysem.mixture.components import WrappedModel
from pysem.mixture.structure import MixtureStructure
from pysem.multilevel.subjects import Subjects

Method = TypeVar("Method", bound=Callable[..., Any])


def _estimate_of(model: WrappedModel, whole: Estimate) -> Estimate:
    """With the covariance that its parameters have in the mixture. It has no -2LL of its own."""
    optimum, J = whole.optimum, model.jacobian
    point = optimum.point._replace(theta=model.vector(whole.theta), value=np.nan, gradient=J @ optimum.point.gradient)
    if (curvature := optimum.curvature) is not None:
        moved = {name: J @ getattr(curvature, name) for name in ("root", "ridges", "step")}
        scale, at_bound = np.where(model.index < 0, 1.0, J @ curvature.scale), J @ curvature.at_bound > 0
        curvature = replace(curvature, **moved, scale=scale, at_bound=at_bound, hessian=J @ curvature.hessian @ J.T)
    optimum = replace(optimum, point=point, curvature=curvature, runaway=J @ optimum.runaway > 0)
    return replace(whole, optimum=optimum, attempts=(), searched=None, integration=None, counts=None)


def _draws_of(model: WrappedModel, whole: Draws) -> Draws:
    eta = np.zeros((*whole.eta.shape[:3], len(model.structure.population.labels)))
    return replace(whole, theta=model.vector(whole.theta), eta=eta, method="nuts", remarks=None, states=None)


def view(result: Any, model: WrappedModel) -> Any:
    """A Fit or a Posterior, of which only the methods that are marked `by_component` make sense."""
    inner = result.model._of(model.structure.tree)
    vars(inner)["_structure"] = model.structure
    record = (
        _estimate_of(model, result._record)
        if isinstance(result._record, Estimate)
        else _draws_of(model, result._record)
    )
    (found := type(result)(inner, record))._is_component = True
    return found


def check_one_solution(structure: Any, levels: list[Any]) -> None:
    """Refuse to average over subjects, who would all count as if they were in this class."""
    if any(len(level.subjects) for level in levels):
        raise SpecificationError(
            f"Model {structure.tree.name!r} has random slopes or variances within its classes, so a class has no one "
            "standardised solution. See dynamics(group=...) for its median subject."
        )


def _stacked(parts: dict[str, Any], noun: str) -> Any:
    first = next(iter(parts.values()))
    if isinstance(first, pd.DataFrame):
        return pd.concat(parts, names=[noun])
    joined = {f"{key}.{name}": value for name, part in parts.items() for key, value in part.items()}
    return pd.Series(joined, name=first.name, dtype=float) if isinstance(first, pd.Series) else joined


def by_component(together: bool = False) -> Callable[[Method], Method]:
    """For a method with `group`, which in a mixture names a component, or is (component, group).

    Without one, the components' results come `together`, or the call is refused.
    """

    def decorate(method: Method) -> Method:
        @wraps(method)
        def call(self: Any, *args: Any, **options: Any) -> Any:
            if not isinstance(structure := self._model._structure, MixtureStructure):
                return method(self, *args, **options)
            group, models, noun = options.pop("group", None), {m.name: m for m in structure.models}, structure.part.noun
            name, group = group if isinstance(group, tuple) and len(group) == 2 else (group, None)
            if options.get("subject") is not None or (
                args and args[0] is not None and "subject" in method.__code__.co_varnames[:2]
            ):
                raise SpecificationError(
                    f"{method.__name__}() is of a {noun}, and takes no `subject`. See subject_params() for a subject's "
                    "own values."
                )
            if (name is not None and name not in structure.names) or (name is None and not together):
                raise SpecificationError(
                    f"Say which {noun} of {structure.tree.name!r} is meant, with group=. There are: {listing(models)}."
                    + (
                        f" With groups too, write group=({structure.names[0]!r}, <group>)."
                        if len(structure.scopes) > 1
                        else ""
                    )
                )

            def of(model: WrappedModel) -> Any:
                own = options | {"group": model.name if structure.tree.has_submodels else group}
                if options.get("cov") is not None:
                    own["cov"] = self._solution.covariance(model.jacobian, options["cov"])
                return method(self._components[model.name], *args, **own)

            return of(models[name]) if name is not None else _stacked({key: of(m) for key, m in models.items()}, noun)

        return cast(Method, call)

    return decorate


def effects_within(term: Any, theta: np.ndarray, labels: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """(n_unit, n_label) the means of the subjects' effects given the data, and of their squares, over the classes."""
    sums = np.zeros((2, len(term.has_data), len(labels)))
    for model, own, posterior in zip(term.models, term.within, term.by_unit(theta, False).posterior.T, strict=True):
        vector, population = model.vector(theta), model.structure.population
        position = model.structure.table.position
        values = np.array([vector[position[label]] if label in position else np.nan for label in labels])
        values, weights = np.tile(values, (1, len(posterior), 1)), np.ones((1, len(posterior)))
        if population.labels:
            eta, weights = own.effects(vector)
            values = np.repeat(values, len(eta), axis=0)
            values[..., [labels.index(label) for label in population.labels]] = population.natural(eta)
        sums += np.einsum("pn,mpnk->mnk", weights * posterior, np.array([values, values**2]))
    return sums[0], sums[1]


def subjects_within(likelihood: Any, thetas: np.ndarray, statistic: Any) -> pd.DataFrame:
    """See Fit.subject_params, for random effects within classes."""
    if not isinstance(statistic, str) or statistic not in ("mean", "sd"):
        raise SpecificationError(f'With classes, `statistic` must be "mean" or "sd", not {statistic!r}.')
    labels = likelihood.structure.effects_within
    moments = [np.mean([effects_within(term, theta, labels) for theta in thetas], axis=0) for term in likelihood.terms]
    mean, square = np.concatenate(moments, axis=1)
    index = Subjects(likelihood.structure.population, likelihood.terms).index
    return pd.DataFrame(mean if statistic == "mean" else np.sqrt((square - mean**2).clip(0)), index, labels)

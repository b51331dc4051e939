"""The parts that make a model hierarchical or Bayesian."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

from pysem.errors import SpecificationError, suggest
from pysem.spec.distributions import Distribution, parse_distribution
from pysem.spec.parser import parse
from pysem.spec.parts import Part


def _names(value: Any, what: str) -> tuple[str, ...]:
    listed = tuple(value) if hasattr(value, "__iter__") and not isinstance(value, str) else (value,)
    if not all(isinstance(name, str) for name in listed) or len(set(listed)) != len(listed):
        raise SpecificationError(f"{what} must list distinct names, as text, not {value!r}.")
    return tuple(map(str, listed))


class RandomEffects(Part):
    """These parameters vary normally over subjects, on a link scale: the log for a variance or for the distance to a
    single bound, the logit between two bounds, and else the parameter itself.

    A label then stands for the median subject at predictors of zero. The model gains `sd_a` for each label `a`; with
    `correlated`, `cor_a_b` for each pair; and with `predictors={"a": ["age"]}`, `beta_a_age`. These are on the link
    scale.

    `stationary=True`, the default under a stationary start, cuts the joint density to subjects with stable dynamics.
    """

    name = "random_effects"  # for Model.remove
    labels: tuple[str, ...]
    correlated: bool
    predictors: tuple[tuple[str, str], ...]  # (label, column)
    stationary: bool | None

    def __init__(
        self,
        labels: Sequence[str],
        *,
        correlated: bool = False,
        predictors: Mapping[str, Sequence[str]] | None = None,
        stationary: bool | None = None,
    ) -> None:
        if not (names := _names(labels, "RandomEffects")):
            raise SpecificationError("RandomEffects needs at least one label.")
        if not isinstance(correlated, bool) or not isinstance(stationary, bool | None):
            raise SpecificationError("`correlated` and `stationary` of RandomEffects must be True or False.")
        if not isinstance(predictors, Mapping | None):
            raise SpecificationError('`predictors` gives the columns for each label, as in {"a": ["age"]}.')
        for label in predictors or {}:
            if label not in names:
                raise SpecificationError(
                    f"`predictors` names {label!r}, which is not among the random effects.{suggest(label, names)}"
                )
        columns = {label: _names(given, f"The predictors of {label!r}") for label, given in (predictors or {}).items()}
        pairs = tuple((label, column) for label in columns for column in columns[label])
        self._set(labels=names, correlated=correlated, predictors=pairs, stationary=stationary)
        self._set(_key=("RandomEffects", names, correlated, pairs, stationary))

    def _added(self) -> list[tuple[str, float, float | None, float | None]]:
        """The name, start and bounds of each parameter that it adds."""
        pairs = combinations(self.labels if self.correlated else (), 2)
        return [
            *((f"sd_{label}", 0.1, 0.0, None) for label in self.labels),
            *((f"cor_{a}_{b}", 0.0, -1.0, 1.0) for a, b in pairs),
            *((f"beta_{label}_{column}", 0.0, None, None) for label, column in self.predictors),
        ]

    def __repr__(self) -> str:
        predictors = {label: [c for target, c in self.predictors if target == label] for label, _ in self.predictors}
        options = {
            "correlated": self.correlated or None,
            "predictors": predictors or None,
            "stationary": self.stationary,
        }
        given = "".join(f", {key}={value!r}" for key, value in options.items() if value is not None)
        return f"RandomEffects({list(self.labels)!r}{given})"


class Prior(Part):
    """A prior for a parameter, or for a monotone expression of one, such as Prior("1 / w", "gamma(1, 0.0005)").

    A target with several cells gives each its own copy of the prior. Prior("cor", "lkj(2)") is for the correlations of
    random effects. A prior replaces an earlier one on the same parameter. `fit()` ignores priors.

    With `joint`, the target is any expression, and the density of its cells multiplies all other priors, with no
    Jacobian: once for each subject if it involves a random effect.
    """

    target: str
    distribution: str
    joint: bool
    _distribution: Distribution

    def __init__(self, target: Any, distribution: str, *, joint: bool = False) -> None:
        text = target if isinstance(target, str) else str(parse(target, "a Prior"))
        parsed = parse_distribution(distribution)
        if parsed.kind == "lkj" and text != "cor":
            raise SpecificationError(
                f'lkj is for the correlations of random effects, as in Prior("cor", "lkj(1)"), not for {text!r}.'
            )
        if not isinstance(joint, bool) or (joint and parsed.kind == "lkj"):
            raise SpecificationError("`joint` of a Prior must be True or False, and False for lkj.")
        self._set(target=text, distribution=str(parsed), joint=joint, _distribution=parsed)
        self._set(_key=("Prior", text, parsed, joint))

    def __repr__(self) -> str:
        return f"Prior({self.target!r}, {self.distribution!r}{', joint=True' if self.joint else ''})"

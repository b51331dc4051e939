"""One replication of a study, as a record of plain numbers and text."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from pysem.errors import DataError, EstimationError, PysemError, quietly
from pysem.inference.intervals import quantities
from pysem.model import Model
from pysem.results import Fit, compare
from pysem.studies.designs import Design, Source

Record = dict[str, Any]


def _number(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


@dataclass(frozen=True)
class Plan:
    """All that a worker needs. `targets` are those besides the free parameters."""

    source: Source
    models: dict[str, Model]
    targets: tuple[str, ...]
    level: float
    method: str

    def true_value(self, design: Design, name: str) -> float | None:
        """What the generating model makes of a label or an expression, if it knows the names."""
        structure, truth = self.source.model._structure, self.source.truth(design)
        if name in truth:
            return float(truth[name])
        try:
            function = structure.function(structure.resolver.text(name, "a target"), name, {})
            value = function(self.source.model._vector(truth))
        except PysemError:
            return None
        return _number(value.item()) if value.size == 1 else None

    def targets_of(self, model: Model) -> list[str]:
        """Those whose names it knows."""
        found = []
        for target in self.targets:
            try:
                model._structure.resolver.text(target, "a target")
            except PysemError:
                continue
            found.append(target)
        return found

    def _estimates(self, fit: Fit) -> dict[str, list[float | None]]:
        """By name: the estimate, its standard error, and its interval."""
        names, targets, solution = list(fit.params.index), self.targets_of(fit.model), fit._solution
        estimates, se = list(fit.params), list(fit.se())
        for name, function, position in quantities(solution, targets) if targets else ():
            if position is None:
                names.append(name)
                estimates.append(function(solution.theta)[0])
                se.append(solution.standard_errors(function)[0])
        if self.method == "wald":
            limits = np.array(estimates)[:, None] + np.outer(se, [-1, 1]) * ndtri(0.5 + self.level / 2)
        else:
            limits = fit.confint(names, level=self.level)[["lower", "upper"]].to_numpy().clip(-1e300, 1e300)
        return {name: list(map(_number, row)) for name, *row in zip(names, estimates, se, *limits.T, strict=True)}

    def _fitted(self, model: Model, design: Design) -> tuple[Fit | None, Record]:
        with quietly() as heard:
            try:
                fit = model.fit(progress=False)
                if fit.converged and (specialist := model._structure.specialist):
                    fit = Fit(fit.model, specialist.matched(fit._bound, fit._estimate, self.source.truth(design)))
            except (DataError, EstimationError) as error:  # as when a category is never drawn
                return None, {"converged": False, "messages": [str(error)]}
            record = {"converged": fit.converged, "messages": list(dict.fromkeys(heard))}
        record |= {name: _number(getattr(fit, name)) for name in ("minus2ll", "aic", "bic")}
        return (fit, record | {"estimates": self._estimates(fit)}) if fit.converged else (None, record)

    def check(self, design: Design, replication: int) -> float:
        return self._check(self.source.draw(design, replication))

    def _check(self, frame: Any) -> float:
        """Tells, on resuming, whether the same data would be drawn."""
        return float(np.nansum(np.abs(frame.select_dtypes("number").to_numpy(float))))

    def run(self, design: Design, replications: Sequence[int]) -> list[Record]:
        return [self._once(design, replication) for replication in replications]

    def _once(self, design: Design, replication: int) -> Record:
        record: Record = {"design": design, "replication": replication}
        try:
            frame = self.source.draw(design, replication)
        except EstimationError as error:  # as when counts overflow
            failed = {"converged": False, "messages": [f"No data could be drawn: {error}"]}
            return record | {"check": None, "fits": dict.fromkeys(self.models, failed)}
        outcomes = [self._fitted(self.source.given(model, frame), design) for model in self.models.values()]
        fits, records = zip(*outcomes, strict=True)
        for fit, result in zip(fits[1:], records[1:], strict=True):
            if fit is not None and fits[0] is not None:
                with quietly() as heard:
                    try:
                        result["p"], result["comparable"] = _number(compare(fits[0], fit)["p"].iloc[1]), True
                    except PysemError as error:
                        heard.append(str(error))
                result["messages"] += heard
        names = dict.fromkeys(name for result in records for name in result.get("estimates", ()))
        truth = {name: self.true_value(design, name) for name in names}
        by_model = dict(zip(self.models, records, strict=True))
        return record | {"check": _number(self._check(frame)), "truth": truth, "fits": by_model}

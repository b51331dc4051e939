"""What is read off INLA's fields."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pysem.bayes.inla.criteria import CellCriteria, cells
from pysem.bayes.inla.marginals import Marginals
from pysem.bayes.posterior.sample import PosteriorSample
from pysem.errors import DataError, SpecificationError, warn
from pysem.families.predictive import Skewed, average, mixed_moments, mixed_quantile, response_moments, stacked
from pysem.prediction.forecast import Forecast, forecast_from, future_rows
from pysem.prediction.layout import input_layout
from pysem.prediction.mixture import Mixed, MixedEstimates, Mixture
from pysem.prediction.scores import Scores, need_raw_data, scored_rows
from pysem.protocols import LinearGaussian, UnitLikelihood

_STATISTICS = ("mean", "sd", "lower", "median", "upper")


def _statistics(marginals: Marginals, of: str, levels: Sequence[float]) -> list[np.ndarray]:
    components = [marginal.component for marginal in marginals]
    weights = np.array([c.weight for c in components])
    parts = stacked([c.states if of == "states" else c.signals for c in components])
    quantiles, means, variances = [mixed_quantile(weights, parts, level) for level in levels], *parts[:2]
    for column, distribution in marginals.term.form.distributions.items() if of == "fitted" else ():
        values = np.array([c.values[column] for c in components])
        signal = Skewed(*(part[..., column].copy() for part in parts))
        means[..., column], variances[..., column], _ = response_moments(distribution, signal, values)
        for quantile in quantiles:  # the expected value rises with the signal
            quantile[:, column] = distribution.moments(quantile[:, column], *average(weights, values).T)[0]
    mean, variance = mixed_moments(weights, means, variances)
    return [mean, np.sqrt(variance), *quantiles]


class _FieldEstimates(MixedEstimates):
    """The smoothed states are the field's."""

    def __init__(self, marginals: Marginals, mixture: Mixture) -> None:
        self.marginals, self.term = marginals, mixture.subjects.attach(marginals.term)
        super().__init__(lambda kind: ((self.term.estimate_states(x), w) for x, w in mixture.by_row(self.term)))

    @np.errstate(all="ignore")
    def mix(self, kind: str) -> Mixed:
        if kind != "smoothed":
            return super().mix(kind)
        components, covs = zip(*(marginal[:2] for marginal in self.marginals), strict=True)
        weights, x = np.array([c.weight for c in components]), np.array([c.states.mean for c in components])
        gaps, signals = x - (mean := average(weights, x)), stacked([c.signals for c in components])
        y, variance = signals.mean.copy(), signals.variance + np.array([c.errors for c in components])
        for column, distribution in self.term.form.distributions.items():
            signal = Skewed(*(part[..., column] for part in signals))
            values = np.array([c.values[column] for c in components])
            y[..., column], _, variance[..., column] = response_moments(distribution, signal, values)
        cov = average(weights[..., None], np.array(covs) + gaps[..., None] * gaps[..., None, :])
        return Mixed((mean, cov), mixed_moments(weights, y, variance))


class Approximation:
    def __init__(self, sample: PosteriorSample) -> None:
        if sample.draws.nested is None:
            raise SpecificationError(
                "That is for a posterior by inla(). For draws use scores(), or to_arviz() with ArviZ's loo()."
            )
        self._sample, self._likelihood, self._nested = sample, sample.likelihood, sample.draws.nested

    def _of(self, term: UnitLikelihood) -> Marginals:
        assert isinstance(term, LinearGaussian)
        return Marginals(term, self._sample.subjects, self._nested)

    @np.errstate(all="ignore")
    def marginals(self, of: Any, times: Any, level: float) -> pd.DataFrame:
        if not isinstance(of, str) or of not in ("states", "signals", "fitted"):
            raise SpecificationError(f'There are marginals of "states", "signals" and "fitted", not of {of!r}.')
        (terms, layout), levels = scored_rows(self._likelihood, times), (0.5 - level / 2, 0.5, 0.5 + level / 2)
        names = [term.state_names if of == "states" else term.form.observed for term in terms]
        parts = zip(*(_statistics(self._of(term), of, levels) for term in terms), strict=True)
        frames = dict(zip(_STATISTICS, (layout.frame(part, names) for part in parts), strict=True))
        columns = {(name, key): frame[name].to_numpy() for name in frames["mean"] for key, frame in frames.items()}
        return pd.DataFrame(columns, layout.index)

    def scores(self, times: Any, n: int) -> Scores:
        (terms, layout), mixture = scored_rows(self._likelihood, times), self._sample.mixture(n)
        return Scores(terms, [_FieldEstimates(self._of(term), mixture) for term in terms], layout)

    @np.errstate(all="ignore")
    def forecast(self, request: tuple[Any, Any, Any], level: float) -> Forecast:
        terms, layout = future_rows(self._likelihood, *request)
        for term in terms:
            if (given := term.rows.requested.any(axis=0)).any():
                column = term.form.observed[given.argmax()]
                raise DataError(
                    f"Column {column!r} is modelled, and a forecast after inla() cannot be given its future values. If "
                    f"it only predicts, pass inputs=[{column!r}] to from_syntax; or use fit() or sample()."
                )
        return forecast_from(terms, layout, [(point.component for point in self._of(term)) for term in terms], level)

    @cached_property
    @np.errstate(all="ignore")
    def _cells(self) -> list[tuple[CellCriteria, np.ndarray]]:
        need_raw_data(self._likelihood)
        return [cells(self._of(term), self._nested.weights) for term in self._likelihood.terms]

    def by_cell(self, what: str) -> pd.DataFrame:
        terms = self._likelihood.terms
        parts = [np.exp(mixed.log_cpo) if what == "cpo" else mixed.pit for mixed, _ in self._cells]
        return input_layout(self._likelihood, terms).frame(parts, [term.form.observed for term in terms])

    def criteria(self) -> pd.Series:
        pairs = zip(self._cells, self._likelihood.terms, strict=True)
        parts = [np.array([*mixed[:4], plugged])[:, term.rows.seen] for (mixed, plugged), term in pairs]
        mean_log, p_waic, log_mean, _, plugged = (joined := np.hstack(parts)).sum(axis=1)
        if (lost := int(np.isnan(joined[3]).sum())) > 0:
            warn(f"`log_cpo` leaves out {lost} observations, each of which alone determines a diffuse state.")
        if np.isnan(mean_log):
            warn("There is no DIC or WAIC, as a column has no measurement error. Compare `log_cpo`.")
        if np.isnan(self._nested.log_evidence):
            warn("There is no marginal likelihood: a hyperparameter's prior is improper, or cannot be normalised.")
        return pd.Series({
            "log_marginal_likelihood": self._nested.log_evidence,
            "dic": 2 * plugged - 4 * mean_log,
            "p_dic": 2 * (plugged - mean_log),
            "waic": 2 * (p_waic - log_mean),
            "p_waic": p_waic,
            "log_cpo": np.nansum(joined[3]) if lost < joined.shape[1] else np.nan,
        })  # fmt: skip

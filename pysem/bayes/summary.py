"""A posterior's summary: a plain table of numbers that prints with its priors and warnings."""

import textwrap
from html import escape
from typing import Any

import pandas as pd

from pysem.bayes.sample import Sample

_FORMATS = {"ess_bulk": "{:.0f}".format, "ess_tail": "{:.0f}".format, "r_hat": "{:.3f}".format}


class PosteriorSummary(pd.DataFrame):
    """Anything computed from it is an ordinary DataFrame."""

    _metadata = ["_heading", "_priors", "_notes"]  # noqa: RUF012

    def _shown(self, method: str, **options: Any) -> str:
        table = pd.DataFrame(self).assign(prior=self.index.map(self._priors))
        return getattr(table, method)(formatters=_FORMATS, float_format="{:.4g}".format, **options)

    def __repr__(self) -> str:
        return "\n\n".join(
            [self._heading, self._shown("to_string"), *(textwrap.fill(note, 110) for note in self._notes)]
        )

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{escape(note)}</p>" for note in self._notes)
        table = self._shown("to_html", escape=True, border=0)
        return f"<div><p><strong>{escape(self._heading)}</strong></p>{table}{notes}</div>"


def summary(sample: Sample) -> PosteriorSummary:
    out, draws, population = PosteriorSummary(sample.table.copy()), sample.draws, sample.population
    chains, kept = draws.theta.shape[:2]
    size = f"{chains} x {kept} draws, after {draws.warmup} of warm-up"
    out._heading = f"Posterior of {sample.problem.name!r} by Gibbs sampling: {size}"
    out._priors, notes = dict(zip(sample.names, sample.sampler.priors.described(), strict=True)), []
    if population.labels:
        linked = [
            f"{label} ({link.name})"
            for label, link in zip(population.labels, population.links, strict=True)
            if link.name != "identity"
        ]
        notes.append(
            "The label of a random effect is the median subject, at predictors of zero; there are "
            f"{sample.subjects.n} subjects."
        )
        notes[-1] += f" sd_, cor_ and beta_ are on the link scale for {', '.join(linked)}." * bool(linked)
    if sample.cut_share is not None:
        notes.append(f"Share of the population cut by the stationarity restriction: {sample.cut_share:.1%}.")
    if kept < draws.planned:
        notes.append(f"Sampling was interrupted after {kept} of {draws.planned} draws.")
    out._notes = notes + [f"Warning: {caution}" for caution in sample.cautions]
    return out

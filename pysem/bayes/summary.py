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
    out, draws, priors = PosteriorSummary(sample.table.copy()), sample.draws, sample.joint.priors
    chains, kept = draws.theta.shape[:2]
    size = f"{chains} x {kept} draws, after {draws.warmup} of warm-up" if draws.warmup else f"{chains * kept} draws"
    how = {
        "gibbs": "Posterior of {!r} by Gibbs sampling",
        "nuts": "Posterior of {!r} by NUTS",
        "prior": "Prior of {!r}",
    }
    name = sample.problem.name
    out._heading = f"Posterior of {name!r} by INLA" if draws.nested else f"{how[draws.method].format(name)}: {size}"
    out._priors, notes = (
        dict(zip(sample.names, priors.described(), strict=True)),
        sample.subjects.notes(sample.cut_share),
    )
    notes += [f"Joint prior: {prior.target} ~ {prior.distribution}." for prior, _ in priors.joint]
    notes += draws.nested.notes if draws.nested else ()
    if draws.stats:
        notes.append(
            f"{draws.stats['diverging'].sum()} divergent transitions; {draws.stats['n_steps'].mean():.0f} steps for "
            "each draw."
        )
    if (chains, kept) != draws.planned:
        done, planned = (f"{kept} of {draws.planned[1]} draws", f"{chains} of {draws.planned[0]} chains")
        notes.append(f"Sampling was interrupted after {done if kept < draws.planned[1] else planned}.")
    out._notes = notes + [f"Warning: {caution}" for caution in sample.cautions]
    return out

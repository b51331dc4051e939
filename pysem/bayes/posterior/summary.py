"""A posterior's summary: a plain table of numbers that prints with its priors and warnings."""

import textwrap
from html import escape
from typing import Any

import pandas as pd

from pysem.bayes.draws import Remarks
from pysem.bayes.posterior.sample import PosteriorSample

_FORMATS = {"ess_bulk": "{:.0f}".format, "ess_tail": "{:.0f}".format, "r_hat": "{:.3f}".format}
_HEADINGS = {
    "gibbs": "Posterior of {!r} by Gibbs sampling",
    "nuts": "Posterior of {!r} by NUTS",
    "levels": "Posterior of {!r} by NUTS within Gibbs",
    "augmented": "Posterior of {!r} by NUTS",
    "inla": "Posterior of {!r} by INLA",
    "prior": "Prior of {!r}",
}


class PosteriorSummary(pd.DataFrame):
    """Anything computed from it is an ordinary DataFrame."""

    _metadata = ["_heading", "_priors", "_notes", "_remarks", "_document"]  # noqa: RUF012
    _document: Any = None  # for a model from text, what gives its sections

    def _shown(self, method: str, **options: Any) -> str:
        table = pd.DataFrame(self).assign(prior=self.index.map(self._priors).fillna(""))
        return getattr(table, method)(formatters=_FORMATS, float_format="{:.4g}".format, **options)

    def __repr__(self) -> str:
        if self._document is not None:
            return self._document().text()
        notes = [textwrap.fill(note, 110) for note in self._notes]
        return "\n\n".join([self._heading, self._shown("to_string"), *notes])

    def _repr_html_(self) -> str:
        if self._document is not None:
            return self._document().html()
        notes = "".join(f"<p>{escape(note)}</p>" for note in self._notes)
        table = self._shown("to_html", escape=True, border=0)
        return f"<div><p><strong>{escape(self._heading)}</strong></p>{table}{notes}</div>"


def remarks(sample: PosteriorSample) -> Remarks:
    if (draws := sample.draws).remarks is not None:
        return draws.remarks
    (chains, kept), priors, notes = draws.theta.shape[:2], sample.joint.priors, sample.subjects.notes(sample.cut_share)
    notes += [note for term in sample.joint.likelihood.terms for note in term.rows.notes]
    notes += [f"Joint prior: {prior.target} ~ {prior.distribution}." for prior, _ in priors.joint]
    notes += (
        []
        if draws.method == "prior"
        else sample.subjects.instability([(sample.theta[i], sample.eta[i]) for i in sample.thinned(21)])
    )
    notes += draws.nested.notes if draws.nested else ()
    if draws.stats:
        notes.append(
            f"{draws.stats['diverging'].sum()} divergent transitions; {draws.stats['n_steps'].mean():.0f} steps for "
            "each draw."
        )
    if (chains, kept) != draws.planned:
        done, planned = (f"{kept} of {draws.planned[1]} draws", f"{chains} of {draws.planned[0]} chains")
        notes.append(f"Sampling was interrupted after {done if kept < draws.planned[1] else planned}.")
    return Remarks(priors.described(), notes, sample.cautions)


def summary(sample: PosteriorSample) -> PosteriorSummary:
    out, draws = PosteriorSummary(sample.whole_table.copy()), sample.draws
    (chains, kept), how = draws.theta.shape[:2], _HEADINGS[draws.method].format(sample.structure.tree.name)
    size = f"{chains} x {kept} draws, after {draws.warmup} of warm-up" if draws.warmup else f"{chains * kept} draws"
    out._heading = how if draws.nested else f"{how}: {size}"
    out._remarks = words = remarks(sample)
    out._priors = dict(zip(sample.names, words.priors, strict=True))
    out._notes = words.notes + [f"Warning: {caution}" for caution in words.cautions]
    return out

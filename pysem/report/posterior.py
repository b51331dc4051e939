"""The summary of a posterior, in sections."""

import pandas as pd

from pysem.bayes.posterior.sample import PosteriorSample
from pysem.bayes.posterior.summary import summary
from pysem.report.components import mixture_tables, rows_of_paths
from pysem.report.document import Document, shares
from pysem.report.figures import Figures
from pysem.report.sections import cell_rows


def posterior_document(sample: PosteriorSample, figures: Figures) -> Document:
    table, structure = summary(sample), sample.structure
    numbers = pd.DataFrame(sample.with_derived).rename(columns={"q2.5": "lower", "q97.5": "upper"})
    numbers = numbers.filter(["mean", "sd", "lower", "upper", "ess_bulk", "r_hat"]).dropna(axis=1, how="all")
    if structure.from_text:
        rows = rows_of_paths(structure, sample.theta[0], numbers, figures)
        rows.insert(len(rows.columns) - 1, "prior", rows["name"].map(table._priors))
    else:
        rows = cell_rows(structure, numbers).assign(prior=numbers.index.map(table._priors))
    return Document(
        title=table._heading,
        rows=rows,
        tables=mixture_tables(figures)
        | ({"R-squared": shares(figures["r_squared"])} if figures.get("r_squared") else {}),
        notes=[*dict.fromkeys(table._remarks.notes), "These are posterior means; estimates() gives the medians."],
        warnings=table._remarks.cautions,
    )

"""What a summary says of the columns that are not Gaussian."""

from pysem.errors import listing
from pysem.graph.matrices import ModelMatrices

_SCALES = {"log": "the log scale", "logit": "the scale of log odds", "identity": "the column's own scale"}


def family_notes(form: ModelMatrices, over_time: bool) -> list[str]:
    """A sentence for each kind of column, on the scale of its parameters."""
    kinds: dict[tuple[str, str], list[str]] = {}
    for column, distribution in form.distributions.items():
        what = f"a latent signal, on {_SCALES.get(distribution.link, f'the {distribution.link} scale')}"
        what = "the normal variable that lies behind the answers" if distribution.cut else what
        kinds.setdefault((distribution.title, what), []).append(form.observed[column])
    paths = "Paths, means, variances and lags" if over_time else "Paths, means and variances"
    return [
        f"{listing(names, 6)} {'is' if len(names) == 1 else 'are each'} {title}. {paths} are those of {what}."
        for (title, what), names in kinds.items()
    ]

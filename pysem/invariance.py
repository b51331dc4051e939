"""Measurement invariance across groups, as a sequence of ever stricter models."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pysem.display import Tabular
from pysem.errors import SpecificationError, listing, warn
from pysem.model import Model
from pysem.report.document import p_value
from pysem.report.figures import available
from pysem.results import Fit, compare
from pysem.runtime.arguments import one_of
from pysem.syntax.random import texts_of
from pysem.syntax.statements import parse_text

_STEPS = {
    "configural": [],
    "metric": ["loadings"],
    "scalar": ["loadings", "intercepts"],
    "strict": ["loadings", "intercepts", "residuals"],
    "means": ["loadings", "intercepts", "residuals", "means"],
}


@dataclass(frozen=True, slots=True, kw_only=True, eq=False, repr=False)
class Invariance(Tabular):
    """The tests of measurement invariance, as `measurement_invariance` returns them.

    Attributes
    ----------
    table : DataFrame
        For each step its `chi2`, `df`, `cfi`, `rmsea`, `srmr`, `aic` and `bic`; and against the step before,
        `chi2_diff`, `df_diff`, `p`, `cfi_diff` and `rmsea_diff`. With a robust estimator, the chi-squares are scaled
        and the indices are the robust ones.
    fits : dict
        The `Fit` of each step, by its name.

    Examples
    --------
    >>> halves = items.assign(half=items.index % 2)
    >>> result = ps.measurement_invariance("f =~ x1 + x2 + x3 + x4", halves, group="half")
    >>> {step: own.n_params for step, own in result.fits.items()}
    {'configural': 24, 'metric': 21, 'scalar': 18, 'strict': 14}
    """

    table: pd.DataFrame
    fits: dict[str, Fit]

    def _title(self) -> str:
        return "Measurement invariance; each step is tested against the one before"

    def _table(self) -> pd.DataFrame:
        return self.table

    def __repr__(self) -> str:
        formats: dict[str, Any]
        formats = dict.fromkeys(("df", "df_diff"), "{:.0f}".format) | dict.fromkeys(("aic", "bic"), "{:.1f}".format)
        formats["p"] = p_value
        return f"{self._title()}\n{self.table.to_string(float_format='{:z.3f}'.format, formatters=formats, na_rep='')}"


def _measures(fit: Fit) -> dict[str, float]:
    indices = available(indices=fit.fit_indices).get("indices", {})  # a time series has none
    endings = ("_scaled", "_lavaan", "") if "chi2_shift" in indices else ("_robust", "_scaled", "_lavaan", "")
    names = {name: [name + ending for ending in endings] for name in ("chi2", "df", "cfi", "rmsea", "srmr")}
    return {name: next((indices[key] for key in keys if key in indices), float("nan")) for name, keys in names.items()}


def _in_several_groups(model: Model) -> list[str]:
    groups = [tree.text.statements for tree in model._tree.groups.values() if tree.text is not None]
    uses = Counter(label for statements in groups for label in {statement.label for statement in statements})
    return [label for label in model._structure.table.names if uses[label] > 1]


def _for_ordered(configural: Model, step: str, equal: list[str], partial: Sequence[str]) -> tuple[list[str], str]:
    """The equalities, and lines for the text (Wu and Estabrook 2016). Thresholds are equal from the metric step on.

    There the columns' intercepts are free in later groups, in place of the factors' means.
    """
    form, n_groups = configural._structure.forms[0], len(configural._tree.groups)
    statements = next(iter(configural._tree.groups.values())).text.statements  # type: ignore[union-attr]
    if step != "metric":
        return [*equal, "thresholds"] if equal else [], ""
    loose = Counter(path.left.name for line in partial for path in parse_text(line)[0] if path.operator == "|")
    names = [form.observed[j] for j in form.cut if len(form.distributions[j].categories) - loose[form.observed[j]] > 2]
    lines = [f"`{name}` ~ c(0{', NA' * (n_groups - 1)})*1" for name in names]
    lines += [f"`{name}` ~ 0*1" for name in dict.fromkeys(s.left for s in statements if s.kind == "loadings")]
    return [*equal, "thresholds"], "\n" + "\n".join(lines)


def measurement_invariance(
    text: str,
    data: Any,
    *,
    group: str | None = None,
    steps: Sequence[str] = ("configural", "metric", "scalar", "strict"),
    estimator: str | None = None,
    group_partial: Sequence[str] = (),
    **options: Any,
) -> Invariance:
    """Test whether a factor model measures alike in several groups, by fitting ever stricter models.

    Each model is tested against the one before it. With `ordered` columns, thresholds are equal from the metric step
    on, and the parameterization is "theta". Binary columns have no metric step, as it would not be identified.

    Parameters
    ----------
    text : str
        The model, as in `Model.from_syntax`. It needs at least one factor.
    data : Data, DataFrame, path or dict
        The data, or a dict from each group's name to its data.
    group : str, optional
        The column whose values are the groups. A dict of data needs none.
    steps : list of str
        The models to fit, which are always taken in this order. "configural" holds nothing equal, "metric" the
        loadings, "scalar" also the intercepts, and "strict" also the residual variances. "means" holds the factors'
        means equal too, with equal residual variances only if "strict" is among the steps.
    estimator : str, optional
        The estimator, such as "mlr", as in `Model.fit`.
    group_partial : list of str
        The paths that stay free in every step, such as "x2 ~ 1", for partial invariance.
    **options
        Further arguments of `Model.from_syntax`, such as `std_lv`. The steps set `group_equal` themselves.

    Returns
    -------
    Invariance
        The `table` of tests and indices, and the `fits`.

    Examples
    --------
    >>> halves = items.assign(half=items.index % 2)
    >>> result = ps.measurement_invariance("f =~ x1 + x2 + x3 + x4", halves, group="half")
    >>> result.table[["chi2", "df", "chi2_diff", "p"]].round(2)
                 chi2    df  chi2_diff     p
    step
    configural   1.94   4.0        NaN   NaN
    metric       2.71   7.0       0.77  0.86
    scalar       7.35  10.0       4.64  0.20
    strict      11.73  14.0       4.38  0.36
    """
    names = [one_of(step, "steps", list(_STEPS)) for step in ([steps] if isinstance(steps, str) else steps)]
    if "group_equal" in options or not names:
        raise SpecificationError("`steps` lists the models, such as 'metric', and they set `group_equal` themselves.")
    if "=~" not in str(text).replace(" ", "") or (group is None and not isinstance(data, dict)):
        raise SpecificationError("Measurement invariance needs a factor (=~) in the text, and a `group` column.")
    options = {"parameterization": "theta"} | options | {"group": group}
    plain, fits = Model.from_syntax(text, data, **options), {}
    sizes = [len(form.distributions[j].categories) for form in plain._structure.forms for j in form.cut]
    if 2 in sizes and "metric" in names:
        warn("With binary columns, loadings and thresholds can only be tested together, so there is no metric step.")
        names = [name for name in names if name != "metric"] or ["scalar"]
    if any(sizes) and options["parameterization"] == "delta" and "strict" in names:
        raise SpecificationError('Only the "theta" parameterization has residual variances for the strict step.')
    for name in sorted(set(names), key=list(_STEPS).index):
        equal, more = [kind for kind in _STEPS[name] if kind != "residuals" or "strict" in names], ""
        if any(sizes):
            equal, more = _for_ordered(plain, name, equal, texts_of(group_partial, "group_partial"))
        model = Model.from_syntax(
            text + more, data, **options, group_equal=equal, group_partial=group_partial, name=name
        )
        fits[name] = model.fit(estimator=estimator)
    if "configural" in fits and (tied := _in_several_groups(fits["configural"].model)):
        warn(
            f"The labels {listing(tied)} hold their paths equal in all groups, even in the configural model, so those "
            "equalities are not tested. Drop the labels, or give one for each group, as in c(a1, a2)*x."
        )
    tests = compare(*fits.values(), sequential=True).set_axis(pd.Index(fits, name="step"))
    table = pd.DataFrame(map(_measures, fits.values()), tests.index).join(tests[["aic", "bic"]])
    table = table.assign(chi2_diff=tests["chi2"], df_diff=tests["chi2_df"], p=tests["p"])
    return Invariance(table=table.assign(cfi_diff=table["cfi"].diff(), rmsea_diff=table["rmsea"].diff()), fits=fits)

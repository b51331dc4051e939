"""An error in our own terms for a keyword of lavaan's."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from pysem.errors import SpecificationError

Function = TypeVar("Function", bound=Callable[..., Any])

_AUTOMATIC = 'Pass defaults="sem" or defaults="lavaan" to from_syntax, and write any other path in the text'
_MOMENTS = "Give ps.Data.from_moments(cov, n=..., means=...) as the data"
_ROBUST = (
    'Choose the errors and the test together, as in model.fit(estimator="mlr"); for a bootstrap use fit.bootstrap()'
)
_IN_TEXT = (
    "std_lv",
    "group_equal",
    "group_partial",
    "fixed_x",
    "orthogonal",
    "group",
    "rotation",
    "ordered",
    "parameterization",
)
_OURS = {name: f"Pass `{name}` to Model.from_syntax" for name in _IN_TEXT} | {
    "cluster": 'Pass the column as `subject`, and fit with estimator="mlr" or write `level:` blocks',
    "conditional_x": "Pass fixed_x=True to from_syntax",
    "estimator": 'Pass it to fit(), as in model.fit(estimator="mlr")',
    "effect_coding": "Free the first loading with NA*, label the loadings, and add a constraint such as a + b + c == 3",
    "group_label": "Groups are in the order of the data. For another, give a dict of tables as the data",
    "int_lv_free": "Write `f ~ 1` in the text, or pass growth=True",
    "int_ov_free": 'Intercepts are free unless the text fixes them. With defaults="lavaan", write all of them or none',
    "meanstructure": "Means are always modelled, where the data have them, so leave it out",
    "missing": 'Every observed value is used, as with missing = "ml". For missing codes, pass `missing` to Data',
    "model": "The text is the first argument of from_syntax",
    "rotation_args": "Pass `rotation` and `orthogonal` to from_syntax; the other settings are lavaan's defaults",
    "sampling_weights": "Pass the column as `weights` to ps.Data",
    "weights": "Pass the column as `weights` to ps.Data",
    "std_ov": "Standardise the columns yourself, or see fit.standardized()",
    "fit_measures": "A summary has the fit measures already; fit.fit_indices() has them all",
    "standardized": "A summary has the standardised values already; fit.standardized() has their errors",
    "rsquare": "A summary has R-squared already",
    "ci": "A summary has intervals already",
    **dict.fromkeys(("auto_var", "auto_fix_first", "auto_fix_single", "auto_cov_lv_x", "auto_cov_y"), _AUTOMATIC),
    **dict.fromkeys(("sample_cov", "sample_nobs", "sample_mean"), _MOMENTS),
    **dict.fromkeys(("se", "test", "bootstrap", "information", "mimic", "likelihood"), _ROBUST),
}


def knowing_lavaan(function: Function) -> Function:
    """Any other unknown keyword is Python's own TypeError."""
    known = set(inspect.signature(function).parameters)

    @wraps(function)
    def checked(*args: Any, **options: Any) -> Any:
        for name in options.keys() - known:
            plain = name.replace(".", "_")
            if advice := f"Write it as `{plain}`" if plain in known else _OURS.get(plain):
                raise SpecificationError(f"{function.__name__}() has no `{name}`, which is lavaan's. {advice}.")
        return function(*args, **options)

    return cast(Function, checked)

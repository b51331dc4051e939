"""The records of format 1: the keys that a file has, and the attributes that hold them today.

Names and keys here are the format, and never change within a version. If a class or an attribute is renamed, only its
side of the table follows. A new attribute needs a key that older files may lack, and so a default.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pysem.bayes.draws import Draws, HyperIntegral, LinearPriors, Remarks
from pysem.data.files.reading import Sheet
from pysem.data.moments import SummaryData
from pysem.data.source import Data
from pysem.estimation.estimate import Counts, Estimate, Integration, Robust
from pysem.multilevel.adaptive_quadrature import SubjectModes
from pysem.optimize.curvature import Curvature
from pysem.optimize.newton import OptimizeResult
from pysem.optimize.problem import Point
from pysem.spec.cells import Cell
from pysem.spec.text import ModelText, Rotation, Statement


class Record(NamedTuple):
    """`attributes` is by key, in the file's order. The `optional` keys are left out when they are 0."""

    kind: Any
    attributes: dict[str, str]
    optional: tuple[str, ...] = ()

    def entries(self, value: Any) -> dict[str, Any]:
        """What a file holds of a value, by key."""
        found = {key: getattr(value, attribute) for key, attribute in self.attributes.items()}
        return {key: entry for key, entry in found.items() if key not in self.optional or entry}

    def arguments(self, entries: Mapping[str, Any]) -> dict[str, Any]:
        """A file's entries by attribute."""
        return {self.attributes[key]: entry for key, entry in entries.items()}


def _keys(keys: str, /, **attributes: str) -> dict[str, str]:
    """Each key stands for the attribute of its name, unless another is given."""
    return {key: attributes.get(key, key) for key in keys.split()}


RESULTS = {
    "estimate": Record(
        Estimate,
        _keys(
            "outcome start failure structural cautions n_equalities evaluations attempts notes searched integration "
            "importance counts n_redundant robust approximation",
            outcome="optimum",
        ),
        optional=("n_redundant", "robust", "approximation"),
    ),
    "outcome": Record(OptimizeResult, _keys("point curvature stationary runaway")),
    "point": Record(Point, _keys("theta value gradient excess jacobian")),
    "curvature": Record(
        Curvature,
        _keys(
            "hessian scale at_bound binding n_equalities rests multipliers step decrement violation downhill ridges "
            "root"
        ),
    ),
    "integration": Record(Integration, _keys("sites level matched", sites="modes"), optional=("matched",)),
    "sites": Record(SubjectModes, _keys("location slope precision cross common")),
    "counts": Record(Counts, _keys("n_rows n_statistics notes figures"), optional=("figures",)),
    "robust": Record(Robust, _keys("estimator middle")),
    "draws": Record(Draws, _keys("method theta eta warmup planned stats states nested remarks")),
    "nested": Record(HyperIntegral, _keys("linear points weights log_evidence notes cautions")),
    "linear": Record(LinearPriors, _keys("positions mean precision")),
    "text": Record(ModelText, _keys("statements group")),
    "statement": Record(
        Statement, _keys("left operator right kind label value formula"), optional=("label", "formula")
    ),
    "rotation": Record(Rotation, _keys("name method orthogonal group")),
    "remarks": Record(Remarks, _keys("priors notes cautions figures"), optional=("figures",)),
}
CELL = Record(Cell, _keys("value free label lower upper formula bare"))
MOMENTS = Record(
    SummaryData, _keys("cov n means names correlation"), optional=("correlation",)
)  # saved as a list, in this order
FILE_NOTES = Record(Sheet, _keys("doubts blank labels value_labels cautions"), optional=("cautions",))
DATA_OPTIONS = Record(
    Data,
    _keys(
        "subject time step restart missing fill withheld snap duplicates weights set_aside",
        set_aside="_set_aside",
        missing="_missing",
        fill="_fill",
        withheld="_withheld",
    ),
    optional=("snap", "duplicates", "weights", "set_aside"),
)

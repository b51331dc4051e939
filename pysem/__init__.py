"""Structural equation and state-space models from named matrices, fitted by full-information maximum likelihood."""

from pysem import datasets, plot, templates
from pysem.data.source import Data
from pysem.errors import DataError, EstimationError, PysemError, PysemWarning, SpecificationError
from pysem.invariance import measurement_invariance
from pysem.loading import load
from pysem.model import Model
from pysem.posterior import Posterior
from pysem.publish.page import write_report
from pysem.publish.tables import export_table
from pysem.results import Fit, compare
from pysem.spec.expectations import LISREL, RAM, ContinuousStateSpace, Normal, StateSpace
from pysem.spec.families import Family
from pysem.spec.hierarchy import Prior, RandomEffects
from pysem.spec.matrix import Matrix
from pysem.spec.parts import Algebra, Constraint, Parameter
from pysem.studies.running import study
from pysem.syntax.paths import Path

__version__ = "0.1.0"

__all__ = [
    "LISREL",
    "RAM",
    "Algebra",
    "Constraint",
    "ContinuousStateSpace",
    "Data",
    "DataError",
    "EstimationError",
    "Family",
    "Fit",
    "Matrix",
    "Model",
    "Normal",
    "Parameter",
    "Path",
    "Posterior",
    "Prior",
    "PysemError",
    "PysemWarning",
    "RandomEffects",
    "SpecificationError",
    "StateSpace",
    "compare",
    "datasets",
    "export_table",
    "load",
    "measurement_invariance",
    "plot",
    "study",
    "templates",
    "write_report",
]

"""Structural equation and state-space models from named matrices, fitted by full-information maximum likelihood."""

from pysem import datasets
from pysem.data.source import Data
from pysem.errors import DataError, EstimationError, PysemError, PysemWarning, SpecificationError
from pysem.model import Model
from pysem.results import Fit, compare
from pysem.spec.expectations import LISREL, RAM, ContinuousStateSpace, Normal, StateSpace
from pysem.spec.matrix import Matrix
from pysem.spec.parts import Algebra, Constraint, Parameter

__version__ = "0.1.0"

__all__ = [
    "LISREL", "RAM", "Algebra", "Constraint", "ContinuousStateSpace", "Data", "DataError", "EstimationError", "Fit",
    "Matrix", "Model", "Normal", "Parameter", "PysemError", "PysemWarning", "SpecificationError", "StateSpace",
    "compare", "datasets",
]  # fmt: skip

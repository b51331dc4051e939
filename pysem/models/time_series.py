"""The state-space forms, each of which binds to the kind of term that its columns need."""

import numpy as np

from pysem.data.rows import Rows
from pysem.models.latent_gaussian.likelihood import LaplaceLikelihood
from pysem.models.statespace.kalman import KalmanLikelihood
from pysem.models.statespace.matrices import StateSpaceMatrices
from pysem.spec.parameters import ParameterTable


class DiscreteMatrices(StateSpaceMatrices):
    def bind(self, parameters: ParameterTable, rows: Rows, jumps: np.ndarray | None = None) -> KalmanLikelihood:
        return (LaplaceLikelihood if self.distributions else KalmanLikelihood)(self, parameters, rows, jumps)


class ContinuousMatrices(DiscreteMatrices):
    timing = "continuous"

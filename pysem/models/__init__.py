"""The kinds of model. Each is a folder, and a row here: its expectation, its matrices and its likelihood."""

from pysem.data.rows import Rows
from pysem.graph.batch import Batch
from pysem.graph.matrices import ModelMatrices
from pysem.models.latent_gaussian.likelihood import LaplaceLikelihood
from pysem.models.ordinal.likelihood import ThresholdLikelihood
from pysem.models.sem.likelihood import SemLikelihood
from pysem.models.sem.lisrel import LisrelMatrices
from pysem.models.sem.normal import NormalMatrices
from pysem.models.sem.ram import RamMatrices
from pysem.models.spatial.likelihood import AreaLikelihood, AreaMatrices
from pysem.models.statespace.kalman import KalmanLikelihood
from pysem.models.statespace.matrices import ContinuousMatrices, StateSpaceMatrices
from pysem.protocols import UnitLikelihood
from pysem.spec.areas import AreaStateSpace
from pysem.spec.expectations import LISREL, RAM, ContinuousStateSpace, Normal, StateSpace
from pysem.structure import register


def _sem(form: ModelMatrices, rows: Rows, batch: Batch) -> UnitLikelihood:
    return (ThresholdLikelihood if form.distributions else SemLikelihood)(form, rows, batch)


def _time_series(form: ModelMatrices, rows: Rows, batch: Batch) -> UnitLikelihood:
    return (LaplaceLikelihood if form.distributions else KalmanLikelihood)(form, rows, batch)


register(Normal, NormalMatrices, _sem)
register(RAM, RamMatrices, _sem)
register(LISREL, LisrelMatrices, _sem)
register(StateSpace, StateSpaceMatrices, _time_series)
register(ContinuousStateSpace, ContinuousMatrices, _time_series)
register(AreaStateSpace, AreaMatrices, AreaLikelihood)

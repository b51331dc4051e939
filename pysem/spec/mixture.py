"""The parts that make a model a mixture: of latent classes, or of regimes over time."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pysem.data.source import ROW_IDS, Data
from pysem.data.time.reading import read_times
from pysem.errors import SpecificationError
from pysem.runtime.arguments import count, one_of
from pysem.spec.hierarchy import distinct_names
from pysem.spec.parts import Part

_UNITS = {"D": 86400, "h": 3600, "min": 60, "s": 1}
_MOST = 50  # classes
_REGULAR = 0.2  # the share of intervals that are a single step, in data that count as regular


class MixturePart(Part):
    """What Classes and Regimes share."""

    name: ClassVar[str]  # for Model.remove, and the plural in messages
    noun: ClassVar[str]
    k: int | None
    varying: tuple[str, ...]
    predictors: tuple[str, ...]
    _fields: ClassVar[tuple[str, ...]]

    def _define(self, k: Any, varying: Any, predictors: Any, **more: Any) -> None:
        kind = type(self).__name__
        if k is not None and count(k, "k") > _MOST:
            raise SpecificationError(f"{kind} takes at most {_MOST} {self.name}, not {k}.")
        listed = distinct_names(() if varying is None else varying, f"`varying` of {kind}")
        if k is not None and not listed:
            raise SpecificationError(
                f'{kind} needs to know what differs among the {self.name}, as in {kind}({k}, ["y ~ 1"]) or '
                f'{kind}({k}, "means").'
            )
        columns = distinct_names(() if predictors is None else predictors, f"`predictors` of {kind}")
        self._set(k=None if k is None else int(k), varying=listed, predictors=columns, **more)
        self._set(_key=(kind, *self._settings().values()))

    def _settings(self) -> dict[str, Any]:
        """All its fields. A file has them under these names, less any underscore."""
        return {name: getattr(self, name) for name in ("k", "varying", "predictors", *self._fields)}

    def _with(self, **changes: Any) -> Self:
        other = object.__new__(type(self))
        other._define(**self._settings() | changes)
        return other

    def __repr__(self) -> str:
        given = [repr(self.k), repr(list(self.varying))] if self.k else []
        given += [f"predictors={list(self.predictors)!r}"] if self.predictors else []
        options = {name: getattr(self, name) for name in self._fields if not name.startswith("_")}
        given += [f"{name}={value!r}" for name, value in options.items() if value not in (None, "stationary")]
        return f"{type(self).__name__}({', '.join(given)})"


class Classes(MixturePart):
    """The part that sorts subjects into latent classes, among which some parameters differ.

    Without a `subject` column, the classes are of rows. A parameter that differs ends in `.c1`, `.c2` and so on, with
    the largest class first. The model gains `logit.c1` and so on, the log odds of each class against the last, and
    `logit_age.c1` for a predictor `age`. Any random effects vary within a class.

    Parameters
    ----------
    k : int, optional
        The number of classes. Without `k` and `varying`, the model's submodels are its classes, as in OpenMx. They
        share its data, and keep their order and their labels.
    varying : str or list of str
        What differs among the classes: labels, paths such as "i ~ 1", the names of matrices, or the words "means",
        "thresholds", "variances", "covariances", "loadings", "regressions", "lags" and "all".
    predictors : list of str
        The columns that predict the class, by multinomial logistic regression.
    known : str, optional
        A column with the class, counted from 1, of those whose class is known. It is missing for the others. The
        classes then keep these numbers.

    Examples
    --------
    >>> model = ps.Model.from_syntax("x1 ~ mu*1", items).update(ps.Classes(2, ["mu"]))
    >>> list(model.start.index)
    ['x1~~x1', 'mu.c1', 'mu.c2', 'logit.c1']
    """

    name, noun, _fields = "classes", "class", ("known", "_level")
    known: str | None
    _level: int  # of the quadrature over random effects

    def __init__(
        self,
        k: int | None = None,
        varying: str | Sequence[str] = (),
        *,
        predictors: Sequence[str] = (),
        known: str | None = None,
    ) -> None:
        if k is None and varying:
            raise SpecificationError(f"Classes needs their number too, as in Classes(2, {varying!r}).")
        if not isinstance(known, str | None):
            raise SpecificationError(f'`known` of Classes names one column, as in known="diagnosis", not {known!r}.')
        self._define(k, varying, predictors, known=known, _level=1)


class Regimes(MixturePart):
    """The part that lets each subject switch among regimes, which follow a Markov chain over the subject's rows.

    A parameter that differs ends in `.r1`, `.r2` and so on, with the commonest regime first. The model gains `to2.r1`
    and so on: the log odds of moving from regime 1 to regime 2 against staying or, in continuous time, the log of the
    rate of that move. `to2_age.r1` is the effect of a predictor `age` on that. `RandomEffects(["transitions"])` lets
    the moves vary over subjects.

    Parameters
    ----------
    k : int
        The number of regimes.
    varying : str or list of str
        What differs among the regimes, as in `Classes`.
    predictors : list of str
        The columns that predict the move into each row, and a free first regime.
    initial : str
        How the first regime is distributed: as in the long run with "stationary", or by parameters of its own with
        "free". Those are `start.r1` and so on, the log odds against the last regime.
    depth : int, optional
        The least number of past regimes that the filter of a state space tells apart. Kim's filter has 1. A fit goes
        deeper if its check asks for that.

    Examples
    --------
    >>> model = ps.Model.from_syntax("stress ~ mu*1", days).update(ps.Regimes(2, ["mu"]))
    >>> list(model.start.index)
    ['stress~~stress', 'mu.r1', 'mu.r2', 'to2.r1', 'to1.r2']
    """

    name, noun, _fields = "regimes", "regime", ("initial", "depth", "_uneven")
    initial: str
    depth: int | None
    _uneven: bool  # whether the data's times are on no grid

    def __init__(
        self,
        k: int,
        varying: str | Sequence[str],
        *,
        predictors: Sequence[str] = (),
        initial: str = "stationary",
        depth: int | None = None,
    ) -> None:
        initial, depth = one_of(initial, "initial", ("stationary", "free")), depth and count(depth, "depth")
        self._define(count(k, "k"), varying, predictors, initial=initial, depth=depth or None, _uneven=False)


def as_series(data: Data) -> Data:
    """With the times that model text set aside, since its rows were independent."""
    if data._set_aside is None:
        return data
    subject, time, step, snap, restart = data._set_aside
    frame = data._frame.drop(
        columns=[name for name in (data.subject, data.restart) if name in ROW_IDS and name != subject]
    )
    return data._with_frame(frame, subject=subject, time=time, step=step, snap=snap, restart=restart, _set_aside=None)


def _gaps(data: Data) -> tuple[np.ndarray, bool]:
    """Between the times of each series, unless the data have a step; and whether they are in days."""
    if data.time is None or data.step is not None or isinstance(data._frame[data.time].dtype, pd.PeriodDtype):
        return np.zeros(0), False
    times = read_times(data._frame[data.time], data.time)
    if times.dtype.kind == "M":
        times = times.dt.tz_localize(None) - pd.Timestamp(0)
    numbers = times / pd.Timedelta(days=1) if times.dtype.kind == "m" else times.astype(float)
    keys = [data._frame[name].to_numpy() for name in filter(None, (data.subject, *data._restarts))]
    table = pd.DataFrame({"time": numbers.to_numpy()} | dict(enumerate(keys))).sort_values("time")
    gaps = (table.groupby(list(range(len(keys))))["time"] if keys else table["time"]).diff().dropna().to_numpy()
    return gaps[gaps > 0], times.dtype.kind == "m"


def _is_regular(steps: np.ndarray) -> bool:
    return bool(np.abs(steps - steps.round()).max() < 1e-6 and (steps < 1.5).mean() >= _REGULAR)


def is_uneven(data: Data) -> bool:
    """Whether no `step` is given, and the times are not whole numbers, or days, that often follow one another."""
    return len(gaps := _gaps(data)[0]) > 0 and not _is_regular(gaps)


def evident_step(datas: Sequence[Data]) -> float | str | None:
    """The spacing of times that lie on a grid whose step is not 1, as weekly waves do."""
    found = [_gaps(data) for data in datas]
    gaps = np.concatenate([np.zeros(0), *(own for own, _ in found)])
    if not len(gaps) or _is_regular(gaps) or not _is_regular(gaps / gaps.min()):
        return None
    if not found[0][1]:
        return float(f"{gaps.min():.12g}")
    seconds = round(gaps.min() * 86400, 3)
    return next((f"{seconds / n:.0f}{unit}" for unit, n in _UNITS.items() if seconds and not seconds % n), None)

"""The hierarchical continuous-time model of Driver and Voelkle (2017), with ctsem's matrices and defaults."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pysem.data.source import Data
from pysem.errors import SpecificationError, listing, suggest
from pysem.model import Model
from pysem.spec.expectations import ContinuousStateSpace, StateSpace
from pysem.spec.families import word
from pysem.spec.hierarchy import Prior, RandomEffects
from pysem.spec.matrix import Matrix
from pysem.spec.parts import Algebra, Parameter, checked_number
from pysem.templates._arguments import checked_data, names_of

_SD, _COR, _WIDE = "exp(2 * raw) + 1e-05", "2 * logistic(raw) - 1", "10 * raw"
_AUTO, _CROSS, _AUTOREGRESSION = "-softplus(-1.5 * raw) - 1e-05", "0.5 * raw", "logistic(1.5 * raw)"
_COVARIANCES = {"DIFFUSION": "Q", "MANIFESTVAR": "R", "T0VAR": "P0"}
_ROLES = {
    "A": "DRIFT", "C": "LAMBDA", "state_intercept": "CINT", "intercept": "MANIFESTMEANS", "x0": "T0MEANS",
    "impulse": "TDPREDEFFECT",
}  # fmt: skip


class _Slot(NamedTuple):
    """One of ctsem's matrices: its labels' stem, its sides, and which cells are free by default."""

    stem: str
    rows: Sequence[str]
    cols: Sequence[str] | None
    free: Callable[[int, int], bool]


def _cells(name: str, slot: _Slot, given: Any) -> Matrix:
    shape, kind = (len(slot.rows), len(slot.cols or "1")), "lower" if name in _COVARIANCES else "full"
    if isinstance(given, str) and given == "diag" and slot.cols is None and shape[0] > 1:
        raise SpecificationError(f'{name} is one column, which has no diagonal. Give "free", 0 or its cells.')
    if given is None or (isinstance(given, str) and given in ("free", "diag")):
        free = {None: slot.free, "free": lambda i, j: True, "diag": lambda i, j: i == j}[given]
        given = np.zeros(shape, object)
        for i, j in np.ndindex(shape):
            if free(i, j) and (kind == "full" or j <= i):
                stem = slot.stem if kind == "full" else f"{slot.stem}_{'sd' if i == j else 'cor'}"
                sides = [slot.rows[i]] + ([] if not slot.cols or (i == j and kind == "lower") else [slot.cols[j]])
                given[i, j] = "_".join([stem, *map(word, sides)])
    elif kind == "lower" and np.ndim(np.array(given, object)) < 2:
        kind = "diag"  # standard deviations alone
    elif np.ndim(np.array(given, object)) == 0 and shape != (1, 1) and slot.cols and given != 0:
        raise SpecificationError(
            f'{name} is {given!r}, but needs {shape[0]} rows of {shape[1]} cells, "free", "diag" or 0.'
        )
    matrix = Matrix(name, given, kind=kind, shape=shape, rows=slot.rows, cols=slot.cols)
    if name not in _COVARIANCES:
        return matrix
    values = np.nan_to_num(matrix.values)
    if (too_large := np.abs(np.tril(values, -1)) > 1).any():
        i, j = np.argwhere(too_large)[0]
        raise SpecificationError(
            f"{name}[{i},{j}] is {matrix.values[i, j]:g}, but below its diagonal of standard deviations {name} holds "
            "partial correlations, between -1 and 1."
        )
    if (negative := np.diag(values) < 0).any():
        i = np.flatnonzero(negative)[0]
        raise SpecificationError(
            f"{name}[{i},{i}] is {matrix.values[i, i]:g}, but the diagonal of {name} holds standard deviations, which "
            "must be at least 0."
        )
    return matrix


def _default_transform(name: str, i: int, j: int, continuous: bool) -> str:
    if name in _COVARIANCES:
        return _SD if i == j else _COR
    return _WIDE if name != "DRIFT" else _CROSS if i != j else _AUTO if continuous else _AUTOREGRESSION


def _selected(selection: Any, places: Mapping[str, str], argument: str) -> Iterator[str]:
    """The labels that some names of labels or of matrices stand for."""
    for name in names_of(selection, argument):
        if name not in places and name not in places.values():
            raise SpecificationError(
                f"`{argument}` names {name!r}, which is no free label and no matrix with one."
                f"{suggest(name, [*places, *places.values()])} The labels are: {listing(places, 40)}."
            )
        yield from (label for label, matrix in places.items() if name in (label, matrix))


def _by_label(setting: Any, places: Mapping[str, str], argument: str) -> dict[str, Any]:
    """A mapping by label or by matrix as one by label. A label's own entry comes before its matrix's."""
    if not isinstance(setting, Mapping):
        raise SpecificationError(f"`{argument}` must be a mapping by label or by matrix, not {setting!r}.")
    ordered = sorted(setting, key=lambda name: name in places)
    return {label: setting[name] for name in ordered for label in _selected(name, places, argument)}


def _stationarity_priors(sds: tuple[Any, Any], n: int, continuous: bool) -> Iterator[Any]:
    level = "-inv(DRIFT) @ CINT" if continuous else f"inv(eye({n}) - DRIFT) @ CINT"
    spread = "lyapunov_continuous(DRIFT, Q)" if continuous else "lyapunov(DRIFT, Q)"
    gaps = {"stationary_mean_prior": f"T0MEANS - ({level})", "stationary_var_prior": f"diag(P0 - {spread})"}
    for (argument, gap), sd in zip(gaps.items(), sds, strict=True):
        if sd is None:
            continue
        scales = [checked_number(value, f"`{argument}`") for value in (sd if np.ndim(sd) else [sd] * n)]
        if len(scales) != n or min(scales) <= 0:
            raise SpecificationError(f"`{argument}` must be a positive sd, or one for each of the {n} processes.")
        yield Algebra(name := argument.replace("prior", "gap"), gap)
        if len(set(scales)) == 1:
            yield Prior(name, f"normal(0, {scales[0]!r})", joint=True)
        else:
            for i, scale in enumerate(scales):
                yield Prior(f"{name}[{i}, 0]", f"normal(0, {scale!r})", joint=True)


def ctsem(
    data: Data | None,
    observed: Sequence[str],
    *,
    latent: Sequence[str] | None = None,
    impulses: Sequence[str] = (),
    predictors: Sequence[str] | Mapping[str, Sequence[str]] = (),
    DRIFT: Any = None,
    DIFFUSION: Any = None,
    CINT: Any = None,
    LAMBDA: Any = None,
    MANIFESTMEANS: Any = None,
    MANIFESTVAR: Any = None,
    T0MEANS: Any = None,
    T0VAR: Any = None,
    TDPREDEFFECT: Any = None,
    varying: bool | Sequence[str] | None = None,
    transforms: Mapping[str, str | None] | None = None,
    sd_scale: float | Mapping[str, float] = 1.0,
    correlated: bool = True,
    stationary_mean_prior: float | Sequence[float] | None = None,
    stationary_var_prior: float | Sequence[float] | None = None,
    continuous: bool = True,
    name: str = "ctsem",
) -> Model:
    """Build a hierarchical continuous-time model, with the matrices and defaults of the R package ctsem.

    Its latent processes, by default one for each observed column, start at each subject's first row:

        d eta = (DRIFT eta + CINT) dt + noise, with a jump of TDPREDEFFECT @ impulses at each row
        y = LAMBDA eta + MANIFESTMEANS + error

    A matrix is rows of numbers and labels, or "free", "diag" or 0. It is free unless a default is given below.
    DIFFUSION, MANIFESTVAR and T0VAR are lower triangles of standard deviations and partial correlations. `varying`,
    `predictors`, `transforms` and `sd_scale` name labels, or whole matrices. `Model.parameter_table` shows the result.

    Parameters
    ----------
    data : Data or None
        The data. With None, the model is built without any.
    observed : list of str
        The columns that measure the processes.
    latent : list of str, optional
        The names of the processes. The default is `eta1`, `eta2` and so on.
    impulses : list of str
        The columns that give the processes a jump, which are ctsem's time-dependent predictors.
    predictors : list of str or mapping
        Person-level columns that predict all that varies, or the columns for each label or matrix.
    DRIFT : matrix, optional
        The effect of each process on the rate of change of each.
    DIFFUSION : matrix, optional
        The size of the noise in the processes.
    CINT : matrix, optional
        The constants in the rates of change. The default is 0.
    LAMBDA : matrix, optional
        The loadings. The default is the identity.
    MANIFESTMEANS : matrix, optional
        The intercepts of the observed columns.
    MANIFESTVAR : matrix, optional
        The size of the measurement errors. The default is diagonal.
    T0MEANS, T0VAR : matrix, optional
        The means and the spread of the processes at the first row.
    TDPREDEFFECT : matrix, optional
        The effects of the `impulses`.
    varying : bool or list of str, optional
        What varies over subjects. By default everything does, if the data have a subject column.
    transforms : mapping, optional
        For a label or a matrix, text in `raw`, a standard normal variable, which sets its bounds and prior; or None for
        pysem's own defaults.
    sd_scale : float or mapping
        The scale of the half-normal prior on a population sd.
    correlated : bool
        Whether the random effects correlate.
    stationary_mean_prior, stationary_var_prior : float or list of float, optional
        The sd of a normal prior on how far T0MEANS, and the variances of T0VAR, are from their long-run values.
    continuous : bool
        If False, time is discrete and DRIFT is the autoregression over one step.
    name : str
        The name of the model.

    Returns
    -------
    Model
        The model, to be sampled or fitted.

    Examples
    --------
    >>> model = ps.templates.ctsem(days, ["stress"], varying=["MANIFESTMEANS"])
    >>> model.parameter_table()[["cell", "varies"]]
                                     cell  varies
    label
    t0_mean_eta1             T0MEANS[0,0]   False
    drift_eta1_eta1            DRIFT[0,0]   False
    diffusion_sd_eta1      DIFFUSION[0,0]   False
    error_sd_stress      MANIFESTVAR[0,0]   False
    mean_stress        MANIFESTMEANS[0,0]    True
    t0_sd_eta1                 T0VAR[0,0]   False
    """
    checked_data(data, "ctsem")
    observed, impulses = names_of(observed, "observed"), names_of(impulses, "impulses")
    width = np.shape(np.array(LAMBDA, object))[1:] or ((1,) if np.ndim(np.array(LAMBDA, object)) else (len(observed),))
    latent = [f"eta{i + 1}" for i in range(width[0])] if latent is None else names_of(latent, "latent")
    if LAMBDA is None and len(latent) != len(observed):
        raise SpecificationError(
            f"With {len(latent)} processes for {len(observed)} observed columns, give LAMBDA: a row for each column, "
            'such as [[1], ["loading"]].'
        )
    loadings = np.eye(len(latent)) if LAMBDA is None else LAMBDA
    slots = {
        "T0MEANS": (_Slot("t0_mean", latent, None, lambda i, j: True), T0MEANS),
        "LAMBDA": (_Slot("loading", observed, latent, lambda i, j: False), loadings),
        "DRIFT": (_Slot("drift", latent, latent, lambda i, j: True), DRIFT),
        "DIFFUSION": (_Slot("diffusion", latent, latent, lambda i, j: True), DIFFUSION),
        "MANIFESTVAR": (_Slot("error", observed, observed, lambda i, j: i == j), MANIFESTVAR),
        "MANIFESTMEANS": (_Slot("mean", observed, None, lambda i, j: True), MANIFESTMEANS),
        "CINT": (_Slot("cint", latent, None, lambda i, j: False), CINT),
        "T0VAR": (_Slot("t0", latent, latent, lambda i, j: True), T0VAR),
        "TDPREDEFFECT": (_Slot("impulse", latent, impulses, lambda i, j: True), TDPREDEFFECT),
    }
    if not impulses and slots.pop("TDPREDEFFECT")[1] is not None:
        raise SpecificationError("TDPREDEFFECT needs the columns that it multiplies, as `impulses`.")
    matrices = [_cells(matrix, slot, given) for matrix, (slot, given) in slots.items()]
    places, links = dict[str, str](), dict[str, Any]()
    for matrix in matrices:
        for i, j in np.argwhere(matrix.free):
            places.setdefault(label := matrix.labels[i, j], matrix.name)
            links.setdefault(label, _default_transform(matrix.name, i, j, continuous))
    bounds = {label: {_SD: (0, None), _COR: (-1, 1)}.get(link, (None, None)) for label, link in links.items()}
    links |= _by_label(transforms or {}, places, "transforms")
    parts: list[Any] = [*matrices]
    for label, link in links.items():
        lower, upper = bounds[label] if link is None else (None, None)
        parts.append(Parameter(label, lower=lower, upper=upper, transform=link))
    for matrix in (matrix for matrix in matrices if matrix.name in _COVARIANCES):
        diagonal = not any(i != j and (cell.free or cell.formula or cell.value) for i, j, cell in matrix._entries())
        covariance = f"{matrix.name} ** 2" if diagonal else f"sdcor2cov({matrix.name})"
        parts.append(Algebra(_COVARIANCES[matrix.name], covariance))
    if impulses:
        parts.append(Matrix("u", labels=[f"data.{column}" for column in impulses], rows=impulses))
    roles: dict[str, Any] = {role: matrix for role, matrix in _ROLES.items() if matrix in slots}
    if not any(cell.free or cell.formula or cell.value for cell in matrices[list(slots).index("CINT")]._cells):
        roles["state_intercept"] = None
    parts.append((ContinuousStateSpace if continuous else StateSpace)(observed, **roles, origin="first"))

    varying = (data is None or data.subject is not None) if varying is None else varying
    chosen = set(places if varying is True else () if varying is False else _selected(varying, places, "varying"))
    labels = [label for label in places if label in chosen]
    if isinstance(predictors, Mapping):
        by_label = _by_label(predictors, places, "predictors")
        slopes = {label: names_of(columns, "predictors") for label, columns in by_label.items()}
    else:
        slopes = dict.fromkeys(labels or places, names_of(predictors, "predictors"))
    if constant := [label for label, columns in slopes.items() if columns and label not in chosen]:
        raise SpecificationError(f"{constant[0]!r} has predictors, so it must vary over subjects. Add it to `varying`.")
    scales = (
        _by_label(sd_scale, places, "sd_scale") if isinstance(sd_scale, Mapping) else dict.fromkeys(labels, sd_scale)
    )
    if labels:
        slopes = {label: slopes.get(label, []) for label in labels}
        parts.append(RandomEffects(labels, correlated=correlated, predictors=slopes))
    for label in labels:
        scale = checked_number(scales.get(label, 1.0), "`sd_scale`")
        stated = label in scales if isinstance(sd_scale, Mapping) else scale != 1
        if links[label] is not None or stated:
            parts.append(Prior(f"sd_{label}", f"half_normal({scale!r})"))
        if links[label] is not None:
            parts += [Prior(f"beta_{label}_{column}", "normal(0, 1)") for column in slopes[label]]
    parts += _stationarity_priors((stationary_mean_prior, stationary_var_prior), len(latent), continuous)
    return Model(name, *parts, *([] if data is None else [data]))

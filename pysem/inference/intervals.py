"""Confidence intervals for parameters and expressions."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pysem.algebra.stacks import pick
from pysem.autodiff.primitive import value_and_jacobian
from pysem.errors import SpecificationError, warn
from pysem.estimation.invertibility import invertible
from pysem.inference.profile import End, Profile
from pysem.inference.solution import Solution

Row = tuple[str, float, float, float, str]  # name, lower, estimate, upper, note


class Quantity(NamedTuple):
    """One scalar, as a function from the parameters to (1,)."""

    name: str
    function: Callable[[Any], Any]
    position: int | None  # if it is a parameter


def quantities(solution: Solution, targets: Sequence[Any]) -> Iterator[Quantity]:
    """The cells of the targets, row by row; with no targets, every parameter."""
    table = solution.table
    listed = (list, tuple, pd.Index, np.ndarray)
    flat = [part for target in targets for part in (target if isinstance(target, listed) else [target])]
    for target in flat if targets else table.names[: len(table.names) - len(table.held)]:
        if isinstance(target, int | float):
            raise SpecificationError(
                f"{target!r} is no label or expression. For the interval's level write level={target!r}."
            )
        name = str(getattr(target, "name", target))
        if name in table.position:
            yield Quantity(name, _cell(lambda theta: theta, table.position[name]), table.position[name])
            continue
        function = solution.function(target)
        shape = function(solution.theta).shape
        stem = name if name.replace(".", "").isidentifier() else f"({name})"
        for position, (i, j) in enumerate(np.ndindex(shape)):
            yield Quantity(name if shape == (1, 1) else f"{stem}[{i},{j}]", _cell(function, position), None)


def _cell(function: Callable[[Any], Any], position: int) -> Callable[[Any], Any]:
    positions = np.array([position])
    return lambda theta: pick(function(theta), positions)


def interval_table(rows: Sequence[Row]) -> pd.DataFrame:
    columns = ["lower", "estimate", "upper", "note"]
    return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], columns)


def _obstacle(solution: Solution, jacobian: np.ndarray) -> str:
    """Why a quantity has no interval of any kind, if so."""
    optimum = solution.estimate.optimum
    if optimum.curvature is None or not optimum.stationary:
        return "the fit did not converge"
    with np.errstate(invalid="ignore"):
        along = np.abs(jacobian @ optimum.curvature.ridges) > 1e-3 * np.linalg.norm(jacobian / optimum.curvature.scale)
    return "not identified" if solution.estimate.structural and along.any() else ""


def wald_intervals(solution: Solution, targets: Sequence[Any], level: float, cov: Any) -> pd.DataFrame:
    """The estimate plus and minus z standard errors."""
    rows, table = [], solution.table
    advice = f'use method="{"profile" if solution.estimate.robust is None else "bootstrap"}"'
    for name, function, position in quantities(solution, targets):
        (value,), jacobian = value_and_jacobian(function, solution.theta)
        reach, note = ndtri(0.5 + level / 2) * solution.standard_errors(function, cov)[0], ""
        if not np.isfinite(reach):
            note = _obstacle(solution, jacobian) or f"no valid standard error; {advice}"
        elif position is not None and (value - reach < table.lower[position] or value + reach > table.upper[position]):
            note = f"reaches beyond a bound; {advice}"
        rows.append((name, value - reach, value, value + reach, note))
    return interval_table(rows)


def _named_bound(solution: Solution, position: int | None, sign: float, end: End) -> End:
    """A parameter's limit at its own bound, exactly and in those words."""
    if position is None:
        return end
    table, estimate = solution.table, solution.theta[position]
    side, bound = ("lower", table.lower[position]) if sign < 0 else ("upper", table.upper[position])
    reached = np.isfinite(bound) and abs(end.value - bound) <= 1e-7 * abs(estimate - bound)
    return End(bound, f"{side} limit: the parameter's bound") if reached else end


def _mirrored(solution: Solution, natural: Callable[[Any], Any], ends: Sequence[End]) -> str:
    """A note if a limit belongs to a moving average's mirror image, which a profile reaches through a unit root."""
    likelihood = solution.likelihood
    if all(end.theta is None or invertible(likelihood, natural(end.theta)) for end in ends):
        return ""
    if not invertible(likelihood, solution.theta):
        return ""
    return "too wide: it takes in a moving average that is not invertible; bound the weights"


def _profile(solution: Solution, rise: float) -> tuple[Profile, Callable[[Any], Any]]:
    """The profile, and the map from its vector to the parameters."""
    if solution.estimate.robust is not None:
        raise SpecificationError(
            f"A fit by {solution.estimate.estimator!r} has no valid profile likelihood. Use confint(), or bootstrap()."
        )
    likelihood, estimate = solution.searched.with_margin(), solution.estimate
    if (searched := estimate.searched) is not None:
        point = searched.point._replace(value=likelihood.minus2ll(searched.point.theta))
        estimate = replace(estimate, optimum=replace(searched, point=point))
    return Profile(likelihood, estimate, rise), likelihood.natural


def _sole_parameter(solution: Solution, quantity: Quantity) -> int | None:
    """The position of the one parameter that an expression depends on, if there is just one, and it has a bound."""
    bounded = np.isfinite(solution.table.lower) | np.isfinite(solution.table.upper)
    if quantity.position is not None or not bounded.any():
        return None
    slopes = [value_and_jacobian(quantity.function, theta)[1][0] for theta in solution.table.probes]
    moving = np.flatnonzero(np.any(np.array(slopes) != 0, axis=0))
    return int(moving[0]) if len(moving) == 1 and bounded[moving[0]] else None


@np.errstate(all="ignore")
def _mapped(solution: Solution, quantity: Quantity, position: int, limits: pd.Series) -> Row | None:
    """The interval of a monotone function of one parameter, from that one's; None if it is not monotone there."""
    if not np.isfinite([limits["lower"], limits["upper"]]).all():
        return None
    thetas = np.tile(solution.theta, (65, 1))
    thetas[:, position] = np.linspace(limits["lower"], limits["upper"], len(thetas))
    values = np.array([quantity.function(theta)[0] for theta in thetas])
    if not ((rising := (np.diff(values) > 0).all()) or (np.diff(values) < 0).all()):
        return None
    swapped = {"lower": "upper", "upper": "lower"}
    note = re.sub(r"\b(lower|upper)(?= limit)", lambda side: side[0] if rising else swapped[side[0]], limits["note"])
    note = note.replace("the parameter's bound", f"the bound of {limits.name}")
    return quantity.name, values.min(), float(quantity.function(solution.theta)[0]), values.max(), note


@np.errstate(all="ignore")
def _from_inside(solution: Solution, quantity: Quantity, level: float) -> Row | None:
    """For a quantity that is infinite, or infinitely steep, at a bound: with that bound moved a little way inwards."""
    optimum, table = solution.estimate.optimum, solution.table
    if optimum.curvature is None or solution.estimate.searched is not None or not optimum.curvature.at_bound.any():
        return None
    theta, margin = solution.theta, 1e-2 * optimum.curvature.at_bound / optimum.curvature.scale
    inside = theta + np.where(theta - table.lower < table.upper - theta, margin, -margin)
    (value,), (near,) = quantity.function(theta), quantity.function(inside)
    if np.isnan(value) or not np.isfinite(near) or near == value:
        return None
    moved = replace(solution.estimate, optimum=replace(optimum, point=optimum.point._replace(theta=inside)))
    profile, sign = (
        _profile(replace(solution, estimate=moved), ndtri(0.5 + level / 2) ** 2)[0],
        np.sign(near - value),
    )
    far = profile.end(quantity.function, sign)
    back = End(value, f"{'lower' if sign > 0 else 'upper'} limit: a parameter's bound")
    if np.isfinite(value) and sign * ((other := profile.end(quantity.function, -sign)).value - value) < 0:
        back = other
    lower, upper = (back, far) if sign > 0 else (far, back)
    return quantity.name, lower.value, value, upper.value, "; ".join(filter(None, (lower.note, upper.note)))


def profile_intervals(solution: Solution, targets: Sequence[Any], level: float) -> pd.DataFrame:
    """The values at which -2LL, minimised over all else, has risen by the chi-square quantile."""
    wanted, names = list(quantities(solution, targets)), solution.table.names
    # Limits carry over through a monotone function, also to where it is infinite, as a log is at 0.
    sole = {number: _sole_parameter(solution, quantity) for number, quantity in enumerate(wanted)}
    through = {number: position for number, position in sole.items() if position is not None}
    direct = [number for number in sole if number not in through]
    positions = sorted({*through.values()} - {wanted[number].position for number in direct})
    parameters = list(quantities(solution, [names[position] for position in positions])) if positions else []
    found = _searched(solution, [*(wanted[number] for number in direct), *parameters], level)
    rows, limits = dict(zip(direct, found, strict=False)), interval_table(list({row[0]: row for row in found}.values()))
    for number, position in through.items():
        mapped = _mapped(solution, wanted[number], position, limits.loc[names[position]])
        rows[number] = mapped or _searched(solution, [wanted[number]], level)[0]
    return interval_table([rows[number] for number in range(len(wanted))])


def _searched(solution: Solution, wanted: Sequence[Quantity], level: float) -> list[Row]:
    likelihood, rows, open_ = solution.likelihood, dict[int, Row](), []
    for i, (name, function, _) in enumerate(wanted):
        (value,), jacobian = value_and_jacobian(function, solution.theta)
        steep = not np.isfinite(value + jacobian.sum()) and solution.estimate.optimum.stationary
        if steep and (row := _from_inside(solution, wanted[i], level)):
            rows[i] = row
        elif note := _obstacle(solution, jacobian) or ("" if np.isfinite(value) else "not finite at the estimates"):
            rows[i] = (name, np.nan, value, np.nan, note)
        elif not jacobian.any() and all(function(probe)[0] == value for probe in likelihood.table.probes):
            rows[i] = (name, value, value, value, "fixed")
        else:
            open_.append(i)
    if open_:
        profile, natural = _profile(solution, ndtri(0.5 + level / 2) ** 2)
        searched = {i: lambda u, f=wanted[i].function: f(natural(u)) for i in open_}
        ends = {(i, sign): profile.end(searched[i], sign) for i in open_ for sign in (-1.0, 1.0)}
        for i in open_:
            name, function, position = wanted[i]
            lower, upper = (
                _named_bound(solution, position, s, profile.checked(searched[i], s, ends[i, s])) for s in (-1.0, 1.0)
            )
            notes = "; ".join(filter(None, (lower.note, upper.note, _mirrored(solution, natural, (lower, upper)))))
            rows[i] = (name, lower.value, float(function(solution.theta)[0]), upper.value, notes)
        if profile.lowest < profile.best - (1e-3 if solution.estimate.searched is None else 0.1):
            warn(
                f"Profiling found a -2LL of {profile.lowest:.4f}, below the fit's {solution.estimate.value:.4f}. The "
                "fit is a local optimum, and these intervals are not valid. Refit with fit(starts=20)."
            )
    return [rows[i] for i in range(len(wanted))]


@np.errstate(all="ignore")
def profile_curves(solution: Solution, targets: Sequence[Any], rise: float) -> list[tuple[pd.Series, float, float]]:
    """For each quantity: the rise in -2LL by its value, out to this rise or to an edge; its estimate; and its se."""
    found = []
    for name, function, _ in quantities(solution, targets):
        (centre,), jacobian = value_and_jacobian(function, solution.theta)
        if note := _obstacle(solution, jacobian) or ("" if jacobian.any() else "it is fixed"):
            raise SpecificationError(f"{name} has no profile: {note}.")
        (profile, natural), se = _profile(solution, rise), solution.standard_errors(function)[0]
        curve = profile.curve(lambda u, f=function, g=natural: f(g(u)), np.nan_to_num(se) or abs(centre) or 1.0)
        found.append((pd.Series(curve, name=name).sort_index(), centre, se))
    return found

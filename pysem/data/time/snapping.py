"""Moving each time to the nearest step of a grid."""

import numpy as np
import pandas as pd

from pysem.data.time.clock import Clock

_DAY = pd.Timedelta(days=1)


def _moves(time: np.ndarray, phase: np.ndarray | float) -> np.ndarray:
    """To the nearest of phase + 0, 1, 2, ... Halves all go up, lest equal gaps become unequal."""
    return np.floor(time - phase + 0.5 + 1e-9) + phase - time


def _phases(time: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """For each row, the circular mean of its unit's times within a step."""
    angles = 2 * np.pi * (time % 1)
    return np.arctan2(np.bincount(unit, np.sin(angles)), np.bincount(unit, np.cos(angles)))[unit] / (2 * np.pi)


def snapped(clock: Clock, raw: pd.Series, rows: np.ndarray, subject: np.ndarray, series: np.ndarray) -> Clock:
    """The clock with the moves of these table `rows`, whose subjects and series are numbered from 0.

    The grid is at the multiples of the step, counted from midnight for dates. A diary that is kept around noon would
    then fall on either side by chance. So a subject gets a grid of its own, or one for each of its series, if that
    halves the mean squared move. A series' first time alone would pass its own delay on to all the others.
    """
    clock = clock.by_wall_clock() or clock
    time, midnight = clock.numbers(clock.read(raw))[rows], 0.0
    if clock.anchor is not None and clock.dated:
        midnight = (clock.anchor.normalize() - clock.anchor) / clock.step
    moves, n = _moves(time, midnight), np.bincount(subject)
    daily = clock.dated and clock.step >= _DAY
    cost = np.where(daily, np.inf, np.bincount(subject, moves**2) / n)
    for unit in () if clock.workdays == 1 else (subject, series):
        other, spare = _moves(time, _phases(time, unit)), n - np.bincount(subject, 1 / np.bincount(unit)[unit])
        spread = np.bincount(subject, other**2) / spare.clip(1e-9)
        better = (cost == np.inf) | ((spare > 0.5) & (spread < 0.5 * cost))
        moves, cost = np.where(better[subject], other, moves), np.where(better, spread, cost)
    by_row = np.zeros(len(raw))
    by_row[rows] = moves
    return clock.moved(by_row)


def note_of_moves(clock: Clock, rows: np.ndarray) -> str:
    """How far these table rows were moved."""
    moves = np.abs(clock.moves[rows])
    size, unit = 1.0, "steps"
    if isinstance(clock.step, pd.Timedelta) and not (clock.months or clock.workdays):
        unit = "hours" if clock.step >= _DAY else "minutes" if clock.step >= _DAY / 288 else "seconds"
        size = clock.step / pd.Timedelta(1, unit)
    if not (moves > 1e-6).any():
        return "No time had to be moved to the nearest step."
    return (
        f"{np.count_nonzero(moves > 1e-6):,} of {len(moves):,} times were moved to the nearest step, by "
        f"{size * moves.mean():.3g} {unit} on average and {size * moves.max():.3g} at most."
    )

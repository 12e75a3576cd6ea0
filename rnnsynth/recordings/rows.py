"""Which rows of a table can be used, and their order within each trial."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.recordings.columns import Columns

_LARGEST = 1e100  # loggers write such numbers for "no value", and the squares of larger ones would soon overflow


class RowNote(str):
    """A note that tells of rows which were dropped or filled in, and so bears on every result from the file."""


class TrialRows(NamedTuple):
    """The rows of one trial, with time rising."""

    rows: np.ndarray  # time, and then the columns that were asked for
    positions: np.ndarray  # of those rows in the table


def is_filled(values: np.ndarray) -> np.ndarray:
    """Return where there is a value, as opposed to NaN, an infinity or a logger's mark."""
    return np.abs(values) < _LARGEST


def _by_trial(positions: np.ndarray, trials: np.ndarray) -> list[np.ndarray]:
    """Return the positions that belong to each trial. `trials` has the trial's number for every row of the table."""
    if not len(positions):
        return []
    grouped = positions[np.argsort(trials[positions], kind="stable")]
    starts = np.flatnonzero(np.diff(trials[grouped])) + 1
    return np.split(grouped, starts)


def _without_repeats(table: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return the positions without those whose row equals the one before it, in the cells that both have."""
    differences = np.nan_to_num(np.diff(table[positions], axis=0))
    is_new = np.append(True, differences.any(axis=1))
    return positions[is_new]


def _with_time_rising(columns: Columns, positions: np.ndarray) -> np.ndarray:
    steps = np.diff(columns.times[positions])
    if np.all(steps > 0):
        return positions
    if columns.is_surely_time and np.all(steps < 0):
        return positions[::-1]

    first_bad_step = np.argmax(steps <= 0)
    before = positions[first_bad_step]
    after = positions[first_bad_step + 1]
    place = f"line {columns.lines[after]}, column {quote(columns.time_name or 1)}"
    raise InputError(
        f"{place}: time goes from {columns.times[before]:.12g} to {columns.times[after]:.12g}, and must increase. "
        "Sort the rows, add a `trial` column if a new trial starts here, "
        "or set `step` if this column is not time."
    )


def trials_of(columns: Columns, names: Sequence[str], keep_empty: bool = False) -> list[TrialRows]:
    """Return the trials, with rows of time and those columns. What is dropped goes into the columns' notes.

    With `keep_empty`, a row needs only its time, and its other cells may be NaN.
    """
    values = [columns.values[name] for name in names]
    table = np.column_stack([columns.times, *values])
    filled = is_filled(table)
    table[~filled] = np.nan

    is_usable = filled[:, 0] if keep_empty else filled.all(axis=1)
    dropped_lines = columns.lines[~is_usable]
    if len(dropped_lines):
        dropped = f"{len(dropped_lines)} row(s) with an empty or non-finite cell were dropped"
        columns.notes.append(RowNote(f"{dropped}, the first at line {dropped_lines[0]}"))

    trials = []
    repeats = 0
    for positions in _by_trial(np.flatnonzero(is_usable), columns.trials):
        distinct = _without_repeats(table, positions)
        repeats += len(positions) - len(distinct)
        ordered = _with_time_rising(columns, distinct)
        trials.append(TrialRows(table[ordered], ordered))
    if repeats:
        columns.notes.append(RowNote(f"{repeats} repeated row(s) were dropped"))
    return trials

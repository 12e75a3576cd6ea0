"""For how long a system's signals are proved to stay within the inputs' ranges, between the output times too."""

import numpy as np

from rnnsynth.expressions.program import Program
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.intervals.taylor import basis_for, variables
from rnnsynth.proofs.enclosures import program_models
from rnnsynth.systems.regions import Region
from rnnsynth.systems.signals import CLOCK, Drive, Formula, Sampled

_ORDER = 3  # of the Taylor models in time
_HALVINGS = 30  # a peak that touches the limit needs about 15
_MAX_PIECES = 50_000  # in doubt at once. The earliest of them decide the answer, so the later ones are given up


def _is_proved_inside(formula: Program, low: float, high: float, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return for each piece of time whether the formula's values on it are proved to lie in [low, high]."""
    with np.errstate(all="ignore"):
        time = variables(basis_for(1, _ORDER), begins[:, None], ends[:, None])
        (signal,) = program_models(formula, time)
        values = signal.range
        return (values.low >= low) & (values.high <= high)


def _formula_inside_until(formula: Program, low: float, high: float, times: np.ndarray) -> float:
    """Return the beginning of the first piece of time on which the formula could not be enclosed in [low, high].

    The pieces are first those between the `times`. Those that stay in doubt are halved again and again.
    """
    begins = times[:-1]
    ends = times[1:]
    examined_until = float(times[-1])
    for _ in range(_HALVINGS):
        is_in_doubt = ~_is_proved_inside(formula, low, high, begins, ends)
        begins = begins[is_in_doubt]
        ends = ends[is_in_doubt]
        if len(begins) == 0:
            return examined_until

        if len(begins) > _MAX_PIECES:
            examined_until = float(begins[_MAX_PIECES])
            begins = begins[:_MAX_PIECES]
            ends = ends[:_MAX_PIECES]

        middles = (begins + ends) / 2
        begins = np.column_stack([begins, middles]).ravel()
        ends = np.column_stack([middles, ends]).ravel()
    return float(begins[0])


def _samples_inside_until(signal: Sampled, low: float, high: float) -> float | None:
    """Return the time of the last sample before one lies outside [low, high], or None if none does.

    Between two samples the signal is straight or held, so it is inside if both of them are.
    """
    rows_outside = np.flatnonzero((signal.values < low) | (signal.values > high))
    if len(rows_outside) == 0:
        return None
    if rows_outside[0] == 0:
        return 0.0
    return float(signal.times[rows_outside[0] - 1])


def inputs_inside_until(system: FittedSystem, drive: Drive, box: Region, times: np.ndarray) -> float:
    """Return a time until which every input is proved to stay within its range in the box."""
    limits = []
    for signal, low, high in zip(drive.signals, box.low[system.size :], box.high[system.size :]):
        if isinstance(signal, Sampled):
            until = _samples_inside_until(signal, low, high)
            if until is not None:
                limits.append(until)
        elif signal is CLOCK:  # the input is t itself
            limits.append(float(high))
        elif isinstance(signal, Formula):
            limits.append(_formula_inside_until(signal.program, low, high, times))
    return min(limits, default=float(times[-1]))

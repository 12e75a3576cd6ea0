"""For how long a system's signals are proved to stay within the inputs' ranges, between the output times too."""

import numpy as np

from rnnsynth.expressions.program import Program
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.intervals.taylor import basis_for, variables
from rnnsynth.proofs.enclosures import program_models
from rnnsynth.systems.regions import Region
from rnnsynth.systems.signals import CLOCK, Drive, Formula, Sampled

_ORDER = 3
_HALVINGS = 30  # a peak that touches the limit needs about 15
_MAX_PIECES = 50_000  # the earliest of them decide the answer


def inside_until(program: Program, low: float, high: float, times: np.ndarray) -> float:
    """The start of the first piece of time on which the signal could not be enclosed in [low, high]."""
    begins, ends, until = times[:-1], times[1:], float(times[-1])
    for _ in range(_HALVINGS):
        with np.errstate(all="ignore"):
            (model,) = program_models(program, variables(basis_for(1, _ORDER), begins[:, None], ends[:, None]))
            doubtful = ~((model.range.low >= low) & (model.range.high <= high))
        begins, ends = begins[doubtful], ends[doubtful]
        if not len(begins):
            return until
        if len(begins) > _MAX_PIECES:
            until, begins, ends = float(begins[_MAX_PIECES]), begins[:_MAX_PIECES], ends[:_MAX_PIECES]
        middles = (begins + ends) / 2
        begins, ends = np.column_stack([begins, middles]).ravel(), np.column_stack([middles, ends]).ravel()
    return float(begins[0])


def inputs_inside_until(system: FittedSystem, drive: Drive, box: Region, times: np.ndarray) -> float:
    found = []
    for signal, low, high in zip(drive.signals, box.low[system.size :], box.high[system.size :]):
        if isinstance(signal, Sampled):
            outside = np.flatnonzero((signal.values < low) | (signal.values > high))
            found += [float(signal.times[row - 1]) if row else 0.0 for row in outside[:1]]
        elif signal is CLOCK:
            found.append(float(high))
        elif isinstance(signal, Formula):
            found.append(inside_until(signal.program, low, high, times))
    return min(found, default=float(times[-1]))

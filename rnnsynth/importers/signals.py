"""Signals as users give them: a number, an expression of t, a CSV file, a function of t, or (times, values)."""

import os
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.importers.labels import real_numbers, without_tensors
from rnnsynth.recordings.formats import RECORDING_SUFFIXES
from rnnsynth.systems.signals import KnownSignal, Sampled, Signal, constant, parsed

_CHECKED_TIMES = 101  # evenly spaced, at which a signal must be finite. This finds most mistakes before a solver does
_ROUNDING = 1e-9  # of the span of time, by which samples may fall short of either end


def make_signal(name: str, source: Any, start: float, end: float) -> Signal:
    """Return the signal that `source` describes, checked to be finite from t = `start` to `end`.

    `name` chooses the column of a file.
    """
    signal = _as_signal(name, source, start, end)

    times = np.linspace(start, end, _CHECKED_TIMES)
    with np.errstate(all="ignore"):
        bad_times = times[~np.isfinite(signal(times))]
    if len(bad_times):
        time = bad_times[0]
        raise InputError(f"the signal is not a finite number at t = {time:g}. Define it from {start:g} to {end:g}.")
    return signal


def _names_a_file(source: Any) -> bool:
    if isinstance(source, str) and source.lower().endswith(RECORDING_SUFFIXES):
        return True
    return isinstance(source, os.PathLike)


def _as_signal(name: str, source: Any, start: float, end: float) -> Signal:
    source = without_tensors(source)
    if hasattr(source, "to_numpy") and source.ndim == 1:  # a Series, indexed by time
        source = (source.index.to_numpy(), source.to_numpy())

    if isinstance(source, KnownSignal):
        return source
    if isinstance(source, Real):
        return constant(float(source))
    if _names_a_file(source):
        from rnnsynth.recordings.build import read_signal

        return _from_samples(read_signal(source, name), start, end)
    if isinstance(source, str):
        return parsed(source)
    if callable(source):
        return _from_function(source)
    return _from_samples(source, start, end)


def _from_function(function: Callable[[float], Any]) -> Signal:
    """Return a signal that calls the function with one time after another, since it may not take an array."""

    def value(time: float) -> float:
        result = function(time)
        try:
            return float(result)
        except (TypeError, ValueError):
            raise InputError(f"the function gives {quote(result)} at t = {time:g}. Make it give one number.") from None

    return lambda times: np.array([value(time) for time in times.tolist()])


def _from_samples(pair: Any, start: float, end: float) -> Signal:
    """Return the signal for a pair (times, values), which must cover t = `start` to `end`."""
    try:
        times, values = real_numbers(pair)
        is_usable = np.isfinite([times, values]).all() and (np.diff(times) >= 0).all()
    except (TypeError, ValueError):
        is_usable = False
    if not is_usable or len(times) == 0:
        raise InputError(f"{quote(pair)} is no signal. Give (times, values): finite numbers, with the times in order.")

    shortfall = max(times[0] - start, end - times[-1])
    if shortfall > _ROUNDING * (end - start):
        raise InputError(f"the samples cover t = {times[0]:g} to {times[-1]:g}, not {start:g} to {end:g}. Extend them.")
    return Sampled(times, values)

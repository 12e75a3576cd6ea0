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


def make_signal(name: str, source: Any, start: float, end: float) -> Signal:
    source = without_tensors(source)
    if hasattr(source, "to_numpy") and source.ndim == 1:  # a Series, indexed by time
        source = source.index.to_numpy(), source.to_numpy()
    if isinstance(source, KnownSignal):
        signal: Signal = source
    elif isinstance(source, Real):
        signal = constant(float(source))
    elif isinstance(source, os.PathLike) or (isinstance(source, str) and source.lower().endswith(RECORDING_SUFFIXES)):
        from rnnsynth.recordings.build import read_signal

        signal = _sampled(read_signal(source, name), start, end)
    elif isinstance(source, str):
        signal = parsed(source)
    else:
        signal = _pointwise(source) if callable(source) else _sampled(source, start, end)
    times = np.linspace(start, end, 101)
    with np.errstate(all="ignore"):
        for time in times[~np.isfinite(signal(times))][:1]:
            raise InputError(f"the signal is not a finite number at t = {time:g}. Define it from {start:g} to {end:g}.")
    return signal


def _pointwise(function: Callable[[float], Any]) -> Signal:
    def value(time: float) -> float:
        result = function(time)
        try:
            return float(result)
        except (TypeError, ValueError):
            raise InputError(f"the function gives {quote(result)} at t = {time:g}. Make it give one number.") from None

    return lambda times: np.array([value(time) for time in times.tolist()])


def _sampled(pair: Any, start: float, end: float) -> Signal:
    try:
        times, values = real_numbers(pair)
        usable = np.isfinite([times, values]).all() and (np.diff(times) >= 0).all()
    except (TypeError, ValueError):
        usable = False
    if not usable or not len(times):
        raise InputError(f"{quote(pair)} is no signal. Give (times, values): finite numbers, with the times in order.")
    if max(times[0] - start, end - times[-1]) > 1e-9 * (end - start):
        raise InputError(f"the samples cover t = {times[0]:g} to {times[-1]:g}, not {start:g} to {end:g}. Extend them.")
    return Sampled(times, values)

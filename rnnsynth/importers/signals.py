"""Signals as users give them: a number, an expression of t, a CSV file, a function of t, or (times, values)."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, at_place, quote, suggestion
from rnnsynth.importers.labels import real_numbers, without_tensors
from rnnsynth.network.weights import Weights
from rnnsynth.recordings.formats import RECORDING_SUFFIXES
from rnnsynth.systems.signals import Drive, Formula, Sampled, Signal, constant, parsed


def make_drive(network: Weights, sources: Mapping[str, Any], duration: float, hold: bool | None = None) -> Drive:
    """Samples are held as the network was fitted, unless `hold` says otherwise."""
    coordinates, held = network.coordinates, network.held_inputs
    wanted = coordinates.supplied
    for name in sources:
        if name not in wanted:
            raise InputError(f"the network has no input {quote(name)}. {suggestion(str(name), wanted)}")
    signals = {}
    for name in (name for name in wanted if name in sources or name not in coordinates.varied):
        with at_place(f"input {name}"):
            if name not in sources:
                raise InputError("no signal was given. Give a number, an expression of t or a CSV file.")
            signal = make_signal(name, sources[name], duration)
            signals[name] = (
                replace(signal, held=name in held if hold is None else bool(hold))
                if isinstance(signal, Sampled)
                else signal
            )
    return coordinates.drive(signals)


def make_signal(name: str, source: Any, duration: float) -> Signal:
    source = without_tensors(source)
    if hasattr(source, "to_numpy") and source.ndim == 1:  # a Series, indexed by time
        source = source.index.to_numpy(), source.to_numpy()
    if isinstance(source, Formula | Sampled):
        signal: Signal = source
    elif isinstance(source, Real):
        signal = constant(float(source))
    elif isinstance(source, os.PathLike) or (isinstance(source, str) and source.lower().endswith(RECORDING_SUFFIXES)):
        from rnnsynth.recordings.columns import read_signal

        signal = _sampled(read_signal(source, name), duration)
    elif isinstance(source, str):
        signal = parsed(source)
    else:
        signal = _pointwise(source) if callable(source) else _sampled(source, duration)
    times = np.linspace(0, duration, 101)
    with np.errstate(all="ignore"):
        for time in times[~np.isfinite(signal(times))][:1]:
            raise InputError(f"the signal is not a finite number at t = {time:g}. Define it over the whole duration.")
    return signal


def _pointwise(function: Callable[[float], Any]) -> Signal:
    return lambda times: np.array([float(function(time)) for time in times.tolist()])


def _sampled(pair: Any, duration: float) -> Signal:
    try:
        times, values = real_numbers(pair)
        usable = np.isfinite([times, values]).all() and (np.diff(times) >= 0).all()
    except (TypeError, ValueError):
        usable = False
    if not usable or not len(times):
        raise InputError(f"{quote(pair)} is no signal. Give (times, values): finite numbers, with the times in order.")
    if times[0] > 1e-9 * duration or times[-1] < duration * (1 - 1e-9):
        raise InputError(f"the samples cover t = {times[0]:g} to {times[-1]:g}, not 0 to {duration:g}. Extend them.")
    return Sampled(times, values)


def with_parameter_signals(
    network: Weights, inputs: Mapping[str, Any], parameters: Mapping[str, Any]
) -> dict[str, Any]:
    """Both as one mapping. Only a varied parameter can be set."""
    varied = network.coordinates.varied
    for name in parameters:
        if name not in varied:
            fix = suggestion(str(name), varied) if varied else f"Synthesize it with vary, as in --vary {name}=0:1."
            raise InputError(f"the network has no varied parameter {quote(name)}. {fix}")
        if name in inputs:
            raise InputError(f"{quote(name)} is given both as an input and as a parameter. Give it once.")
    return {**inputs, **parameters}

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
from rnnsynth.systems.events import targets_of
from rnnsynth.systems.rewrites.varied import require_varied
from rnnsynth.systems.signals import Drive, Formula, Sampled, Signal, constant, parsed
from rnnsynth.systems.starts import Past


def make_drive(
    network: Weights, sources: Mapping[str, Any], duration: float, hold: bool | None = None, events: Any = None
) -> Drive:
    """Samples are held as the network was fitted, unless `hold` says otherwise. `events` replace the spec's."""
    coordinates, held = network.coordinates, network.held_inputs
    if events is not None:
        from rnnsynth.importers.schedules import with_events  # which loads SymPy

        coordinates = with_events(network, events, duration)
    wanted, set_later = coordinates.supplied, targets_of(coordinates.events)
    for name in sources:
        if name in coordinates.set_parameters:
            raise InputError(f"{quote(name)} is set by events. Give other events, as in {{at: 0, set: {{{name}: 1}}}}.")
        if name not in wanted:
            raise InputError(f"the network has no input {quote(name)}. {suggestion(str(name), wanted)}")
    signals = {}
    for name in (name for name in wanted if name in sources or name not in coordinates.varied):
        with at_place(f"input {name}"):
            if name not in sources:
                raise InputError("no signal was given. Give a number, an expression of t or a CSV file.")
            signal = make_signal(name, sources[name], 0.0, duration)
            if name in set_later and not (isinstance(signal, Formula) and signal.is_constant):
                raise InputError("events set it, so it can only be given its first value. Give a number.")
            signals[name] = (
                replace(signal, held=name in held if hold is None else bool(hold))
                if isinstance(signal, Sampled)
                else signal
            )
    return coordinates.drive(signals, duration)


def make_past(network: Weights, history: Mapping[str, Any]) -> Past:
    """Each history must reach back as far as the longest lag of its variable."""
    lags = {each.memory.variable: each.memory.lag for each in network.coordinates.memories}  # they come in rising order
    found = {}
    for name, source in dict(history).items():
        if name not in lags:
            raise InputError(f"history: the network has no delay of {quote(name)}. {suggestion(str(name), lags)}")
        with at_place(f"history of {name}"):
            found[name] = make_signal(name, source, -lags[name], 0.0)
    return found


def make_signal(name: str, source: Any, start: float, end: float) -> Signal:
    source = without_tensors(source)
    if hasattr(source, "to_numpy") and source.ndim == 1:  # a Series, indexed by time
        source = source.index.to_numpy(), source.to_numpy()
    if isinstance(source, Formula | Sampled):
        signal: Signal = source
    elif isinstance(source, Real):
        signal = constant(float(source))
    elif isinstance(source, os.PathLike) or (isinstance(source, str) and source.lower().endswith(RECORDING_SUFFIXES)):
        from rnnsynth.recordings.columns import read_signal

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
    return lambda times: np.array([float(function(time)) for time in times.tolist()])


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


def with_parameter_signals(
    network: Weights, inputs: Mapping[str, Any], parameters: Mapping[str, Any]
) -> dict[str, Any]:
    """Both as one mapping. Only a varied parameter can be set."""
    for name in parameters:
        require_varied(network.coordinates.varied, [name])
        if name in inputs:
            raise InputError(f"{quote(name)} is given both as an input and as a parameter. Give it once.")
    return {**inputs, **parameters}

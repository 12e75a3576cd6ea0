"""Experiments on hidden units: for a while, some are silenced or driven.

Between two times at which a perturbation begins or ends, the network is an ordinary one with other weights. To silence
unit j sets column j of A to 0, and a current x into it adds x to its bias. So no solver knows of perturbations.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, at_place, quote, suggestion
from rnnsynth.expressions.conditions import SAME_TIME
from rnnsynth.network.weights import Weights
from rnnsynth.solvers.events import across_events
from rnnsynth.solvers.flow import Advance, Observer, Solution, Spikes
from rnnsynth.systems.signals import Jumps

_KEYS = ("units", "from", "until", "silence", "current")
_EXAMPLE = '{"units": [0, 1], "from": 1, "until": 2, "silence": True}'


@dataclass(frozen=True, eq=False)
class Perturbation:
    """What is done to some hidden units from `begin` up to `end`, which is not included."""

    units: np.ndarray  # their indices
    begin: float
    end: float
    silences: bool
    current: float  # added to the rate of change of each

    def acts_at(self, times: np.ndarray | float) -> np.ndarray:
        return np.logical_and(self.begin <= times, times < self.end)


def _number(key: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or np.isnan(float(value)):
        raise InputError(f"{key}: {quote(value)} cannot be used. Give a number.")
    return float(value)


def _unit_indices(network: Weights, given: Any) -> np.ndarray:
    """Return the units that are given by their indices, by a mask, or by the name of a population."""
    m = network.hidden_units
    if isinstance(given, str):
        populations = network.populations
        if given not in populations:
            advice = suggestion(given, populations) if populations else f"It has none, so give indices below {m}."
            raise InputError(f"units: the network has no population {quote(given)}. {advice}")
        return populations[given]

    try:
        indices = np.atleast_1d(np.asarray(list(given) if isinstance(given, set) else given))
    except ValueError:
        indices = np.empty(0)
    if indices.dtype == bool and indices.shape == (m,):
        indices = np.flatnonzero(indices)
    is_usable = indices.ndim == 1 and len(indices) > 0 and indices.dtype.kind in "iu"
    if not is_usable:
        raise InputError(
            f"units: {quote(given)} cannot be used. Give at least one index of a hidden unit, as in [0, 1]."
        )

    outside = indices[(indices < 0) | (indices >= m)]
    if len(outside):
        raise InputError(f"units: there is no hidden unit {outside[0]}. Give indices from 0 to {m - 1}.")
    return np.unique(indices)


def _read_one(network: Weights, entry: Any, first_time: float, last_time: float) -> Perturbation:
    if not isinstance(entry, Mapping):
        raise InputError(f"{quote(entry)} cannot be used. Give a mapping such as {_EXAMPLE}.")
    for key in entry:
        if key not in _KEYS:
            raise InputError(f"unknown key {quote(key)}. {suggestion(str(key), _KEYS)}")
    if "units" not in entry:
        raise InputError(f"`units` is missing. Write it as in {_EXAMPLE}.")

    silences = entry.get("silence", False)
    if not isinstance(silences, bool | np.bool_):
        raise InputError(f"silence: {quote(silences)} cannot be used. Give True or False.")
    if "silence" not in entry and "current" not in entry:
        raise InputError('it does nothing. Add "silence": True, or a "current".')
    current = _number("current", entry.get("current", 0.0))
    if not np.isfinite(current):
        raise InputError(f"current: {current} cannot be used. Give a finite number.")

    begin = _number("from", entry.get("from", first_time))
    end = _number("until", entry.get("until", np.inf))
    if end <= begin:
        raise InputError(f"until: {end:g} is not after its beginning at {begin:g}. Give a later time.")
    if begin >= last_time or end <= first_time:
        raise InputError(f"it lies outside the run, which lasts from t = {first_time:g} to {last_time:g}. Move it.")
    units = _unit_indices(network, entry["units"])
    return Perturbation(units=units, begin=begin, end=end, silences=bool(silences), current=current)


def read_perturbations(network: Weights, given: Any, times: np.ndarray) -> tuple[Perturbation, ...]:
    """Return the checked perturbations of a run over those times. One alone needs no list."""
    if given is None:
        return ()
    entries = given if isinstance(given, list | tuple) else [given]
    perturbations = []
    for index, entry in enumerate(entries):
        with at_place(f"perturbations[{index}]"):
            perturbations.append(_read_one(network, entry, float(times[0]), float(times[-1])))
    return tuple(_on_rows(perturbation, times) for perturbation in perturbations)


def _on_rows(perturbation: Perturbation, times: np.ndarray) -> Perturbation:
    """Return it with each end moved onto a row from which only rounding parts it, as 0.3 is from 3 · 0.1."""
    ends = []
    for end in (perturbation.begin, perturbation.end):
        nearest = times[np.abs(times - end).argmin()]
        ends.append(float(nearest) if np.isclose(nearest, end, rtol=SAME_TIME, atol=0) else end)
    return replace(perturbation, begin=ends[0], end=ends[1])


def switching_times(perturbations: Sequence[Perturbation], times: np.ndarray) -> np.ndarray:
    """Return the first and the last of the times, and each time between at which a perturbation begins or ends."""
    switches = [time for perturbation in perturbations for time in (perturbation.begin, perturbation.end)]
    return np.unique(np.clip([times[0], *switches, times[-1]], times[0], times[-1]))


def silenced_at(perturbations: Sequence[Perturbation], times: np.ndarray, unit_count: int) -> np.ndarray:
    """Return whether each unit is silenced at each of the times, as an array (times, units)."""
    is_silenced = np.zeros((len(times), unit_count), dtype=bool)
    for perturbation in perturbations:
        if perturbation.silences:
            is_silenced[np.ix_(perturbation.acts_at(times), perturbation.units)] = True
    return is_silenced


def perturbed_at(network: Weights, perturbations: Sequence[Perturbation], time: float) -> Weights:
    """Return the network as it is at that time."""
    acting = [perturbation for perturbation in perturbations if perturbation.acts_at(time)]
    if not acting:
        return network
    currents = np.zeros(network.hidden_units)
    for perturbation in acting:
        currents[perturbation.units] += perturbation.current
    is_silenced = silenced_at(acting, np.array([time]), network.hidden_units)[0]
    return replace(network.with_currents(currents), A=network.A * ~is_silenced)


def without_silenced(spikes: Spikes, perturbations: Sequence[Perturbation]) -> Spikes:
    """Return the spikes that were sent. A silenced neuron's potential goes on, but its spikes reach nothing."""
    is_sent = np.ones(len(spikes.times), dtype=bool)
    for perturbation in perturbations:
        if perturbation.silences:
            is_sent &= ~(perturbation.acts_at(spikes.times) & np.isin(spikes.neurons, perturbation.units))
    return Spikes(times=spikes.times[is_sent], neurons=spikes.neurons[is_sent])


def follow_perturbed(
    network: Weights,
    perturbations: Sequence[Perturbation],
    solver_for: Callable[[Weights], Advance],
    units: np.ndarray,
    times: np.ndarray,
    observe: Observer,
) -> Solution:
    """Follow the units (orbits, n + m) over the times, with a solver for the network as it is in each stretch."""
    if not perturbations:
        return solver_for(network)(units, times)
    edges = switching_times(perturbations, times)
    middles = [(begin + end) / 2 for begin, end in pairwise(edges)]

    def advance(starts: np.ndarray, stretch_times: np.ndarray) -> Solution:
        stretch = np.searchsorted(edges, (stretch_times[0] + stretch_times[-1]) / 2) - 1
        return solver_for(perturbed_at(network, perturbations, middles[stretch]))(starts, stretch_times)

    stops = Jumps(times=edges[1:-1], apply=lambda _, unchanged: unchanged)
    return across_events(advance, stops, units, times, observe)

"""A spiking network's firing and its orbit error, on starts and membrane potentials that training never saw."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rnnsynth.analysis.attractor import find_attractor
from rnnsynth.analysis.faults import AttractorOrbits
from rnnsynth.analysis.lively import lively_truth
from rnnsynth.analysis.stress import STARTS
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.metrics import SpikingFacts
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.flow import network_flow
from rnnsynth.simulation.spiking import Membranes
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import First, Spikes
from rnnsynth.systems.regions import random_stream

_INTERVALS_IN_A_ROW = 10  # over which a highest rate is taken. Over fewer, noise alone would make it large
_SILENT = 1.0  # Hz
_FEWEST_PAIRS = 10  # of successive intervals, from which a neuron's variation is worth taking


@dataclass(frozen=True)
class Firing:
    spike_times: np.ndarray  # along the spec's first orbit, in the system's unit
    spike_neurons: np.ndarray  # which neuron fired at each of those times
    rates: np.ndarray  # (m,): each neuron's mean on the attractor, in Hz
    facts: SpikingFacts


def _by_neuron(spikes: Spikes) -> Spikes:
    """Return the spikes sorted by their neuron, and within each by their time."""
    order = np.lexsort([spikes.times, spikes.neurons])
    return Spikes(times=spikes.times[order], neurons=spikes.neurons[order])


def highest_rates(spikes: Spikes, width: int, duration: float) -> np.ndarray:
    """Return each neuron's highest rate (width,) over ten intervals in a row, or its mean rate if that is higher."""
    times, neurons = _by_neuron(spikes)
    rates = np.bincount(neurons, minlength=width) / duration

    lag = _INTERVALS_IN_A_ROW
    is_one_neuron = neurons[lag:] == neurons[:-lag]
    spans = (times[lag:] - times[:-lag])[is_one_neuron]
    np.maximum.at(rates, neurons[lag:][is_one_neuron], lag / spans)
    return rates


def interval_variation(trials: Sequence[Spikes], width: int) -> float | None:
    """Return the median over the neurons of CV2 (Holt et al. 1996), or None if all fire too seldom.

    CV2 is the mean of 2 |I' - I| / (I' + I) over successive intervals I and I'. Unlike the coefficient of variation, it
    does not count a slow change of the rate as irregular firing.
    """
    sums = np.zeros(width)
    pair_counts = np.zeros(width)
    for spikes in trials:
        times, neurons = _by_neuron(spikes)
        intervals = np.diff(times)
        is_one_neuron = neurons[2:] == neurons[:-2]
        earlier = intervals[:-1][is_one_neuron]
        later = intervals[1:][is_one_neuron]
        owners = neurons[2:][is_one_neuron]
        sums += np.bincount(owners, 2 * np.abs(later - earlier) / (later + earlier), minlength=width)
        pair_counts += np.bincount(owners, minlength=width)

    has_enough = pair_counts >= _FEWEST_PAIRS
    if not has_enough.any():
        return None
    return float(np.median(sums[has_enough] / pair_counts[has_enough]))


class Turns(NamedTuple):
    """A network's runs over one turn, from several starts."""

    errors: np.ndarray  # (starts,): the RMS distances from the true orbits, in radii
    rates: np.ndarray  # (m,): each neuron's mean over all runs, in Hz
    spikes: list[Spikes]  # of each run


def run_turns(network: Weights, true: AttractorOrbits) -> Turns:
    """Run for one turn from each start, without the system's noise."""
    assert network.neuron
    n = len(network.outputs)
    errors = []
    spikes = []
    for index, (times, orbit) in enumerate(zip(true.times, true.orbits)):
        flow = network_flow(network, true.truth.drive, times[-1], Membranes(seed=index, kept=1))
        solution = integrate(flow, network.start(orbit[:1]), times, observe=First(n))
        assert solution.spikes
        errors.append(true.distance(solution.states[0], orbit))
        spikes.append(solution.spikes[0])

    spike_counts = np.bincount(Spikes.joined(spikes).neurons, minlength=network.hidden_units)
    seconds = len(errors) * true.attractor.horizon * network.neuron.time_unit
    return Turns(errors=np.array(errors), rates=spike_counts / seconds, spikes=spikes)


def firing_of(system: FittedSystem, network: Weights, first: Spikes) -> Firing | None:
    """Return how the network fires, or None if the system's orbits fail or never move.

    `first` holds the spikes of the spec's first orbit.
    """
    assert network.region and network.neuron
    truth = lively_truth(system, network.region)
    attractor = find_attractor(truth)
    if attractor is None:
        return None

    true_orbits = AttractorOrbits.of(truth, attractor, STARTS, random_stream(0, "firing starts"))
    errors, rates, spikes = run_turns(network, true_orbits)

    width = network.hidden_units
    peaks = [highest_rates(run, width, attractor.horizon) for run in spikes]
    peaks.append(highest_rates(first, width, system.duration))
    facts = SpikingFacts(
        time_unit=network.neuron.time_unit,
        mean_rate=float(rates.mean()),
        rate_spread=float(rates.std()),
        highest_rate=float(np.max(peaks)) / network.neuron.time_unit,
        silent_share=float(np.mean(rates < _SILENT)),
        interval_variation=interval_variation(spikes, width),
        spiking_error=float(np.median(errors)),
        spiking_horizon=attractor.horizon,
    )
    return Firing(spike_times=first.times, spike_neurons=first.neurons, rates=rates, facts=facts)

"""A spiking network's rates and its orbit error, on starts and membrane potentials that training never saw."""

from dataclasses import dataclass

import numpy as np

from rnnsynth.analysis.attractor import find_attractor, system_truth
from rnnsynth.analysis.faults import AttractorOrbits
from rnnsynth.analysis.stress import STARTS
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.metrics import SpikingFacts
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.flow import network_flow
from rnnsynth.simulation.spiking import Membranes
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import First, Spikes
from rnnsynth.systems.regions import random_stream


@dataclass(frozen=True)
class Firing:
    spike_times: np.ndarray  # along the spec's first orbit, in the system's unit
    spike_neurons: np.ndarray  # which neuron fired at each of those times
    rates: np.ndarray  # (m,): each neuron's mean on the attractor, in Hz
    facts: SpikingFacts


def errors_and_rates(network: Weights, true: AttractorOrbits) -> tuple[np.ndarray, np.ndarray]:
    """Run for one turn from each start. Return the RMS distances (starts,) in radii, and the rates (m,) in Hz."""
    assert network.neuron
    n = len(network.outputs)
    errors = []
    spike_counts = np.zeros(network.hidden_units)
    for index, (times, orbit) in enumerate(zip(true.times, true.orbits)):
        flow = network_flow(network, true.truth.drive, times[-1], Membranes(seed=index, kept=1))
        solution = integrate(flow, network.start(orbit[:1]), times, observe=First(n))
        assert solution.spikes
        errors.append(true.distance(solution.states[0], orbit))
        spike_counts += np.bincount(solution.spikes[0].neurons, minlength=network.hidden_units)

    seconds = len(errors) * true.attractor.horizon * network.neuron.time_unit
    return np.array(errors), spike_counts / seconds


def firing_of(system: FittedSystem, network: Weights, first: Spikes) -> Firing | None:
    """Return how the network fires, or None if the system's orbits fail or never move.

    `first` holds the spikes of the spec's first orbit.
    """
    assert network.region and network.neuron
    truth = system_truth(system, network.region)
    attractor = find_attractor(truth)
    if attractor is None:
        return None

    true_orbits = AttractorOrbits.of(truth, attractor, STARTS, random_stream(0, "firing starts"))
    errors, rates = errors_and_rates(network, true_orbits)
    facts = SpikingFacts(
        time_unit=network.neuron.time_unit,
        mean_rate=float(rates.mean()),
        spiking_error=float(np.median(errors)),
        spiking_horizon=attractor.horizon,
    )
    return Firing(spike_times=first.times, spike_neurons=first.neurons, rates=rates, facts=facts)

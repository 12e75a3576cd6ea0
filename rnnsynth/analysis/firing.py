"""A spiking network's rates and its orbit error, on starts and membrane potentials that training never saw."""

from dataclasses import dataclass

import numpy as np

from rnnsynth.analysis.attractor import find_attractor, system_truth
from rnnsynth.analysis.faults import AttractorOrbits
from rnnsynth.analysis.stress import STARTS
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.metrics import SpikingFacts
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import rms_error
from rnnsynth.simulation.flow import network_flow
from rnnsynth.simulation.spiking import Membranes
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import First, Spikes
from rnnsynth.systems.regions import random_stream


@dataclass(frozen=True)
class Firing:
    spike_times: np.ndarray  # along the spec's first orbit, in the system's unit
    spike_neurons: np.ndarray
    rates: np.ndarray  # (m,): each neuron's mean on the attractor, in Hz
    facts: SpikingFacts


def turns(network: Weights, true: AttractorOrbits) -> tuple[np.ndarray, np.ndarray]:
    """Over one turn from each start: the RMS distances in radii (starts,), and the rates in Hz (m,)."""
    assert network.neuron
    n, errors, counts = len(network.outputs), [], np.zeros(network.hidden_units)
    for index, (times, orbit) in enumerate(zip(true.times, true.orbits)):
        flow = network_flow(network, true.truth.drive, times[-1], Membranes(seed=index, kept=1))
        found = integrate(flow, network.start(orbit[:1]), times, observe=First(n))
        assert found.spikes
        errors.append(rms_error(found.states[0], orbit[:, :n], true.attractor.radius / np.sqrt(n)))
        counts += np.bincount(found.spikes[0].neurons, minlength=len(counts))
    return np.array(errors), counts / (len(errors) * true.attractor.horizon * network.neuron.time_unit)


def firing_of(system: FittedSystem, network: Weights, first: Spikes) -> Firing | None:
    """`first` holds the spikes of the spec's first orbit. None if the system's orbits fail."""
    assert network.region and network.neuron
    if not (attractor := find_attractor(truth := system_truth(system, network.region))):
        return None
    errors, rates = turns(network, AttractorOrbits.of(truth, attractor, STARTS, random_stream(0, "firing starts")))
    facts = SpikingFacts(network.neuron.time_unit, float(rates.mean()), float(np.median(errors)), attractor.horizon)
    return Firing(first.times, first.neurons, rates, facts)

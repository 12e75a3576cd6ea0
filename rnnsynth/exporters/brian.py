"""A spiking network as a Brian2 model, built from the dense export. Its times are in seconds."""

import importlib.machinery
import importlib.util
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, needing
from rnnsynth.network.dense import dense_lift, dense_weights
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.arguments import check_whole, checked_starts, output_times
from rnnsynth.simulation.orbits import given_drive
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.signals import Jumps

_FINER = 4  # than our own step. Brian keeps spikes on its grid, which shortens each interval by half a step
_UNITS = "brian2.units.fundamentalunits"


class _WithoutPtp(importlib.machinery.SourceFileLoader):
    """Brian2 2.9, the last for Python 3.11, names a method that NumPy 2.4 has dropped. This loads that one module with
    the function in its place, as later releases have it."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != _UNITS or not (found := importlib.machinery.PathFinder.find_spec(name, path)):
            return None
        found.loader = _WithoutPtp(name, str(found.origin))
        return found

    def get_code(self, fullname: str) -> Any:
        return self.source_to_code(self.get_data(self.path).replace(b"np.ndarray.ptp", b"np.ptp"), self.path)


def import_brian2() -> Any:
    sys.meta_path.insert(0, finder := _WithoutPtp(_UNITS, ""))
    try:
        with needing("brian2", "to_brian2", "the package brian2. Install it with: pip install 'rnnsynth[brian2]'"):
            return importlib.import_module("brian2")
    finally:
        sys.meta_path.remove(finder)


def _sum_over_inputs(weights: str, count: int) -> str:
    return "".join(f" + {weights}{column} * u(t, {column})" for column in range(count))


def _jumping(jumps: Jumps, outputs: Any, neurons: Any, step: float) -> Callable[[float], None]:
    """For each step of Brian's, at its time: carry out the events after t = 0 to which that step is the nearest."""

    def jump(time: float) -> None:
        for index in range(*np.searchsorted(jumps.times, [max(time - step / 2, 0), time + step / 2], "right")):
            outputs.s, neurons.s = np.split(
                jumps.apply(index, np.append(outputs.s[:], neurons.s[:])[None])[0], [len(outputs)]
            )

    return jump


def brian_network(
    network: Weights, initial_state: Any, inputs: Mapping[str, Any], duration: float | None, seed: int
) -> Any:
    """As `rnnsynth.to_brian2` describes it."""
    if not (neuron := network.neuron):
        raise InputError("to_brian2 is for spiking networks, and this one has rates. Use recipe spiking, or to_torch.")
    check_whole("seed", seed, 0)
    if (start := checked_starts(network.controls, initial_state)).ndim > 1:
        raise InputError(f"to_brian2 takes one initial state, and these are {len(start)}. Call it once for each.")
    if (network.inputs or network.coordinates.events) and duration is None:
        raise InputError("duration: Brian2 needs the inputs and events as a table. Give the time that it should cover.")
    brian, dense, n, k = import_brian2(), dense_weights(network), len(network.outputs), len(network.inputs)
    unit, drive = neuron.time_unit * brian.second, given_drive(network, inputs, duration or 1.0)
    clock = brian.Clock(neuron.step / _FINER * unit)
    names = {"tau": network.tau * unit, "tau_m": neuron.tau_m * unit, "time_unit": unit}
    if duration and k:
        names["u"] = brian.TimedArray(
            drive(output_times(duration, neuron.step, k) + neuron.step / 2), neuron.step * unit
        )
    constants = "".join(f"\n{name}{column} : 1 (constant)" for name in ("added", "direct") for column in range(k))
    synapse = f"ds/dt = -s / tau + (bias{_sum_over_inputs('added', k)}) / time_unit : 1\nbias : 1 (constant){constants}"
    membrane = f"dv/dt = (s{_sum_over_inputs('direct', k)} - v) / tau_m : 1 (unless refractory)\n"
    shared = {"method": "euler", "namespace": names, "clock": clock}
    firing = {"threshold": "v > 1", "reset": "v = 0", "refractory": neuron.tau_ref * unit}
    outputs = brian.NeuronGroup(n, synapse, name="outputs", **shared)
    neurons = brian.NeuronGroup(network.hidden_units, membrane + synapse, name="neurons", **firing, **shared)
    neurons.v = random_stream(seed, "membranes 0").random(network.hidden_units)
    first = network.coordinates.first_states(network.coordinates.forward(start[None]), drive)[0]
    units = dense["init_matrix"] @ first + dense["init_offset"]
    parts = [
        brian.SpikeMonitor(neurons, name="spikes"),
        brian.StateMonitor(outputs, "s", True, name="orbit", clock=clock),
    ]
    for group, rows, name in ((outputs, slice(n), "readout"), (neurons, slice(n, None), "recurrent")):
        group.s, group.bias = units[rows], dense["bias"][rows]
        for column in range(k):
            setattr(group, f"added{column}", dense["W_add"][rows, column])
            setattr(group, f"direct{column}", dense["W_in"][rows, column])
        synapses = brian.Synapses(neurons, group, "w : 1 (constant)", on_pre="s_post += w", name=name, clock=clock)
        synapses.connect()
        synapses.w = dense["W"][rows, n:][synapses.j[:], synapses.i[:]]
        parts += [group, synapses]
    if (drive.jumps.times > 0).any():
        jump = _jumping(drive.jumps.through(dense_lift(network)), outputs, neurons, neuron.step / _FINER)
        parts.append(
            brian.NetworkOperation(lambda t: jump(float(t / unit)), clock=clock, when="before_start", name="events")
        )
    return brian.Network(*parts)

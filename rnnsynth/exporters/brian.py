"""A spiking network as a Brian2 model, built from the dense export. Its times are in seconds.

The outputs and the neurons each have a synaptic variable s, and a neuron also has the membrane potential v:

    ds/dt = -s / τ + (bias + W_add u) / time_unit,        and s jumps by W at each spike
    dv/dt = (s + W_in u - v) / τ_m,                       and at v > 1 the neuron fires

Membrane noise adds Brian's `xi` to dv/dt. The system's own noise is not exported.

In Brian's equations, column j of W_add is `added<j>`, and that of W_in is `direct<j>`.
"""

import importlib.machinery
import importlib.util
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, RnnsynthWarning, needing, quote
from rnnsynth.network.dense import dense_lift, dense_weights
from rnnsynth.network.weights import Weights
from rnnsynth.neurons import Neuron
from rnnsynth.simulation.arguments import check_whole, checked_starts, output_times
from rnnsynth.simulation.orbits import given_drive
from rnnsynth.solvers.membrane_noise import lowered_threshold
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.signals import Drive, Jumps

# Brian's steps in one of our own. Brian keeps spikes on its grid, which shortens each interval by half a step.
_SUBSTEPS = 4
_ROUNDING = 1e-9  # by which a run may pass the duration
_UNITS_MODULE = "brian2.units.fundamentalunits"


class _WithoutPtp(importlib.machinery.SourceFileLoader):
    """A finder and loader for the one module of Brian2 that names a method which NumPy 2.4 has dropped.

    Brian2 2.9, the last for Python 3.11, does so. This puts the function in the method's place, as later releases do.
    """

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != _UNITS_MODULE:
            return None
        module_spec = importlib.machinery.PathFinder.find_spec(name, path)
        if module_spec is not None:
            module_spec.loader = _WithoutPtp(name, str(module_spec.origin))
        return module_spec

    def get_code(self, fullname: str) -> Any:
        source = self.get_data(self.path).replace(b"np.ndarray.ptp", b"np.ptp")
        return self.source_to_code(source, self.path)


def import_brian2() -> Any:
    """Return the module brian2, or raise InputError if it is not installed."""
    finder = _WithoutPtp(_UNITS_MODULE, "")
    sys.meta_path.insert(0, finder)
    try:
        with needing("brian2", "to_brian2", "the package brian2. Install it with: pip install 'rnnsynth[brian2]'"):
            return importlib.import_module("brian2")
    finally:
        sys.meta_path.remove(finder)


def _set_device(name: str) -> None:
    brian = import_brian2()
    if not isinstance(name, str) or name not in brian.all_devices:
        raise InputError(f"device: Brian2 has no {quote(name)}. Use {' or '.join(brian.all_devices)}.")
    brian.set_device(name)


def _weighted_inputs(weight_name: str, input_count: int) -> str:
    return "".join(f" + {weight_name}{column} * u(t, {column})" for column in range(input_count))


def _synapse_equations(input_count: int) -> str:
    lines = [
        f"ds/dt = -s / tau + (bias{_weighted_inputs('added', input_count)}) / time_unit : 1",
        "bias : 1 (constant)",
    ]
    for weight_name in ("added", "direct"):
        lines += [f"{weight_name}{column} : 1 (constant)" for column in range(input_count)]
    return "\n".join(lines)


def _neuron_equations(input_count: int, is_noisy: bool) -> str:
    noise = " + membrane_noise * sqrt(2 / tau_m) * xi" if is_noisy else ""
    membrane = f"dv/dt = (s{_weighted_inputs('direct', input_count)} - v) / tau_m{noise} : 1 (unless refractory)"
    return f"{membrane}\n{_synapse_equations(input_count)}"


def _limited_network(brian: Any, objects: list[Any], seconds_covered: float) -> Any:
    """Return a `brian2.Network` that refuses to run beyond the time which its inputs and events cover."""

    class LimitedNetwork(brian.Network):
        def run(self, duration: Any, *arguments: Any, level: int = 0, **keywords: Any) -> Any:
            end = self.t_ + float(duration)
            if end > seconds_covered * (1 + _ROUNDING):
                raise InputError(
                    f"run: it would end at {end:g} s, and the inputs and events end at {seconds_covered:g} s. "
                    "Give to_brian2 a longer duration."
                )
            return super().run(duration, *arguments, level=level + 1, **keywords)

    return LimitedNetwork(*objects, name="network*")


class _BrianBuilder:
    """Makes the objects of one model, which share a clock. The dense export has the outputs' rows first."""

    def __init__(self, network: Weights, neuron: Neuron) -> None:
        self.brian = import_brian2()
        self.network = network
        self.neuron = neuron
        self.dense = dense_weights(network)
        self.output_count = len(network.outputs)
        self.input_count = len(network.inputs)

        self.time_unit = neuron.time_unit * self.brian.second
        self.step = neuron.step / _SUBSTEPS  # in the system's unit
        self.clock = self.brian.Clock(self.step * self.time_unit)

    def namespace(self, drive: Drive, duration: float | None) -> dict[str, Any]:
        """Return the constants of the equations, and the inputs u as a table of their values at each step's middle."""
        names = {
            "tau": self.network.tau * self.time_unit,
            "tau_m": self.neuron.tau_m * self.time_unit,
            "time_unit": self.time_unit,
            "membrane_noise": self.neuron.membrane_noise,
        }
        if duration and self.input_count:
            step = self.neuron.step
            middles = output_times(duration, step, self.input_count) + step / 2
            names["u"] = self.brian.TimedArray(drive(middles), step * self.time_unit)
        return names

    def groups(self, namespace: dict[str, Any]) -> tuple[Any, Any]:
        """Return the group of outputs and the group of neurons."""
        shared = {"method": "euler", "namespace": namespace, "clock": self.clock}
        outputs = self.brian.NeuronGroup(
            self.output_count, _synapse_equations(self.input_count), name="outputs", **shared
        )
        neurons = self.brian.NeuronGroup(
            self.network.hidden_units,
            _neuron_equations(self.input_count, is_noisy=bool(self.neuron.membrane_noise)),
            name="neurons",
            threshold=f"v > {lowered_threshold(self.neuron, self.step)!r}",
            reset="v = 0",
            refractory=self.neuron.tau_ref * self.time_unit,
            **shared,
        )
        return outputs, neurons

    def first_units(self, start: np.ndarray, drive: Drive) -> np.ndarray:
        """Return s at t = 0 for all rows, from a start in the user's states."""
        coordinates = self.network.coordinates
        first_state = coordinates.first_states(coordinates.forward(start[None]), drive)[0]
        return self.dense["init_matrix"] @ first_state + self.dense["init_offset"]

    def set_values(self, group: Any, rows: slice, first_units: np.ndarray) -> None:
        """Give a group its start, its bias and its weights of the inputs."""
        group.s = first_units[rows]
        group.bias = self.dense["bias"][rows]
        for column in range(self.input_count):
            setattr(group, f"added{column}", self.dense["W_add"][rows, column])
            setattr(group, f"direct{column}", self.dense["W_in"][rows, column])

    def synapses(self, neurons: Any, target: Any, rows: slice, name: str) -> Any:
        """Return the synapses from every neuron to every member of the target, which has those rows."""
        synapses = self.brian.Synapses(
            neurons, target, "w : 1 (constant)", on_pre="s_post += w", name=name, clock=self.clock
        )
        weights = self.dense["W"][rows, self.output_count :]
        members, senders = np.indices(weights.shape).reshape(2, -1)
        synapses.connect(i=senders, j=members)
        synapses.w = weights[members, senders]
        return synapses

    def events(self, jumps: Jumps, outputs: Any, neurons: Any) -> Any:
        """Return the operation that carries out each jump after t = 0, at the step of Brian's that is nearest to it."""
        if self.brian.get_device() is not self.brian.all_devices["runtime"]:
            raise InputError(
                "to_brian2: events are carried out in Python, which a standalone device cannot call. "
                "Use Brian's runtime device."
            )
        unit_jumps = jumps.through(dense_lift(self.network))
        # Brian keeps the operation, which therefore must not refer to this builder and its dense matrices.
        time_unit = self.time_unit
        half_step = self.step / 2

        def jump_if_due(t: Any) -> None:
            time = float(t / time_unit)
            window = [max(time - half_step, 0), time + half_step]
            first, end = np.searchsorted(unit_jumps.times, window, "right")
            for index in range(first, end):
                before = np.append(outputs.s[:], neurons.s[:])
                after = unit_jumps.apply(index, before[None])[0]
                outputs.s = after[: len(outputs)]
                neurons.s = after[len(outputs) :]

        return self.brian.NetworkOperation(jump_if_due, clock=self.clock, when="before_start", name="events")


def brian_network(
    network: Weights,
    initial_state: Any,
    inputs: Mapping[str, Any],
    duration: float | None,
    seed: int,
    device: str | None,
) -> Any:
    """Return the `brian2.Network` that `rnnsynth.to_brian2` describes."""
    if not network.neuron:
        raise InputError("to_brian2 is for spiking networks, and this one has rates. Use recipe spiking, or to_torch.")
    check_whole("seed", seed, 0)
    start = checked_starts(network.controls, initial_state)
    if start.ndim > 1:
        raise InputError(f"to_brian2 takes one initial state, and these are {len(start)}. Call it once for each.")
    if (network.inputs or network.coordinates.events) and duration is None:
        raise InputError("duration: Brian2 needs the inputs and events as a table. Give the time that it should cover.")

    if device is not None:
        _set_device(device)
    builder = _BrianBuilder(network, network.neuron)
    brian = builder.brian
    drive = given_drive(network, inputs, duration or 1.0)
    outputs, neurons = builder.groups(builder.namespace(drive, duration))

    output_rows = slice(builder.output_count)
    neuron_rows = slice(builder.output_count, None)
    first_units = builder.first_units(start, drive)
    builder.set_values(outputs, output_rows, first_units)
    builder.set_values(neurons, neuron_rows, first_units)
    neurons.v = random_stream(seed, "membranes 0").random(network.hidden_units)

    objects = [
        brian.SpikeMonitor(neurons, name="spikes"),
        brian.StateMonitor(outputs, "s", True, name="orbit", clock=builder.clock),
        outputs,
        builder.synapses(neurons, outputs, output_rows, "readout"),
        neurons,
        builder.synapses(neurons, neurons, neuron_rows, "recurrent"),
    ]
    if (drive.jumps.times > 0).any():
        objects.append(builder.events(drive.jumps, outputs, neurons))
    if network.origin.noisy:
        message = "to_brian2: the system's noise is left out. Add it to the model's equations if you need it."
        warnings.warn(message, RnnsynthWarning, stacklevel=3)
    if duration and (network.inputs or network.coordinates.events):
        return _limited_network(brian, objects, duration * network.neuron.time_unit)
    return brian.Network(*objects)

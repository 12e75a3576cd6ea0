"""A spiking network as a NIR graph for back ends that take fixed steps, in which a spike is a 1 for one step.

Norse and snnTorch are such back ends. Neither has NIR's leaky integrator, so here the synapse is a loop of two linear
nodes. With the step h and a = exp(-h / τ), step k is

    states_k = a states_(k-1) + drive(u_k) + readout(spikes_(k-1))
    v_k      = v_(k-1) + h / tau_m (encoders(states_k) - v_(k-1)),        and a neuron with v_k > 1 fires and is reset

    input ──▶ drive ──▶ states ──▶ outputs ──▶ output
                        ▲ ▲ │ └──▶ encoders ──▶ neurons ──▶ readout ─┐
                        │ └─┴─ decay                                  │
                        └─────────────────────────────────────────────┘

`states` holds ω - ω(0) and then the inputs, which do not decay but are replaced. Since a back end starts every node at
0, the graph starts where the spec's first orbit does.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rnnsynth.analysis.attractor import find_attractor
from rnnsynth.analysis.faults import AttractorOrbits
from rnnsynth.analysis.firing import run_turns
from rnnsynth.analysis.lively import lively_truth
from rnnsynth.analysis.stress import STARTS
from rnnsynth.errors import InputError, RnnsynthWarning
from rnnsynth.files import PathLike
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.network.equations import fitted_system, spec_drive
from rnnsynth.network.origin import FromEquations
from rnnsynth.network.weights import Weights
from rnnsynth.systems.regions import random_stream

_LONGEST_STEP = 0.1  # of the membrane's time constant. A neuron at 500 Hz then fires in every step
_SHORTEST_STEP = 5e-4  # of the same. In float32, shorter steps lose the synapse's decay to rounding
_MOST_CHECKED_STEPS = 100_000  # a longer turn is checked over its first part
_TOLERATED = 2.0  # times the error of our own simulator

# Norse returns the last node that a depth-first walk along the edges reaches, so the way to the output comes last.
_EDGES = [
    ("input", "drive"),
    ("drive", "states"),
    ("states", "decay"),
    ("decay", "states"),
    ("states", "encoders"),
    ("encoders", "neurons"),
    ("neurons", "readout"),
    ("readout", "states"),
    ("states", "outputs"),
    ("outputs", "output"),
]


class Affine(NamedTuple):
    weight: np.ndarray
    bias: np.ndarray

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.weight.T + self.bias


@dataclass(frozen=True)
class SteppedNetwork:
    """The nodes of the equations above, for a network with n entries of ω and k inputs."""

    step: float  # h, in the system's unit
    first_omega: np.ndarray  # (n,)
    drive: Affine
    decay: np.ndarray  # (n + k, n + k)
    encoders: Affine
    readout: np.ndarray  # (n + k, m)
    outputs: Affine

    @staticmethod
    def of(network: Weights, first_omega: np.ndarray, step: float) -> "SteppedNetwork":
        n = network.size
        k = len(network.inputs)
        kept = np.exp(-step / network.tau)
        gain = network.tau * (1 - kept)  # of a drive that is held over the step

        # The last k rows of `states` are the inputs, which the drive replaces in every step.
        no_inputs = np.zeros(k)
        input_weights = np.vstack([gain * network.D, np.eye(k)])
        constant = gain * (network.constant - first_omega / network.tau)
        drive = Affine(input_weights, np.append(constant, no_inputs))
        decay = np.diag(np.append(np.full(n, kept), no_inputs))
        readout = np.pad(network.A, ((0, k), (0, 0)))

        # `states` counts from the first ω, which is added back on the way out.
        first_currents = network.theta + network.B @ first_omega
        encoders = Affine(np.hstack([network.B, network.B_in]), first_currents)
        output_count = len(network.outputs)
        outputs = Affine(np.eye(output_count, n + k), first_omega[:output_count])
        return SteppedNetwork(step, first_omega, drive, decay, encoders, readout, outputs)

    def run(self, starts: np.ndarray, inputs: np.ndarray, tau_m: float, rng: np.random.Generator) -> np.ndarray:
        """Return the outputs (N, K + 1, outputs) from N values of ω and random potentials, under inputs (N, K, k)."""
        states = np.pad(starts - self.first_omega, ((0, 0), (0, inputs.shape[2])))
        v = rng.random((len(starts), len(self.encoders.bias)))
        has_fired = np.zeros(v.shape, dtype=bool)

        rows = [self.outputs(states)]
        for u in inputs.transpose(1, 0, 2):
            states = states @ self.decay.T + self.drive(u) + has_fired @ self.readout.T
            v += self.step / tau_m * (self.encoders(states) - v)
            has_fired = v > 1
            v[has_fired] = 0
            rows.append(self.outputs(states))
        return np.stack(rows, axis=1)


class StepErrors(NamedTuple):
    """Medians of the RMS error over one turn, in radii, from the same starts."""

    stepped: float
    own: float  # of rnnsynth's simulator


def _step_errors(network: Weights, stepped: SteppedNetwork, place: str) -> StepErrors | None:
    """Return the errors against the equations, or None if those are not known."""
    assert network.neuron and network.region
    system = fitted_system(network, place)
    if not isinstance(system, FittedSystem):
        return None
    truth = lively_truth(system, network.region)
    attractor = find_attractor(truth)
    if attractor is None:
        return None
    attractor = replace(attractor, horizon=min(attractor.horizon, _MOST_CHECKED_STEPS * stepped.step))

    rng = random_stream(0, "stepped starts")
    true = AttractorOrbits.of(truth, attractor, STARTS, rng)
    ends = stepped.step * np.arange(int(np.ceil(attractor.horizon / stepped.step)) + 1)
    inputs = np.array([truth.drive(times[0] + ends[:-1] + stepped.step / 2) for times in true.times])
    paths = stepped.run(network.completed(true.orbits[:, 0]), inputs, network.neuron.tau_m, rng)

    nearest_steps = np.rint((true.times[0] - true.times[0, 0]) / stepped.step).astype(int)
    errors = [true.distance(path[nearest_steps], orbit) for path, orbit in zip(paths, true.orbits)]
    return StepErrors(stepped=float(np.median(errors)), own=float(np.median(run_turns(network, true).errors)))


def _check_can_step(network: Weights, seconds: float, path: PathLike) -> None:
    assert network.neuron
    membrane = network.neuron.tau_m * network.neuron.time_unit
    if not _SHORTEST_STEP <= round(seconds / membrane, 9) <= _LONGEST_STEP:
        raise InputError(
            f"step: {seconds:g} s does not suit these neurons. For NIR the step is in seconds, from "
            f"{_SHORTEST_STEP * membrane:g} to {_LONGEST_STEP * membrane:g}. The usual one is 0.0001."
        )
    if network.coordinates.events:
        raise InputError(f"{path}: a graph in steps cannot hold the system's events. Leave out step, or the events.")


def stepped_graph(nir: Any, network: Weights, seconds: float, path: PathLike) -> tuple[Any, StepErrors | None]:
    """Return the graph for steps of that many seconds, and its errors. Warn if the steps spoil it."""
    neuron = network.neuron
    assert neuron
    _check_can_step(network, seconds, path)

    # ω(0) is an affine function of the outputs.
    to_states, offset = network.coordinates.latent_map(spec_drive(network, str(path)))
    omega_at_zero = network.completed(offset[None])[0]
    to_omega = (network.completed(to_states.T + offset) - omega_at_zero).T
    first_outputs = np.zeros(len(network.outputs))
    if isinstance(network.origin, FromEquations):
        first_outputs = network.coordinates.forward(network.origin.initial_states[:1])[0]
    stepped = SteppedNetwork.of(network, to_omega @ first_outputs + omega_at_zero, seconds / neuron.time_unit)

    k = len(network.inputs)
    metadata = {
        "step": seconds,
        "time_unit": neuron.time_unit,
        "init_matrix": np.pad(to_omega, ((0, k), (0, 0))),
        "init_offset": np.pad(omega_at_zero - stepped.first_omega, (0, k)),
    }
    errors = _step_errors(network, stepped, str(path))
    if errors:
        metadata["error"] = errors.stepped
    if errors and errors.stepped > _TOLERATED * errors.own:
        message = (
            f"{path}: in steps of {seconds:g} s the error over one turn is {errors.stepped:.2g} radii, against "
            f"{errors.own:.2g} in simulate. Use a shorter step, or synthesize the network with a lower max_rate."
        )
        warnings.warn(message, RnnsynthWarning, stacklevel=4)
    return nir.NIRGraph(_nodes(nir, stepped, neuron.tau_m * neuron.time_unit), _EDGES, metadata), errors


def _nodes(nir: Any, stepped: SteppedNetwork, membrane_seconds: float) -> dict[str, Any]:
    size = len(stepped.decay)
    ones = np.ones(len(stepped.encoders.bias))
    input_weights = stepped.drive.weight
    if not input_weights.size:
        input_weights = np.zeros((size, 1))  # a graph must have an input
    return {
        "input": nir.Input(np.array([input_weights.shape[1]])),
        "drive": nir.Affine(input_weights, stepped.drive.bias),
        "states": nir.Linear(np.eye(size)),
        "decay": nir.Linear(stepped.decay),
        "encoders": nir.Affine(*stepped.encoders),
        "neurons": nir.LIF(tau=membrane_seconds * ones, r=ones, v_leak=0 * ones, v_threshold=ones, v_reset=0 * ones),
        "readout": nir.Linear(stepped.readout),
        "outputs": nir.Affine(*stepped.outputs),
        "output": nir.Output(np.array([len(stepped.outputs.bias)])),
    }

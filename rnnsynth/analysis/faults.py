"""Faults in the dense network, and the error of its orbits under them.

The dense network has n outputs and m hidden units in one vector s, and obeys

    s' = -s/τ + W σ(s + W_in u) + K s + W_add u + bias

The faults strike the entries of W and K, not the factors A and B, which would be far too kind: W has rank n, and a
fault in a factor keeps it so.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.analysis.attractor import Attractor, Truth
from rnnsynth.network.dense import dense_lift, dense_weights
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import rms_error
from rnnsynth.simulation.flow import network_flow, state_scale
from rnnsynth.simulation.spiking import Membranes
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import First
from rnnsynth.systems.regions import Region
from rnnsynth.systems.signals import Drive, Sampled

Dense = Mapping[str, np.ndarray]  # as `dense_weights` gives them
# From the sound network's arrays and its number of outputs, to those arrays that the fault changes.
Strike = Callable[[Dense, int, np.random.Generator], Dense]

_RECURRENT = ("W", "K")
_FLOAT32_SIZE = 1e-7  # about the relative rounding of single precision
_ROWS = 101  # of an orbit, over which its RMS error is taken
_MAX_STEPS = 10_000  # an orbit that needs more within one turn has been lost to a fault
_LEAST_UNIT_SCALE = 1e-3  # for the solver's error in a hidden unit that the states barely move

# The solver's tolerance. Its error must be small beside the fault's, and a finer one would only cost time.
_TOLERANCE_PER_SIZE = 1e-3
_FINEST_TOLERANCE = 1e-12
_COARSEST_TOLERANCE = 1e-5

# The samples of a unit's noise along one orbit. They should resolve τ, but each is a corner for the solver.
_NOISE_SAMPLES_PER_TAU = 3
_FEWEST_NOISE_SAMPLES = 30
_MOST_NOISE_SAMPLES = 300
_THINNING = 10  # one in this many of the attractor's states is enough to tell how much a unit varies


def _no_strike(dense: Dense, outputs: int, rng: np.random.Generator) -> Dense:
    return {}


@dataclass(frozen=True)
class Fault:
    size: float  # about the relative error that it brings, by which the solver's tolerance is chosen
    strike: Strike = _no_strike
    unit_noise: float = 0.0  # as a share of each hidden unit's own RMS variation


def weight_noise(size: float) -> Fault:
    """Return the fault that multiplies each entry of W and K by its own 1 + size · ξ, with ξ standard normal."""

    def strike(dense: Dense, outputs: int, rng: np.random.Generator) -> Dense:
        struck = {}
        for key in _RECURRENT:
            matrix = dense[key]
            if matrix.any():
                struck[key] = matrix * (1 + size * rng.standard_normal(matrix.shape))
        return struck

    return Fault(size, strike)


def lesions(share: float) -> Fault:
    """Return the fault in which that share of the hidden units, and at least one, falls silent."""

    def strike(dense: Dense, outputs: int, rng: np.random.Generator) -> Dense:
        W = dense["W"].copy()
        hidden_units = len(W) - outputs
        count = max(1, round(share * hidden_units))
        silent = rng.choice(hidden_units, count, replace=False)
        W[:, outputs + silent] = 0
        return {"W": W}

    return Fault(share, strike)


def unit_noise(size: float) -> Fault:
    """Return white noise in each hidden unit, which its leak turns into a wander of `size` times its RMS variation."""
    return Fault(size, unit_noise=size)


def single_precision() -> Fault:
    """Return the fault that rounds every array to float32."""

    def strike(dense: Dense, outputs: int, rng: np.random.Generator) -> Dense:
        return {key: value.astype(np.float32).astype(float) for key, value in dense.items()}

    return Fault(_FLOAT32_SIZE, strike)


def quantised(bits: int) -> Fault:
    """Return the fault that rounds W and K to whole numbers of that many bits with the sign, times a scale per row."""
    largest_number = 2 ** (bits - 1) - 1

    def rounded(matrix: np.ndarray) -> np.ndarray:
        row_scales = np.abs(matrix).max(axis=1, keepdims=True) / largest_number + 1e-300
        return np.round(matrix / row_scales) * row_scales

    def strike(dense: Dense, outputs: int, rng: np.random.Generator) -> Dense:
        return {key: rounded(dense[key]) for key in _RECURRENT}

    return Fault(2.0**-bits, strike)


def _as_factors(network: Weights, dense: Dense, has_unit_noise: bool) -> Weights:
    """Return the dense network in our factored form, so that the usual solvers can run it.

    Its outputs are all n + m units s. Each of its m hidden units copies one η, so B = [0 I], and A is the columns of W
    for the hidden units. With unit noise it has m more inputs, one for the argument of each σ.
    """
    n = len(network.outputs)
    m = network.hidden_units
    state_scales = state_scale(network)
    scales = np.append(state_scales[:n], np.abs(network.B) @ state_scales + _LEAST_UNIT_SCALE)

    # Where the units have their own time constants, E makes up the difference to the first one's.
    taus = np.broadcast_to(dense["tau"], n + m)
    B_in = dense["W_in"][n:]
    D = dense["W_add"]
    if has_unit_noise:
        B_in = np.hstack([B_in, np.eye(m)])
        D = np.hstack([D, np.zeros((n + m, m))])

    return Weights(
        A=dense["W"][:, n:],
        B=np.eye(m, n + m, n),
        theta=np.zeros(m),
        bias=np.zeros(m),
        E=dense["K"] + np.diag(1 / taus[0] - 1 / taus),
        B_in=B_in,
        D=D,
        c=dense["bias"],
        tau=float(taus[0]),
        form="exact",
        activation=network.activation,
        neuron=network.neuron,
        states=("",) * (n + m),
        inputs=("",) * D.shape[1],
        region=Region(-scales, scales),
    )


def _with_unit_noise(
    drive: Drive, spreads: np.ndarray, taus: np.ndarray, times: np.ndarray, rng: np.random.Generator
) -> Drive:
    """Return the drive with one more input for each hidden unit, which holds its noise over those times.

    White noise through a leak is an Ornstein-Uhlenbeck process ν that is added to the unit. It is sampled exactly
    from ν = 0, with the standard deviations `spreads` (m,), ξ standard normal and a = exp(-Δt/τ):

        ν(t + Δt) = a ν(t) + √(1 - a²) spreads ξ
    """
    wanted_steps = _NOISE_SAMPLES_PER_TAU * (times[-1] - times[0]) / taus.min()
    steps = int(np.clip(wanted_steps, _FEWEST_NOISE_SAMPLES, _MOST_NOISE_SAMPLES))
    sample_times = np.linspace(times[0], times[-1], steps + 1)
    decay = np.exp(-(sample_times[1] - sample_times[0]) / taus)
    kick_sizes = np.sqrt(1 - decay**2) * spreads

    noise = np.zeros((steps + 1, len(spreads)))
    for row in range(steps):
        noise[row + 1] = decay * noise[row] + kick_sizes * rng.standard_normal(len(spreads))

    noise_signals = [Sampled(sample_times, column) for column in noise.T]
    return Drive.of([*drive.signals, *noise_signals], drive.jumps)


@dataclass(frozen=True)
class AttractorOrbits:
    """True orbits over the horizon, from starts on the attractor."""

    truth: Truth
    attractor: Attractor
    times: np.ndarray  # (starts, rows)
    orbits: np.ndarray  # (starts, rows, n)

    @staticmethod
    def of(truth: Truth, attractor: Attractor, count: int, rng: np.random.Generator) -> "AttractorOrbits":
        """Draw that many starts, and follow each."""
        starts, begins = attractor.starts(count, truth, rng)
        times = begins[:, None] + np.linspace(0, attractor.horizon, _ROWS)
        orbits = [truth.follow(start[None], its_times)[0] for start, its_times in zip(starts, times)]
        return AttractorOrbits(truth=truth, attractor=attractor, times=times, orbits=np.array(orbits))

    def distance(self, outputs: np.ndarray, true: np.ndarray) -> np.ndarray:
        """Return the RMS distance of a network's outputs (rows, n) from a true orbit, in radii. It is inf if lost."""
        n = outputs.shape[1]
        return rms_error(outputs, true[:, :n], self.attractor.radius / np.sqrt(n))

    def errors(self, network: Weights, fault: Fault, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Return the `distance` from each start with the fault drawn anew, and the operations that all of it took.

        Once most orbits are lost, the rest are not tried, and count as lost too.
        """
        n = len(network.outputs)
        sound = dense_weights(network)
        tolerance = float(np.clip(_TOLERANCE_PER_SIZE * fault.size, _FINEST_TOLERANCE, _COARSEST_TOLERANCE))

        to_hidden_units = sound["init_matrix"][n:].T
        unit_spreads = (self.attractor.states[::_THINNING] @ to_hidden_units).std(axis=0)
        noise_spreads = fault.unit_noise * unit_spreads

        # An event moves the units s, and with them the factored form's copies of η.
        lift = dense_lift(network)
        jumps = self.truth.drive.jumps.through(np.vstack([lift, lift[n:]]))

        errors = np.full(len(self.times), np.inf)
        operations = 0.0
        for index, (times, true) in enumerate(zip(self.times, self.orbits)):
            if np.isinf(errors[:index]).sum() > len(errors) / 2:
                break

            dense = {**sound, **fault.strike(sound, n, rng)}
            drive = self.truth.drive
            if fault.unit_noise:
                drive = _with_unit_noise(drive, noise_spreads, network.unit_taus, times, rng)
            faulty = _as_factors(network, dense, has_unit_noise=bool(fault.unit_noise))

            # Without a Jacobian there is no implicit method, which would have to factorise all of W.
            flow = network_flow(faulty, drive, times[-1], Membranes(seed=index))
            flow = replace(flow, jacobian=None, max_steps=_MAX_STEPS, jumps=jumps)
            first_units = dense["init_matrix"] @ true[0] + dense["init_offset"]
            solution = integrate(flow, faulty.start(first_units[None]), times, tolerance, First(n))

            errors[index] = self.distance(solution.states[0], true)
            operations += solution.operations
        return errors, operations

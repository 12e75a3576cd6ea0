"""Faults in the dense network, and the error of its orbits under them.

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

Dense = Mapping[str, np.ndarray]
_ROWS = 101  # of an orbit, over which its RMS error is taken
_MAX_STEPS = 10_000  # an orbit that needs more within one turn has been lost to a fault
_TOLERANCE = (1e-12, 1e-3, 1e-5)  # the solver's: at least, as a share of the fault's size, and at most
_NOISE_SAMPLES_PER_TAU, _NOISE_SAMPLES = 3, (30, 300)


@dataclass(frozen=True)
class Fault:
    """`strike` returns the arrays that it changes; its second argument is the number of outputs."""

    size: float
    strike: Callable[[Dense, int, np.random.Generator], Dense] = lambda *_: {}
    unit_noise: float = 0.0


def weight_noise(size: float) -> Fault:
    """Each entry times its own 1 + size · ξ, with ξ standard normal."""

    def strike(dense: Dense, _: int, rng: np.random.Generator) -> Dense:
        return {
            key: dense[key] * (1 + size * rng.standard_normal(dense[key].shape)) for key in "WK" if dense[key].any()
        }

    return Fault(size, strike)


def lesions(share: float) -> Fault:
    """That share of the hidden units, and at least one, falls silent."""

    def strike(dense: Dense, outputs: int, rng: np.random.Generator) -> Dense:
        W, hidden = dense["W"].copy(), len(dense["W"]) - outputs
        W[:, outputs + rng.choice(hidden, max(1, round(share * hidden)), replace=False)] = 0
        return {"W": W}

    return Fault(share, strike)


def unit_noise(size: float) -> Fault:
    """White noise in each hidden unit, which its leak turns into a wander of `size` times its own RMS variation."""
    return Fault(size, unit_noise=size)


def single_precision() -> Fault:
    return Fault(1e-7, lambda dense, *_: {key: value.astype(np.float32).astype(float) for key, value in dense.items()})


def quantised(bits: int) -> Fault:
    """W and K as whole numbers of that many bits, sign included, times a scale for each row."""

    def rounded(matrix: np.ndarray) -> np.ndarray:
        step = np.abs(matrix).max(axis=1, keepdims=True) / (2 ** (bits - 1) - 1) + 1e-300
        return np.round(matrix / step) * step

    return Fault(2.0**-bits, lambda dense, *_: {key: rounded(dense[key]) for key in "WK"})


def _as_factors(network: Weights, dense: Dense, noisy: bool) -> Weights:
    """Any dense network is one of ours whose outputs are all its units, with a hidden unit that copies each η."""
    n, m = len(network.outputs), network.hidden_units
    scale = np.append(state_scale(network)[:n], np.abs(network.B) @ state_scale(network) + 1e-3)
    B_in, D, zeros = dense["W_in"][n:], dense["W_add"], np.zeros(m)
    if noisy:
        B_in, D = np.hstack([B_in, np.eye(m)]), np.hstack([D, np.zeros((n + m, m))])
    return Weights(
        dense["W"][:, n:], np.eye(m, n + m, n), zeros, zeros, dense["K"], B_in, D, float(dense["tau"]), "exact",
        network.activation, ("",) * (n + m), ("",) * D.shape[1], region=Region(-scale, scale), c=dense["bias"],
        neuron=network.neuron,
    )  # fmt: skip


def _with_unit_noise(
    drive: Drive, spread: np.ndarray, tau: float, times: np.ndarray, rng: np.random.Generator
) -> Drive:
    """White noise through a leak is an Ornstein-Uhlenbeck process added to the unit. It is sampled, as an input."""
    count = int(np.clip(_NOISE_SAMPLES_PER_TAU * (times[-1] - times[0]) / tau, *_NOISE_SAMPLES))
    clock, values = np.linspace(times[0], times[-1], count + 1), np.zeros((count + 1, len(spread)))
    kept = np.exp(-(clock[1] - clock[0]) / tau)
    for row in range(count):
        values[row + 1] = kept * values[row] + np.sqrt(1 - kept**2) * spread * rng.standard_normal(len(spread))
    return Drive.of([*drive.signals, *(Sampled(clock, column) for column in values.T)], drive.jumps)


@dataclass(frozen=True)
class AttractorOrbits:
    """True orbits over the horizon, from starts on the attractor."""

    truth: Truth
    attractor: Attractor
    times: np.ndarray  # (starts, rows)
    orbits: np.ndarray  # (starts, rows, n)

    @staticmethod
    def of(truth: Truth, attractor: Attractor, count: int, rng: np.random.Generator) -> "AttractorOrbits":
        starts, begins = attractor.starts(count, truth, rng)
        times = begins[:, None] + np.linspace(0, attractor.horizon, _ROWS)
        return AttractorOrbits(
            truth, attractor, times, np.array([truth.follow(y[None], t)[0] for y, t in zip(starts, times)])
        )

    def errors(self, network: Weights, fault: Fault, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """For each start, with a fault drawn anew: the RMS distance over the radius; inf if the orbit is lost. And the
        operations that it took. Once most orbits are lost, the rest are not tried."""
        n, sound, operations = len(network.outputs), dense_weights(network), 0.0
        spread = fault.unit_noise * (self.attractor.states[::10] @ sound["init_matrix"][n:].T).std(axis=0)
        errors, lift = np.full(len(self.times), np.inf), dense_lift(network)
        jumps = self.truth.drive.jumps.through(np.vstack([lift, lift[n:]]))
        for index, (times, true) in enumerate(zip(self.times, self.orbits)):
            if np.isinf(errors[:index]).sum() > len(errors) / 2:
                break
            dense, drive = {**sound, **fault.strike(sound, n, rng)}, self.truth.drive
            drive = _with_unit_noise(drive, spread, network.tau, times, rng) if fault.unit_noise else drive
            faulty = _as_factors(network, dense, bool(fault.unit_noise))
            # Without a Jacobian there is no implicit method, which would have to factorise all of W.
            flow = replace(
                network_flow(faulty, drive, times[-1], Membranes(index)),
                jacobian=None,
                max_steps=_MAX_STEPS,
                jumps=jumps,
            )
            tolerance = float(np.clip(_TOLERANCE[1] * fault.size, _TOLERANCE[0], _TOLERANCE[2]))
            start = faulty.start((dense["init_matrix"] @ true[0] + dense["init_offset"])[None])
            found = integrate(flow, start, times, tolerance, First(n))
            errors[index] = rms_error(found.states[0], true[:, :n], self.attractor.radius / np.sqrt(n))
            operations += found.operations
        return errors, operations

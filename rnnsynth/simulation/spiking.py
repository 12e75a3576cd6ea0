"""A spiking network as a flow, so that whatever integrates a network can run this one too.

The flow brings its own solver, which steps the neurons of `solvers/spiking.py`. That needs only ω, since the hidden
units are η = B ω + θ. Only a perturbation's current moves the offset η - B ω away from θ, and that has a closed form.
"""

import threading
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.meter import current
from rnnsynth.network.weights import Weights
from rnnsynth.progress import Progress
from rnnsynth.solvers.flow import LEFT_THE_FIELD, First, Flow, Observer, Solution, Spikes
from rnnsynth.solvers.native import allowed_threads, in_threads
from rnnsynth.solvers.noisy_spiking import run_with_noise
from rnnsynth.solvers.spiking import Circuit, SpikingState
from rnnsynth.solvers.stochastic import StochasticFlow, Wiener
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.signals import Drive

_OFFSET_ROUNDING = 1e-10  # of a current, which leaves room for the sums in B ω
_MOST_STEPS = 50_000_000  # of one trial, whose times are held in memory. That is over an hour of neural time


@dataclass(frozen=True)
class Membranes:
    """How a spiking network's trials are drawn and kept."""

    seed: int = 0  # of the potentials at the start. Each trial has its own, whatever trials are run beside it
    kept: int = 0  # the number of trials, from the first on, whose spikes are returned
    first: int = 0  # the number of the first trial, where a batch is run in parts
    # (trials, 2, m): the potentials and the dead times that are left, which the trials carry forward in place. NaN
    # stands for those that are still to be drawn.
    carried: np.ndarray | None = None
    noise: "SystemNoise | None" = None


class SystemNoise(NamedTuple):
    """The system's noise in a batch of trials."""

    sde: StochasticFlow
    grid: np.ndarray  # of its steps, which holds all times that are asked for
    wiener: Wiener


def require_intact(network: Weights) -> None:
    """Refuse a spiking network whose weights were edited in a way that its solver would pass over."""
    if network.E.any() or not network.keeps_its_offset:
        raise InputError("a spiking network needs E = 0 and bias = theta / tau. Restore those after an edit.")


def spiking_flow(network: Weights, drive: Drive, scale: np.ndarray, membranes: Membranes) -> Flow:
    """Return the flow of a spiking network whose ω has that scale (n,).

    Its orbits come from spikes. Its `rate` is that of neurons which fire at their steady rates.
    """
    neuron = network.neuron
    assert neuron
    if membranes.carried is None:  # or else it is a run's, which has checked its network before any perturbation
        require_intact(network)

    def rate(times: np.ndarray, units: np.ndarray) -> np.ndarray:
        inputs = drive(times)
        firing_rates = neuron.steady_rate(units[:, network.size :] + inputs @ network.B_in.T)
        omega_drive = firing_rates @ network.A.T + inputs @ network.D.T + network.constant
        eta_drive = omega_drive @ network.B.T + network.bias
        return np.hstack([omega_drive, eta_drive]) - units / network.tau

    circuit = Circuit(
        A=network.A,
        B=network.B,
        theta=network.theta,
        B_in=network.B_in,
        D=network.D,
        c=network.constant,
        tau=network.tau,
        neuron=neuron,
    )
    unit_scale = np.append(scale, np.ones(network.hidden_units))
    resting_offset = network.theta if network.keeps_its_offset else network.tau * network.bias
    return Flow(rate=rate, scale=unit_scale, solver=partial(_SpikingTrials, circuit, resting_offset, drive, membranes))


class _SpikingTrials:
    """The solver of `count` trials. It is called from one event to the next, and their membranes go on between."""

    def __init__(
        self,
        circuit: Circuit,
        resting_offset: np.ndarray,
        drive: Drive,
        membranes: Membranes,
        count: int,
        observe: Observer,
    ) -> None:
        self.circuit = circuit
        self.resting_offset = resting_offset
        self.drive = drive
        self.trials_with_spikes = membranes.kept
        self.noise = membranes.noise
        self.observe = observe
        self.trials = []
        for index in range(count):
            rng = random_stream(membranes.seed, f"membranes {membranes.first + index}")
            trial = SpikingState(circuit, circuit.c, rng)  # c only lends its shape: each call sets ω
            if membranes.carried is not None:
                _share_membranes(trial, membranes.carried[index])
            self.trials.append(trial)

    def __call__(self, starts: np.ndarray, times: np.ndarray) -> Solution:
        """Run each trial from its start (count, n + m) over the times."""
        self._check_length(times[-1] - times[0])
        first_offsets = [self._start(trial, start) for trial, start in zip(self.trials, starts)]
        if self.noise:
            omegas, spikes = self._run_with_noise(self.noise, times)
        else:
            omegas, spikes = self._run_all(times)
        paths = [self._observed(omega, offset, times - times[0]) for omega, offset in zip(omegas, first_offsets)]
        kept_spikes = [_in_order_of_time(of_trial) for of_trial in spikes[: self.trials_with_spikes]]

        failure = current().complaint if current().spent else LEFT_THE_FIELD
        failures = [None if np.isfinite(path[:, 0]).all() else failure for path in paths]
        ends = np.array([self._units(trial.omega, trial.offset) for trial in self.trials])
        return Solution(np.array(paths), failures, stiff=False, spikes=kept_spikes, ends=ends)

    def _check_length(self, duration: float) -> None:
        longest = _MOST_STEPS * self.circuit.neuron.step
        if duration > longest:
            raise InputError(
                f"duration: {duration:g} takes over {_MOST_STEPS:,} steps of the neurons. Use at most {longest:.3g}."
            )

    def _run_with_noise(self, noise: SystemNoise, times: np.ndarray) -> tuple[list[np.ndarray], list[Spikes]]:
        first, last = np.searchsorted(noise.grid, [times[0], times[-1]])
        grid = noise.grid[first : last + 1]
        omegas, spikes = run_with_noise(noise.sde, self.trials, grid, times, noise.wiener, self.trials_with_spikes)
        return list(omegas), spikes

    def _run_all(self, times: np.ndarray) -> tuple[list[np.ndarray], list[Spikes]]:
        """Return each trial's ω (times, n) and its spikes. Threads take the trials from one shared iterator."""
        count = len(self.trials)
        omegas: dict[int, np.ndarray] = {}
        spikes: dict[int, Spikes] = {}
        waiting = enumerate(self.trials)
        cancelled = threading.Event()
        progress = Progress("simulating spikes")

        def work() -> None:
            for index, trial in waiting:
                if cancelled.is_set():
                    return
                omegas[index], spikes[index] = trial.run(times, self.drive, keep=index < self.trials_with_spikes)
                progress.update(len(omegas) / count)

        thread_count = min(allowed_threads(), count) if self.drive.compilable else 1
        in_threads(work, thread_count, cancelled)
        return [omegas[index] for index in range(count)], [spikes[index] for index in range(count)]

    def _start(self, trial: SpikingState, start: np.ndarray) -> np.ndarray:
        """Put the trial at the start (n + m,), and return its offset η - B ω (m,) there."""
        circuit = self.circuit
        first_omega, first_eta = np.split(start, [len(circuit.c)])
        trial.omega[:] = first_omega

        # An offset that only rounding tells from its resting value stays there, which saves its steps.
        first_offset = first_eta - circuit.B @ first_omega
        rounding = _OFFSET_ROUNDING * (np.abs(first_eta) + np.abs(circuit.theta) + 1)
        moves = (np.abs(first_offset - self.resting_offset) > rounding).any()
        if not moves:
            first_offset = self.resting_offset
        trial.offset[:] = first_offset
        trial.resting_offset = self.resting_offset if moves else np.empty(0)
        return first_offset

    def _units(self, omega: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return np.concatenate([omega, omega @ self.circuit.B.T + offset], axis=-1)

    def _observed(self, omega: np.ndarray, first_offset: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        """Return what the observer keeps of all units. η is not computed for one that keeps only entries of ω."""
        count = self.observe.count if isinstance(self.observe, First) else None
        if count and count <= omega.shape[1]:
            return self.observe(omega)
        decay = np.exp(-elapsed / self.circuit.tau)
        offsets = self.resting_offset + np.outer(decay, first_offset - self.resting_offset)
        return self.observe(self._units(omega, offsets))


def _in_order_of_time(spikes: Spikes) -> Spikes:
    order = np.argsort(spikes.times, kind="stable")
    return Spikes(times=spikes.times[order], neurons=spikes.neurons[order])


def _share_membranes(trial: SpikingState, carried: np.ndarray) -> None:
    """Let the trial keep its potentials and its dead times in the array (2, m), and take any that it already holds."""
    if np.isnan(carried).any():
        carried[:] = trial.v, trial.wait
    trial.v, trial.wait = carried

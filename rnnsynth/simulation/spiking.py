"""A spiking network as a flow, so that whatever integrates a network can run this one too.

The flow brings its own solver, which steps the neurons of `solvers/spiking.py`. That needs only ω, since the hidden
units are always η = B ω + θ.
"""

import threading
from dataclasses import dataclass
from functools import partial

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.meter import current
from rnnsynth.network.weights import Weights
from rnnsynth.progress import Progress
from rnnsynth.solvers.flow import LEFT_THE_FIELD, First, Flow, Observer, Solution, Spikes
from rnnsynth.solvers.native import allowed_threads, in_threads
from rnnsynth.solvers.spiking import Circuit, SpikingState
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.signals import Drive

_MOST_STEPS = 50_000_000  # of one trial, whose times are held in memory. That is over an hour of neural time


@dataclass(frozen=True)
class Membranes:
    """How a spiking network's trials are drawn and kept."""

    seed: int = 0  # of the potentials at the start. Each trial has its own, whatever trials are run beside it
    kept: int = 0  # the number of trials, from the first on, whose spikes are returned
    first: int = 0  # the number of the first trial, where a batch is run in parts


def spiking_flow(network: Weights, drive: Drive, scale: np.ndarray, membranes: Membranes) -> Flow:
    """Return the flow of a spiking network whose ω has that scale (n,).

    Its orbits come from spikes. Its `rate` is that of neurons which fire at their steady rates.
    """
    neuron = network.neuron
    assert neuron
    if network.E.any() or not network.keeps_its_offset:
        raise InputError("a spiking network needs E = 0 and bias = theta / tau. Restore those after an edit.")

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
    return Flow(rate=rate, scale=unit_scale, solver=partial(_SpikingTrials, circuit, drive, membranes))


class _SpikingTrials:
    """The solver of `count` trials. It is called from one event to the next, and their membranes go on between."""

    def __init__(self, circuit: Circuit, drive: Drive, membranes: Membranes, count: int, observe: Observer) -> None:
        self.circuit = circuit
        self.drive = drive
        self.trials_with_spikes = membranes.kept
        self.observe = observe
        self.trials = []
        for number in range(membranes.first, membranes.first + count):
            rng = random_stream(membranes.seed, f"membranes {number}")
            self.trials.append(SpikingState(circuit, circuit.c, rng))  # c only lends its shape: each call sets ω

    def __call__(self, starts: np.ndarray, times: np.ndarray) -> Solution:
        """Run each trial from its start (count, n + m) over the times."""
        self._check_length(times[-1] - times[0])
        paths, spikes = self._run_all(starts, times)

        failure = current().complaint if current().spent else LEFT_THE_FIELD
        failures = [None if np.isfinite(path[:, 0]).all() else failure for path in paths]
        ends = self._units(np.array([trial.omega for trial in self.trials]))
        return Solution(np.array(paths), failures, stiff=False, spikes=spikes[: self.trials_with_spikes], ends=ends)

    def _check_length(self, duration: float) -> None:
        longest = _MOST_STEPS * self.circuit.neuron.step
        if duration > longest:
            raise InputError(
                f"duration: {duration:g} takes over {_MOST_STEPS:,} steps of the neurons. Use at most {longest:.3g}."
            )

    def _run_all(self, starts: np.ndarray, times: np.ndarray) -> tuple[list[np.ndarray], list[Spikes]]:
        """Return what is observed of each trial, and its spikes. Threads take the trials from one shared iterator."""
        paths: dict[int, np.ndarray] = {}
        spikes: dict[int, Spikes] = {}
        waiting = enumerate(starts)
        cancelled = threading.Event()
        progress = Progress("simulating spikes")

        def work() -> None:
            for index, start in waiting:
                if cancelled.is_set():
                    return
                omega, spikes[index] = self._run_trial(index, start, times)
                paths[index] = self._observed(omega)
                progress.update(len(paths) / len(starts))

        thread_count = min(allowed_threads(), len(starts)) if self.drive.compilable else 1
        in_threads(work, thread_count, cancelled)
        indices = range(len(starts))
        return [paths[index] for index in indices], [spikes[index] for index in indices]

    def _run_trial(self, index: int, start: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, Spikes]:
        """Return ω (times, n) of that trial, and its spikes in the order of time."""
        trial = self.trials[index]
        trial.omega[:] = start[: len(self.circuit.c)]
        omega, spikes = trial.run(times, self.drive, keep=index < self.trials_with_spikes)
        order = np.argsort(spikes.times, kind="stable")
        return omega, Spikes(times=spikes.times[order], neurons=spikes.neurons[order])

    def _units(self, omega: np.ndarray) -> np.ndarray:
        return np.hstack([omega, omega @ self.circuit.B.T + self.circuit.theta])

    def _observed(self, omega: np.ndarray) -> np.ndarray:
        """Return what the observer keeps of all units. η is not computed for one that keeps only entries of ω."""
        count = self.observe.count if isinstance(self.observe, First) else None
        if count and count <= omega.shape[1]:
            return self.observe(omega)
        return self.observe(self._units(omega))

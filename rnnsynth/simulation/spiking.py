"""A spiking network as a flow, so that whatever integrates a network can run this one too."""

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


class _Solver:
    """Trials whose membranes go on from one event to the next."""

    def __init__(self, circuit: Circuit, drive: Drive, membranes: Membranes, count: int, observe: Observer) -> None:
        self.circuit, self.drive, self.kept, self.observe = circuit, drive, membranes.kept, observe
        streams = (random_stream(membranes.seed, f"membranes {membranes.first + index}") for index in range(count))
        self.trials = [SpikingState(circuit, circuit.c, rng) for rng in streams]

    def _trial(self, index: int, start: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, Spikes]:
        self.trials[index].omega[:] = start
        omega, spikes = self.trials[index].run(times, self.drive, keep=index < self.kept)
        order = np.argsort(spikes.times, kind="stable")
        return omega, Spikes(spikes.times[order], spikes.neurons[order])

    def _units(self, omega: np.ndarray) -> np.ndarray:
        return np.hstack([omega, omega @ self.circuit.B.T + self.circuit.theta])

    def _observed(self, omega: np.ndarray) -> np.ndarray:
        outputs_alone = isinstance(self.observe, First) and 0 < (self.observe.count or 0) <= omega.shape[1]
        return self.observe(omega if outputs_alone else self._units(omega))

    def __call__(self, starts: np.ndarray, times: np.ndarray) -> Solution:
        if (span := times[-1] - times[0]) > _MOST_STEPS * self.circuit.neuron.step:
            raise InputError(
                f"duration: {span:g} takes over {_MOST_STEPS:,} steps of the neurons. "
                f"Use at most {_MOST_STEPS * self.circuit.neuron.step:.3g}."
            )
        found: dict[int, tuple[np.ndarray, Spikes]] = {}
        waiting, cancelled, progress = iter(enumerate(starts)), threading.Event(), Progress("simulating spikes")

        def work() -> None:
            for index, start in waiting:
                if cancelled.is_set():
                    return
                omega, spikes = self._trial(index, start[: len(self.circuit.c)], times)
                found[index] = self._observed(omega), spikes
                progress.update(len(found) / len(starts))

        in_threads(work, min(allowed_threads(), len(starts)) if self.drive.compilable else 1, cancelled)
        paths, spikes = zip(*(found[index] for index in range(len(starts))))
        why = current().complaint if current().spent else LEFT_THE_FIELD
        failures = [None if np.isfinite(path[:, 0]).all() else why for path in paths]
        ends = self._units(np.array([trial.omega for trial in self.trials]))
        return Solution(np.array(paths), failures, stiff=False, spikes=list(spikes[: self.kept]), ends=ends)


def spiking_flow(network: Weights, drive: Drive, scale: np.ndarray, membranes: Membranes) -> Flow:
    """Its `rate` is that of neurons at their steady rates. `scale` is the states'."""
    neuron, n = network.neuron, network.size
    assert neuron
    if network.E.any() or not network.keeps_its_offset:
        raise InputError("a spiking network needs E = 0 and bias = theta / tau. Restore those after an edit.")

    def rate(times: np.ndarray, units: np.ndarray) -> np.ndarray:
        inputs = drive(times)
        firing = neuron.steady_rate(units[:, n:] + inputs @ network.B_in.T)
        total = firing @ network.A.T + inputs @ network.D.T + network.constant
        return np.hstack([total, total @ network.B.T + network.bias]) - units / network.tau

    circuit = Circuit(
        network.A, network.B, network.theta, network.B_in, network.D, network.constant, network.tau, neuron
    )
    return Flow(
        rate, np.append(scale, np.ones(network.hidden_units)), solver=partial(_Solver, circuit, drive, membranes)
    )

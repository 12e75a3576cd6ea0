"""Trials of a circuit of integrate-and-fire neurons, through its factors.

Within a step each neuron's current is held, so that v has a closed form, and so has the time at which it reaches the
threshold (Hansel et al. 1998). The dead time and the spike's effect on ω both count from that time. A step costs n·m
operations, and a spike n more.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from rnnsynth.compiled.arguments import Matrix, Spiking, matrix
from rnnsynth.compiled.loader import Kernel, NotCompiled
from rnnsynth.meter import current
from rnnsynth.neurons import Neuron
from rnnsynth.solvers.flow import Spikes
from rnnsynth.solvers.grids import subdivided

_NEURON_STEPS = 2e7  # in one call of the kernel, between which Python sees Ctrl-C and the meter
_SECONDS_PER_NEURON_STEP = 5e-10  # on a typical processor
_ROOM = 50_000  # spikes that one call may write


@dataclass(frozen=True, eq=False)
class Circuit:
    """ω' = -ω/τ + A ρ + D u + c, where ρ holds the spike trains of neurons with the currents B ω + B_in u + θ."""

    A: np.ndarray  # (n, m)
    B: np.ndarray  # (m, n)
    theta: np.ndarray
    B_in: np.ndarray  # (m, k)
    D: np.ndarray  # (n, k)
    c: np.ndarray
    tau: float
    neuron: Neuron

    @cached_property
    def packed(self) -> tuple[np.ndarray, Matrix, Matrix, Matrix, np.ndarray, np.ndarray, float, float]:
        """As the kernel takes it."""
        A_transposed, c, theta = (np.ascontiguousarray(each, float) for each in (self.A.T, self.c, self.theta))
        B, B_in, D = map(matrix, (self.B.T, self.B_in.T, self.D))
        return A_transposed, B, B_in, D, c, theta, float(self.tau), float(self.neuron.tau_m)


def _steps_in_numpy(circuit: Circuit, run: Spiking) -> None:
    """What the kernel does, where it cannot be compiled."""
    omega, v, wait, progress = run.omega, run.v, run.wait, run.progress
    while progress[0] < len(run.rows) and progress[1] + len(v) <= len(run.spike_times):
        (begin, end), u = run.times[progress[0] : progress[0] + 2], run.inputs[progress[0]]
        h, currents = end - begin, circuit.B @ omega + circuit.B_in @ u + circuit.theta
        omega -= np.expm1(-h / run.tau) * (run.tau * (circuit.D @ u + circuit.c) - omega)
        v -= (currents - v) * np.expm1(-np.maximum(h - wait, 0) / run.tau_m)
        np.maximum(wait - h, 0, out=wait)
        fired = np.flatnonzero(v > 1)
        since = np.fmin(run.tau_m * np.log((currents[fired] - 1) / (currents - v)[fired]), h)
        v[fired], wait[fired] = 0, run.tau_ref - since
        omega += circuit.A[:, fired] @ np.exp(-since / run.tau)
        written = slice(progress[1], progress[1] + len(fired))
        run.spike_times[written], run.spike_neurons[written] = end - since, fired
        if run.rows[progress[0]] >= 0:
            run.record[run.rows[progress[0]]] = omega
        progress += 1, len(fired)


class SpikingState:
    """The state of one trial, which `run` carries forward."""

    def __init__(self, circuit: Circuit, start: np.ndarray, rng: np.random.Generator) -> None:
        self.circuit, self.omega, self.tau_ref = circuit, np.array(start, float), circuit.neuron.tau_ref
        self.v, self.wait = rng.random(len(circuit.theta)), np.zeros(len(circuit.theta))

    def _steps(self, times: np.ndarray, inputs: np.ndarray, rows: np.ndarray, record: np.ndarray) -> list[Spikes]:
        room, found = _ROOM + len(self.v), []
        given = np.array([self.tau_ref], float), times, np.ascontiguousarray(inputs, float), rows
        written = np.zeros(2, np.int64), record, np.empty(room), np.empty(room, np.int64)
        scratch = np.empty_like(self.v), np.empty_like(self.omega)
        run = Spiking(*self.circuit.packed, *given, self.omega, self.v, self.wait, *written, *scratch)
        try:
            steps: Callable[[], None] = Kernel("spiking.steps", run)
        except NotCompiled:
            steps = partial(_steps_in_numpy, self.circuit, run)
        while run.progress[0] < len(rows):
            steps()
            found.append(Spikes(run.spike_times[: run.progress[1]].copy(), run.spike_neurons[: run.progress[1]].copy()))
            run.progress[1] = 0
        return found

    def run(
        self,
        times: np.ndarray,
        inputs: Callable[[np.ndarray], np.ndarray],
        step: float | None = None,
        keep: bool = True,
    ) -> tuple[np.ndarray, Spikes]:
        """ω (times, n) from the first of the times on, and the spikes if they are to be kept. `inputs` maps times (K,)
        to u (K, k). What is left when the stage's meter is spent is NaN."""
        counts = np.ceil(np.diff(times) / (step or self.circuit.neuron.step) - 1e-6).astype(int).clip(1)
        (grid, places), record = subdivided(times, counts), np.full((len(times), len(self.omega)), np.nan)
        rows, record[0], spikes = np.full(len(grid), -1), self.omega, [Spikes(np.empty(0), np.empty(0, np.int64))]
        rows[places], chunk = np.arange(len(times)), int(_NEURON_STEPS / len(self.v))
        for first in range(0, len(grid) - 1, chunk):
            if current().spent:
                break
            ends = grid[first : first + chunk + 1]
            fired = self._steps(ends, inputs((ends[1:] + ends[:-1]) / 2), rows[first + 1 : first + len(ends)], record)
            spikes += fired * keep
            current().add(_SECONDS_PER_NEURON_STEP * len(ends) * len(self.v))
        return record, Spikes(*map(np.concatenate, zip(*spikes)))

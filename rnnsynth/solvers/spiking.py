"""Trials of a circuit of m integrate-and-fire neurons, whose spike trains ρ drive n states ω:

    ω' = -ω/τ + A ρ + D u + c
    tau_m v' = -v + J,        J = B ω + B_in u + θ

Where a neuron is driven by a further current, an offset that relaxes at the rate 1/τ stands in place of its θ.

At v = 1 a neuron fires, and v is held at 0 for the dead time tau_ref.

Within a step h each current J is held, so that v has a closed form, and so has the time at which it reaches the
threshold (Hansel et al. 1998):

    v <- v + (J - v) (1 - exp(-h/tau_m)),        s = tau_m log((J - 1) / (J - v))

Here s is the time from the spike to the step's end. The dead time and the spike's effect on ω both count from the
spike. Since the circuit is kept as its factors A and B, a step costs n·m operations, and a spike n more.

With membrane noise of size σ, each step first adds σ √(2 h / tau_m) times a random number to v. A noisy path may cross
the threshold and come back within a step. To make up for those crossings, the threshold is lowered by 0.58 times that
size (Broadie, Glasserman & Kou 1997), and a spike counts from the middle of its step.

`_step_in_numpy` is the plainest statement of the method. `compiled/kernels/spiking.py` takes the same steps faster.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rnnsynth.compiled.arguments import (
    NOT_RECORDED,
    SPIKES_WRITTEN,
    STEPS_DONE,
    STEPS_WANTED,
    Matrix,
    SpikingSteps,
    matrix,
)
from rnnsynth.compiled.loader import Kernel, NotCompiled
from rnnsynth.meter import current
from rnnsynth.neurons import Neuron
from rnnsynth.solvers.flow import Spikes
from rnnsynth.solvers.grids import midpoints, subdivided
from rnnsynth.solvers.membrane_noise import lowered_threshold, nearly_normal, step_seeds

_NEURON_STEPS_PER_CHUNK = 2e7  # between two chunks, Python sees Ctrl-C and the meter
_SECONDS_PER_NEURON_STEP = 5e-10  # on a typical processor
_SECONDS_PER_NOISE = 1e-9  # for one neuron in one step
_SPIKES_PER_CALL = 50_000  # after about this many, the kernel returns to have them collected
_SLACK = 1e-6  # of a step. An interval that only rounding makes longer than some steps does not get one more


class PackedCircuit(NamedTuple):
    """A circuit's weights in the forms that the kernel takes."""

    A_transposed: np.ndarray
    B_transposed: Matrix
    B_in_transposed: Matrix
    D: Matrix
    c: np.ndarray


@dataclass(frozen=True, eq=False)
class Circuit:
    """The weights of the equations above, for n states, m neurons and k inputs."""

    A: np.ndarray  # (n, m)
    B: np.ndarray  # (m, n)
    theta: np.ndarray  # (m,)
    B_in: np.ndarray  # (m, k)
    D: np.ndarray  # (n, k)
    c: np.ndarray  # (n,)
    tau: float  # of the synapses
    neuron: Neuron

    @cached_property
    def packed(self) -> PackedCircuit:
        return PackedCircuit(
            A_transposed=np.ascontiguousarray(self.A.T, float),
            B_transposed=matrix(self.B.T),
            B_in_transposed=matrix(self.B_in.T),
            D=matrix(self.D),
            c=np.ascontiguousarray(self.c, float),
        )


class SpikingState:
    """The state of one trial, which `run` carries forward. Its potentials start at random below the threshold."""

    def __init__(self, circuit: Circuit, start: np.ndarray, rng: np.random.Generator) -> None:
        m = len(circuit.theta)
        self.circuit = circuit
        self.tau_ref = circuit.neuron.tau_ref  # a caller may give this trial a dead time of its own
        self.omega = np.array(start, float)
        self.v = rng.random(m)
        self.wait = np.zeros(m)  # the time until each neuron integrates again; below 0 if it has some to make up
        self.offset = np.array(circuit.theta, float)
        self.resting_offset = np.empty(0)  # a caller may give the offset (m,) a value to relax to
        self.noise_key = int(rng.integers(2**63)) if circuit.neuron.membrane_noise else 0

    def run(
        self,
        times: np.ndarray,
        inputs: Callable[[np.ndarray], np.ndarray],
        step: float | None = None,
        keep: bool = True,
    ) -> tuple[np.ndarray, Spikes]:
        """Go on from the first of the times, and return ω (times, n) and the spikes, or no spikes without `keep`.

        `inputs` maps times (K,) to u (K, k). `step` is the longest step, by default the neuron's. The rows that are
        left when the stage's meter is spent are NaN.
        """
        grid, points_of_rows = step_grid(times, step or self.circuit.neuron.step)
        row_of_point = np.full(len(grid), NOT_RECORDED)
        row_of_point[points_of_rows] = np.arange(len(times))
        row_after_step = row_of_point[1:]

        record = np.full((len(times), len(self.omega)), np.nan)
        record[0] = self.omega
        spikes = [Spikes(times=np.empty(0), neurons=np.empty(0, np.int64))]

        m = len(self.v)
        chunk_size = int(_NEURON_STEPS_PER_CHUNK / m)
        meter = current()
        for first in range(0, len(grid) - 1, chunk_size):
            if meter.spent:
                break
            end = first + chunk_size
            chunk_grid = grid[first : end + 1]
            stepper = self.stepper(chunk_grid, inputs(midpoints(chunk_grid)), row_after_step[first:end], record)
            stepper.advance_to(len(chunk_grid) - 1)
            if keep:
                spikes.append(stepper.collected_spikes())
            meter.add(counted_seconds(self.circuit, len(chunk_grid)))
        return record, Spikes.joined(spikes)

    def stepper(
        self,
        grid: np.ndarray,
        inputs: np.ndarray,
        rows: np.ndarray,
        record: np.ndarray,
        spikes_per_call: int = _SPIKES_PER_CALL,
    ) -> "SpikingStepper":
        """Return what takes the steps along the grid, in place on this trial. `SpikingSteps` has the shapes."""
        circuit = self.circuit
        weights = circuit.packed
        neuron = circuit.neuron
        capacity = spikes_per_call + len(self.v)  # every neuron may fire in the last step
        noise_seeds = step_seeds(self.noise_key, grid[1:]) if neuron.membrane_noise else np.empty(0, np.int64)
        run = SpikingSteps(
            A_transposed=weights.A_transposed,
            B_transposed=weights.B_transposed,
            B_in_transposed=weights.B_in_transposed,
            D=weights.D,
            c=weights.c,
            offset=self.offset,
            resting_offset=self.resting_offset,
            tau=float(circuit.tau),
            tau_m=float(neuron.tau_m),
            tau_ref=np.array([self.tau_ref], float),
            membrane_noise=float(neuron.membrane_noise),
            threshold=lowered_threshold(neuron, mean_step=np.ptp(grid) / len(rows)),
            noise_seeds=noise_seeds,
            times=grid,
            inputs=np.ascontiguousarray(inputs, float),
            rows=rows,
            omega=self.omega,
            v=self.v,
            wait=self.wait,
            progress=np.zeros(3, np.int64),
            record=record,
            spike_times=np.empty(capacity),
            spike_neurons=np.empty(capacity, np.int64),
            current=np.empty_like(self.v),
            drive=np.empty_like(self.omega),
        )
        return SpikingStepper(circuit, run)


def step_grid(times: np.ndarray, longest_step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of even steps between each two of the times, and the places of the times among them."""
    counts = np.ceil(np.diff(times) / longest_step - _SLACK).astype(int).clip(1)
    return subdivided(times, counts)


def counted_seconds(circuit: Circuit, steps: int) -> float:
    """Return the time at which that many steps of one trial are counted."""
    per_neuron = _SECONDS_PER_NEURON_STEP
    if circuit.neuron.membrane_noise:
        per_neuron += _SECONDS_PER_NOISE
    return per_neuron * len(circuit.theta) * steps


class SpikingStepper:
    """Takes one trial's steps, in the kernel or else in NumPy, and collects their spikes."""

    def __init__(self, circuit: Circuit, run: SpikingSteps) -> None:
        self._run = run
        self._spikes: list[Spikes] = []
        try:
            self._steps_until_full: Callable[[], None] = Kernel("spiking.steps", run)
        except NotCompiled:
            self._steps_until_full = partial(_steps_in_numpy, circuit, run)

    def advance_to(self, point: int) -> None:
        """Go on to that point of the grid."""
        progress = self._run.progress
        progress[STEPS_WANTED] = point
        self._steps_until_full()
        while progress[STEPS_DONE] < point:
            self._empty_the_buffer()
            self._steps_until_full()

    def _empty_the_buffer(self) -> None:
        run = self._run
        written = run.progress[SPIKES_WRITTEN]
        self._spikes.append(Spikes(times=run.spike_times[:written].copy(), neurons=run.spike_neurons[:written].copy()))
        run.progress[SPIKES_WRITTEN] = 0

    def collected_spikes(self) -> Spikes:
        """Return the spikes of all steps so far."""
        self._empty_the_buffer()
        return Spikes.joined(self._spikes)


def _steps_in_numpy(circuit: Circuit, run: SpikingSteps) -> None:
    """Take steps until those that are wanted are done, or until the spikes of the next one might not fit."""
    most_written = len(run.spike_times) - len(run.v)
    while run.progress[STEPS_DONE] < run.progress[STEPS_WANTED] and run.progress[SPIKES_WRITTEN] <= most_written:
        step = run.progress[STEPS_DONE]
        end = run.times[step + 1]
        fired, since_spike = _step_in_numpy(circuit, run, step)

        first_place = run.progress[SPIKES_WRITTEN]
        places = slice(first_place, first_place + len(fired))
        run.spike_times[places] = end - since_spike
        run.spike_neurons[places] = fired
        if run.rows[step] != NOT_RECORDED:
            run.record[run.rows[step]] = run.omega
        run.progress[SPIKES_WRITTEN] += len(fired)
        run.progress[STEPS_DONE] += 1


def _step_in_numpy(circuit: Circuit, run: SpikingSteps, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Take one step in place. Return the neurons that fire in it, and the time s from each spike to its end."""
    h = run.times[step + 1] - run.times[step]
    u = run.inputs[step]
    omega = run.omega
    v = run.v
    wait = run.wait
    J = circuit.B @ omega + circuit.B_in @ u + run.offset

    # Between spikes, ω relaxes towards τ (D u + c). Each v relaxes towards J, once its neuron's wait is over.
    resting_omega = run.tau * (circuit.D @ u + circuit.c)
    omega -= np.expm1(-h / run.tau) * (resting_omega - omega)
    if len(run.resting_offset):
        run.offset[:] -= np.expm1(-h / run.tau) * (run.resting_offset - run.offset)
    if run.membrane_noise:
        kicks = run.membrane_noise * np.sqrt(2 * h / run.tau_m) * nearly_normal(run.noise_seeds[step], len(v))
        v += kicks * (wait < h / 2)
    integrating_time = np.maximum(h - wait, 0)
    v -= (J - v) * np.expm1(-integrating_time / run.tau_m)
    np.maximum(wait - h, 0, out=wait)

    fired = np.flatnonzero(v > run.threshold)
    if run.membrane_noise:
        since_spike = np.full(len(fired), h / 2)
    else:
        gap_ratio = (J[fired] - 1) / (J[fired] - v[fired])
        since_spike = np.fmin(run.tau_m * np.log(gap_ratio), h)
    v[fired] = 0
    wait[fired] = run.tau_ref - since_spike
    omega += circuit.A[:, fired] @ np.exp(-since_spike / run.tau)
    return fired, since_spike

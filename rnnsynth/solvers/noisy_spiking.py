"""Spiking trials whose states also feel the system's noise:  dω = (-ω/τ + A ρ + D u + c) dt + G dW.

The two parts take turns (Strang splitting). In each step of the noise's grid, the neurons run for half of it, the
states get the whole kick G(t + h/2, ω) ΔW, and the neurons run for the other half. G is thus taken before the kick, as
Itô's integral asks. A state that has passed a boundary is moved back, after each of the three parts.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rnnsynth.compiled.arguments import NOT_RECORDED
from rnnsynth.meter import current
from rnnsynth.progress import Progress
from rnnsynth.solvers.flow import Spikes
from rnnsynth.solvers.grids import midpoints, subdivided
from rnnsynth.solvers.spiking import SpikingState, SpikingStepper, counted_seconds, step_grid
from rnnsynth.solvers.stochastic import StochasticFlow, Wiener, boundaries_of_all_states, confined, kicked

_STEPS_PER_CHUNK = 200  # of the noise. Between two chunks, Python sees Ctrl-C and the meter
_SPIKES_PER_CALL = 1000  # few, since every trial has a buffer for them at the same time


class _NoisySpikingTrials:
    """Trials that take their steps side by side. Each one's ω is a row of `omega` (trials, n)."""

    def __init__(self, sde: StochasticFlow, trials: Sequence[SpikingState], trials_with_spikes: int) -> None:
        self.trials = trials
        self.omega = np.array([trial.omega for trial in trials])
        for trial, row in zip(trials, self.omega):
            trial.omega = row

        # The neurons' currents follow from ω, so the kicks need not reach any hidden units.
        self.sde = replace(sde, B=sde.B[:0])
        self.boundaries = boundaries_of_all_states(sde)
        self.spikes: list[list[Spikes]] = [[] for _ in trials[:trials_with_spikes]]

    def _steppers(self, fine_grid: np.ndarray) -> list[SpikingStepper]:
        inputs = self.sde.drive(midpoints(fine_grid))
        no_rows = np.full(len(inputs), NOT_RECORDED)
        no_record = np.empty((0, self.omega.shape[1]))
        return [trial.stepper(fine_grid, inputs, no_rows, no_record, _SPIKES_PER_CALL) for trial in self.trials]

    def take_steps(self, grid: np.ndarray, increments: np.ndarray) -> np.ndarray:
        """Take the steps along the grid (K + 1,) with those ΔW (K, trials, sources). Return ω (K, trials, n)."""
        half_steps, _ = subdivided(grid, np.full(len(grid) - 1, 2))
        fine_grid, points = step_grid(half_steps, self.trials[0].circuit.neuron.step)
        steppers = self._steppers(fine_grid)

        omega = self.omega
        after_steps = np.empty((len(increments), *omega.shape))
        for k, increment in enumerate(increments):
            before = omega.copy()
            for stepper in steppers:
                stepper.advance_to(points[2 * k + 1])
            inside = confined(omega, before, self.boundaries, self.sde.B)
            after_kick = kicked(self.sde, inside, half_steps[2 * k + 1], grid[k + 1] - grid[k], increment)
            middle = confined(after_kick, inside, self.boundaries, self.sde.B)
            omega[:] = middle
            for stepper in steppers:
                stepper.advance_to(points[2 * k + 2])
            omega[:] = confined(omega, middle, self.boundaries, self.sde.B)
            after_steps[k] = omega

        for parts, stepper in zip(self.spikes, steppers):
            parts.append(stepper.collected_spikes())
        current().add(len(steppers) * counted_seconds(self.trials[0].circuit, len(fine_grid)))
        return after_steps


def run_with_noise(
    sde: StochasticFlow,
    trials: Sequence[SpikingState],
    grid: np.ndarray,
    times: np.ndarray,
    wiener: Wiener,
    trials_with_spikes: int,
) -> tuple[np.ndarray, list[Spikes]]:
    """Go on along the grid, which begins and ends with the times and holds them all.

    Return ω (trials, times, n), and the spikes of the first few trials. Rows that the meter leaves no time for are NaN.
    """
    batch = _NoisySpikingTrials(sde, trials, trials_with_spikes)
    record = np.full((len(trials), len(times), batch.omega.shape[1]), np.nan)
    record[:, 0] = batch.omega

    progress = Progress("simulating spikes")
    for first in range(0, len(grid) - 1, _STEPS_PER_CHUNK):
        if first and current().spent:
            break
        chunk_grid = grid[first : first + _STEPS_PER_CHUNK + 1]
        with np.errstate(all="ignore"):
            after_steps = batch.take_steps(chunk_grid, wiener(np.diff(chunk_grid)))

        ends = chunk_grid[1:]
        is_recorded = np.isin(ends, times)
        record[:, np.searchsorted(times, ends[is_recorded])] = after_steps[is_recorded].transpose(1, 0, 2)
        progress.update((ends[-1] - times[0]) / (times[-1] - times[0]))
    return record, [Spikes.joined(parts) for parts in batch.spikes]

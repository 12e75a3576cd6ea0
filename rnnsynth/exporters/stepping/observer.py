"""The gain K with which measurements y correct the state of a network from a recording:

    x  <-  x + K (y - x[:p])

A gain for frequent measurements would overshoot after a gap, so there is one for each of several gaps. Each is the
steady gain of the Kalman filter for the network's mean Jacobian, and the candidates differ in their ratios of
disturbances to measurement noise.

A gain that suits the mean may fail elsewhere, so the choice is made on the network itself. A copy of it with random
kicks and offsets in its inputs stands for the plant. The observer joins in without knowing that copy's hidden states.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, solve_discrete_are

from rnnsynth.exporters.stepping.plan import Plan, own_error
from rnnsynth.exporters.stepping.trials import HeldTrials, is_near_region
from rnnsynth.systems.regions import random_stream

GAPS = (1, 2, 4, 8, 16, 32, 64, 128)  # steps between measurements. Any other gap takes the next gain up, or the last
_TRIED_GAPS = (1, 3)  # under which the candidates are judged

# Factors on the disturbances' variance: on that of all states, and further on that of the hidden ones.
_RATIOS = (0.01, 0.1, 1.0, 10.0)
_HIDDEN_RATIOS = (1.0, 30.0)
_KICK = 0.03  # of a state's usual change in one step: its random kick in each
_INPUT_OFFSET = 0.05  # of an input's range: the standard deviation of an offset that the observer does not know
_LEAST_NOISE = 1e-3  # of a measured state's range. The noise is otherwise half the network's own error
_MOST_STEPS = 300  # of each trial
_JACOBIANS = 50  # points over which the mean is taken
_LOST = 10.0  # standard deviations. An estimate that is further off counts as this
_TINY = 1e-12


class Observer(NamedTuple):
    gains: np.ndarray  # (len(GAPS), N, p)
    sentence: str


@dataclass(frozen=True)
class _Plant:
    """Disturbed runs of the network, from the first step that the observer sees."""

    states: np.ndarray  # (K, T, N)
    measurements: np.ndarray  # (K, T, p)
    inputs: np.ndarray  # (K, T, k)
    counts: np.ndarray  # (K, T) bool: whether the run is still within the region
    disturbances: np.ndarray  # (N, N): the mean outer product of what the network fails to foresee in one step
    noise: np.ndarray  # (p,): the standard deviation of each measurement

    @property
    def spread(self) -> np.ndarray:
        """The standard deviation (N,) of each state."""
        return self.states[self.counts].std(axis=0) + _TINY


def _paths(
    plan: Plan, trials: HeldTrials, kicks: np.ndarray, offsets: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the states (K, T, N) before each step, with random kicks of those sizes (N,) and input offsets (T, k)."""
    x = plan.model.first_states(trials.starts, trials.inputs[:, 0])
    rows = []
    for inputs in trials.inputs.transpose(1, 0, 2)[:_MOST_STEPS]:
        rows.append(x)
        x = plan.model.stepped(x, inputs + offsets, plan.step, plan.substeps) + kicks * rng.standard_normal(x.shape)
    return np.array(rows)


def _plant(plan: Plan, purpose: str) -> _Plant:
    rng = random_stream(0, purpose)
    trials = plan.trials(purpose)
    p = len(plan.network.recording.states)
    counts = trials.counts.T[:_MOST_STEPS]
    inputs = trials.inputs.transpose(1, 0, 2)[:_MOST_STEPS]

    undisturbed = _paths(plan, trials, np.zeros(plan.model.size), 0 * inputs[0], rng)
    changes = np.diff(undisturbed, axis=0)[counts[:-1]]
    kicks = _KICK * np.sqrt(np.mean(changes**2, axis=0))
    offsets = _INPUT_OFFSET * np.ptp(inputs, axis=(0, 1)) * rng.standard_normal(inputs[0].shape)
    states = _paths(plan, trials, kicks, offsets, rng)
    counts = counts & np.logical_and.accumulate(is_near_region(plan.network, states), axis=0)

    has_next = counts[1:]
    foreseen = plan.model.stepped(states[:-1][has_next], inputs[:-1][has_next], plan.step, plan.substeps)
    surprises = states[1:][has_next] - foreseen
    disturbances = surprises.T @ surprises / max(len(surprises), 1)

    noise = max(own_error(plan.network) / 2, _LEAST_NOISE) * trials.scale[:p]
    measurements = states[..., :p] + noise * rng.standard_normal(states[..., :p].shape)

    # The observer joins once the hidden states have left their start, which it would know.
    seen = slice(int(counts.sum(axis=0).max()) // 5, None)
    return _Plant(states[seen], measurements[seen], inputs[seen], counts[seen], disturbances, noise)


def _steady_gains(transition: np.ndarray, Q: np.ndarray, R: np.ndarray) -> np.ndarray:
    """Return the steady gains (len(GAPS), N, p), for the transition matrix and the disturbances Q of one step.

    Where the Riccati equation has no solution, as after a long gap in an unstable plant, the gain only overwrites.
    """
    C = np.eye(len(R), len(Q))
    gains = np.tile(C.T, (len(GAPS), 1, 1))
    for gain in gains:
        with suppress(np.linalg.LinAlgError, ValueError):
            P = solve_discrete_are(transition.T, C.T, Q, R)
            gain[:] = np.linalg.solve(C @ P @ C.T + R, C @ P).T

        # The next gap is twice as long.
        Q = transition @ Q @ transition.T + Q
        Q = (Q + Q.T) / 2
        transition = transition @ transition
    return gains


def _kalman_gains(plan: Plan, plant: _Plant) -> list[np.ndarray]:
    """Return the gains (len(GAPS), N, p) for each pair of ratios."""
    points = plant.states[plant.counts]
    stride = 1 + len(points) // _JACOBIANS
    jacobian = plan.model.jacobians(points[::stride], plant.inputs[plant.counts][::stride]).mean(axis=0)

    # Each state is measured in its standard deviation.
    spread = plant.spread
    p = len(plant.noise)
    transition = expm(plan.step * jacobian * spread / spread[:, None])
    Q = plant.disturbances / np.outer(spread, spread) + _TINY * np.eye(len(spread))
    R = np.diag((plant.noise / spread[:p]) ** 2)

    gains = []
    for ratio, hidden_ratio in product(_RATIOS, _HIDDEN_RATIOS):
        roots = np.sqrt(np.where(np.arange(len(spread)) < p, ratio, ratio * hidden_ratio))
        scaled = _steady_gains(transition, np.outer(roots, roots) * Q, R)
        gains.append(spread[:, None] * scaled / spread[:p])
    return gains


def _estimation_error(plan: Plan, plant: _Plant, gains: np.ndarray, gap: int = 1) -> float:
    """Return the RMS error of all states in their standard deviations, with a measurement after every `gap` steps."""
    model = plan.model
    p = len(plant.noise)
    first_outputs = np.hstack([plant.measurements[0], plant.states[0, :, p : model.output_count]])
    x = model.first_states(first_outputs, plant.inputs[0])

    gain = gains[np.searchsorted(GAPS, gap)]
    estimates = []
    for number, (measured, inputs) in enumerate(zip(plant.measurements, plant.inputs)):
        if number % gap == 0:
            x = x + (measured - x[:, :p]) @ gain.T
        estimates.append(x)
        x = model.stepped(x, inputs, plan.step, plan.substeps)
    errors = np.nan_to_num((np.array(estimates) - plant.states)[plant.counts] / plant.spread, nan=_LOST)
    return float(np.sqrt(np.mean(errors.clip(-_LOST, _LOST) ** 2)))


def chosen_observer(plan: Plan) -> Observer:
    """Return the best gain, with a sentence on how well it does in trials that it was not chosen on."""
    p = len(plan.network.recording.states)
    overwriting = np.tile(np.eye(plan.model.size, p), (len(GAPS), 1, 1))  # which corrects no hidden state
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        plant = _plant(plan, "observer's choice")
        candidates = [*_kalman_gains(plan, plant), overwriting]
        scores = [sum(_estimation_error(plan, plant, gains, gap) for gap in _TRIED_GAPS) for gains in candidates]
        gains = candidates[int(np.argmin(scores))]

        fresh = _plant(plan, "observer's check")
        corrected = _estimation_error(plan, fresh, gains)
        uncorrected = _estimation_error(plan, fresh, 0 * gains)
    sentence = (
        f"On a disturbed copy of the network, correcting keeps the states' RMS error at {corrected:.2g} of their "
        f"standard deviations, against {uncorrected:.2g} without it."
    )
    return Observer(gains=gains, sentence=sentence)

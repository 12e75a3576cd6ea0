"""Itô equations dy = f dt + G dW, on many trials at once, by Heun's method for f and Euler's for G:

    z = y + f(t, y) h + G(t + h/2, y) ΔW
    y <- y + (f(t, y) + f(t + h, z)) h/2 + G(t + h/2, y) ΔW

For constant G its weak order is 2 and its strong order 1. Otherwise they are 1 and 1/2 (Kloeden & Platen 1992).
Both z and y are then moved back to any boundary that they have passed. All trials share one grid of steps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rnnsynth.compiled.arguments import NoisyTrials, Tape
from rnnsynth.compiled.loader import NotCompiled, activation_kernel
from rnnsynth.meter import current
from rnnsynth.progress import Progress
from rnnsynth.solvers import tapes
from rnnsynth.solvers.events import across_events
from rnnsynth.solvers.flow import LEFT_THE_FIELD, First, Flow, Solution
from rnnsynth.systems.boundaries import Boundaries
from rnnsynth.systems.noise import NoiseTerm, noise_sizes, source_count
from rnnsynth.systems.signals import Drive

_BLOCK, _BLOCK_VALUES = (
    (16, 256),
    100_000,
)  # trials side by side, for vector instructions; and their units, for the cache
_SECONDS_PER_UNIT_STEP = 1e-8  # on a typical processor
_WORK = 2_000_000  # units times steps in one call of the kernel, between which Python sees Ctrl-C

# The lengths (K,) of the next steps -> the increments ΔW, (K, trials, sources).
Wiener = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class CompiledDrift:
    """f in the form that `NoisyTrials` describes."""

    tape: Tape
    A: np.ndarray
    B_in: np.ndarray
    bias: np.ndarray
    leak: float = 0.0
    activation: str | None = "tanh"


@dataclass(frozen=True)
class StochasticFlow:
    """y holds n states and then m units, which the noise reaches through B. The noise depends on the first few states,
    as many as `boundaries` has."""

    flow: Flow  # f
    drive: Drive
    noise: Sequence[NoiseTerm]
    boundaries: Boundaries
    B: np.ndarray  # (m, n)
    compiled: CompiledDrift | None

    def sizes(self, times: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(N, terms)."""
        return noise_sizes(self.noise, self.drive.points(times, y[:, : self.boundaries.size]), times)

    def wiener(self, trials: int, rng: np.random.Generator) -> Wiener:
        def increments(steps: np.ndarray) -> np.ndarray:
            draws = rng.standard_normal((len(steps), trials * source_count(self.noise)))
            draws *= np.sqrt(steps)[:, None]
            return draws.reshape(len(steps), trials, -1)

        return increments


def replayed(increments: np.ndarray) -> Wiener:
    """The same random numbers (steps, trials, sources), for another solver."""
    used = 0

    def following(steps: np.ndarray) -> np.ndarray:
        nonlocal used
        used += len(steps)
        return increments[used - len(steps) : used]

    return following


def bridged(grid: np.ndarray, increments: np.ndarray, finer: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The increments (steps, trials, sources) of the same Wiener paths on a finer grid, by Brownian bridges.

    Free increments are drawn for the short steps. What they lack of each long one is then shared out by their lengths.
    """
    if len(finer) == len(grid):
        return increments
    lengths = np.diff(finer)[:, None, None]
    free = np.sqrt(lengths) * rng.standard_normal((len(lengths), *increments.shape[1:]))
    lacking = increments - np.add.reduceat(free, np.searchsorted(finer, grid[:-1]))
    long_step = np.searchsorted(grid, finer[:-1], "right") - 1
    return free + lacking[long_step] * lengths / np.diff(grid)[long_step, None, None]


def _padded_limits(sde: StochasticFlow) -> tuple[np.ndarray, np.ndarray]:
    """With the latent states, which have none."""
    n, known = sde.B.shape[1], sde.boundaries
    limits, absorbing = np.tile([[-np.inf], [np.inf]], n), np.zeros((2, n), dtype=np.int64)
    limits[:, : known.size], absorbing[:, : known.size] = known.limits, known.absorbing
    return limits, absorbing


def _steps_in_numpy(
    sde: StochasticFlow, y: np.ndarray, record: np.ndarray, times: np.ndarray, wiener: np.ndarray, rows: np.ndarray
) -> None:
    (limits, absorbing), ones, n = _padded_limits(sde), np.ones(len(y)), sde.B.shape[1]
    lift, states = np.hstack([np.eye(n), sde.B.T]), np.eye(n)[[term.state for term in sde.noise]]

    def confined(new: np.ndarray) -> np.ndarray:
        stays = ((y[:, None, :n] == limits) & (absorbing > 0)).any(axis=1)
        target = np.where(stays, y[:, :n], new[:, :n].clip(*limits))
        return np.hstack([target, new[:, n:] + (target - new[:, :n]) @ sde.B.T])

    for (begin, middle, end), increments, row in zip(times, wiener, rows):
        h, slope = end - begin, sde.flow.rate(begin * ones, y)
        increments = np.column_stack([increments, h * ones])[:, [term.source for term in sde.noise]]
        kicked = y + (sde.sizes(middle * ones, y) * increments) @ states @ lift
        y[:] = confined(kicked + h / 2 * (slope + sde.flow.rate(end * ones, confined(kicked + h * slope))))
        if row >= 0:
            record[:, row] = y[:, : record.shape[2]]


def _compiled_steps(sde: StochasticFlow, y: np.ndarray, record: np.ndarray) -> Callable[..., None]:
    """It raises NotCompiled when it is first called, if there is no kernel."""
    drift, n, k = sde.compiled, sde.B.shape[1], len(sde.drive.signals)
    assert drift
    noise = tapes.noise_tape(sde.noise, [*range(sde.boundaries.size), *range(n, n + k)], n + k)
    entries = np.array([(term.state, term.source) for term in sde.noise], dtype=np.int64)
    block = -(-len(y) // -(-len(y) // int(np.clip(_BLOCK_VALUES // y.shape[1], *_BLOCK))))
    block += -block % 16 * (block > 4)  # whole turns of the vectorised loops
    registers = np.zeros((2, max(len(drift.tape.registers), len(noise.registers)), block))
    for own, tape in zip(registers, (drift.tape, noise)):
        own[: len(tape.registers)] = tape.registers[:, None]
    scratch = np.zeros((3, y.shape[1], block)), np.zeros((3, n, block)), np.zeros(block), registers
    A, B, B_in, bias = (np.ascontiguousarray(each, float) for each in (drift.A, sde.B, drift.B_in, drift.bias))

    def steps(times: np.ndarray, wiener: np.ndarray, rows: np.ndarray) -> None:
        inputs = sde.drive(times.ravel()).reshape(len(times), 3, k)
        given = entries, times, inputs, np.ascontiguousarray(wiener), *_padded_limits(sde), rows, y, record
        run = NoisyTrials(A, B, B_in, bias, float(drift.leak), drift.tape, noise, *given, *scratch)
        activation_kernel("stochastic.steps", drift.activation, run)()

    return steps


def _advance(
    sde: StochasticFlow, starts: np.ndarray, grid: np.ndarray, times: np.ndarray, wiener: Wiener, kept: int
) -> Solution:
    y = np.array(starts, dtype=float, order="C")
    progress = Progress("integrating")
    meter = current()
    record, rows = np.full((len(y), len(times), kept), np.nan), np.full(len(grid), -1, dtype=np.int64)
    record[:, 0], rows[np.searchsorted(grid, times)] = y[:, :kept], np.arange(len(times))
    # The end is the float before the next beginning, so that a step never sees the other side of a switch.
    nodes = np.column_stack([grid[:-1], (grid[:-1] + grid[1:]) / 2, np.nextafter(grid[1:], -np.inf)])
    in_numpy, limit = partial(_steps_in_numpy, sde, y, record), sde.flow.limits(y)
    steps, count = (
        _compiled_steps(sde, y, record) if sde.compiled else in_numpy,
        max(_WORK // (len(y) * (y.shape[1] + len(sde.noise))), 16),
    )
    failures: list[str | None] = [None] * len(y)
    for first in range(0, len(nodes), count):
        part = slice(first, first + count)
        arguments, end = (
            (nodes[part], wiener(np.diff(grid[first : first + count + 1])), rows[1:][part]),
            nodes[part][-1, 2],
        )
        with np.errstate(all="ignore"):
            try:
                steps(*arguments)
            except NotCompiled:
                (steps := in_numpy)(*arguments)
        for trial in np.flatnonzero(~(np.abs(y) < limit).all(axis=1)):
            failures[trial], y[trial] = failures[trial] or f"{LEFT_THE_FIELD} by t = {end:.6g}", np.nan
        meter.add(_SECONDS_PER_UNIT_STEP * len(nodes[part]) * len(y) * (y.shape[1] + len(sde.noise)))
        if first + count < len(nodes) and meter.spent:
            failures = [each or f"{meter.complaint} at t = {end:.6g}" for each in failures]
            break
        progress.update((end - times[0]) / (times[-1] - times[0]))
    return Solution(record, failures, stiff=False, ends=y)


def solve(
    sde: StochasticFlow, starts: np.ndarray, grid: np.ndarray, times: np.ndarray, wiener: Wiener, kept: int
) -> Solution:
    """Step along the grid, and record the first `kept` entries of y at those of its points that are the `times`. The
    grid must hold the flow's stops, and so its events."""

    def advance(y: np.ndarray, rows: np.ndarray) -> Solution:
        first, last = np.searchsorted(grid, [rows[0], rows[-1]])
        return _advance(sde, y, grid[first : last + 1], rows, wiener, kept)

    return across_events(advance, sde.flow.jumps, starts, times, First(kept))

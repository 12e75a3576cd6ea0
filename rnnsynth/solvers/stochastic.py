"""Itô equations dy = f dt + G dW, on many trials at once, by Heun's method for f and Euler's for G:

    z = y + f(t, y) h + G(t + h/2, y) ΔW
    y <- y + (f(t, y) + f(t + h, z)) h/2 + G(t + h/2, y) ΔW

Away from boundaries, its weak order is 2 and its strong order 1 if G is constant. Otherwise they are 1 and 1/2
(Kloeden & Platen 1992). Where a state was rewritten, as a logarithm or on a circle, Itô's formula adds a drift to it.
That correction is kept among the terms of G, with h in the place of ΔW.

Both z and y are then moved back to any boundary that they have passed. All trials share one grid of steps, which
`noisy_steps.py` chooses.

`_steps_in_numpy` is the plainest statement of the method. `compiled/kernels/stochastic.py` takes the same steps faster.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rnnsynth.compiled.arguments import NOT_RECORDED, NoisyTrials, Tape, rounded_up
from rnnsynth.compiled.loader import NotCompiled, activation_kernel
from rnnsynth.meter import current
from rnnsynth.progress import Progress
from rnnsynth.solvers import tapes
from rnnsynth.solvers.events import across_events
from rnnsynth.solvers.failures import FailureLog, OrbitFailure, out_of_time
from rnnsynth.solvers.flow import LEFT_THE_FIELD, FailureCause, First, Flow, Solution
from rnnsynth.solvers.grids import midpoints
from rnnsynth.systems.boundaries import Boundaries
from rnnsynth.systems.noise import NoiseTerm, noise_sizes, source_count
from rnnsynth.systems.signals import Drive

# Steps are taken in chunks, between which Python sees Ctrl-C and the meter. A value is a unit or a term of the noise,
# in one trial.
_VALUE_STEPS_PER_CHUNK = 2_000_000
_FEWEST_STEPS_PER_CHUNK = 16
_SECONDS_PER_VALUE_STEP = 1e-8  # on a typical processor

# The kernel takes the trials in blocks.
_UNITS_PER_BLOCK = 100_000  # of all its trials, so that a block stays in the processor's cache
_TRIALS_PER_TURN = 16  # of a vectorised loop
_MOST_TRIALS_PER_BLOCK = 256
_FEW_TRIALS = 4  # a block of no more is not filled up to a whole turn, since most of that work would be wasted

# A source of Wiener increments. It maps the lengths (K,) of the next steps to their ΔW, (K, trials, sources).
Wiener = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class CompiledDrift:
    """The drift f in the form that the kernel takes. With output = A σ(η + B_in u) + tape(ω, u, t), it is

        ω' = output - leak ω        η' = B output + bias - leak η

    u holds the k inputs. For a system the tape is the whole field, and there are no hidden units η.
    """

    tape: Tape
    A: np.ndarray  # (n, m)
    B_in: np.ndarray  # (m, k)
    bias: np.ndarray  # (m,)
    leak: float = 0.0
    activation: str | None = "tanh"  # the name of σ's kernel, or None if it has none. Any will do if m = 0


@dataclass(frozen=True)
class StochasticFlow:
    """An Itô equation for y = (ω, η), which holds n states and then m hidden units, or d = n + m entries.

    The noise reaches η through B. It depends only on the first few states, as many as `boundaries` has. Any states
    after those are latent.
    """

    flow: Flow  # f
    drive: Drive  # the inputs u
    noise: Sequence[NoiseTerm]  # the nonzero entries of G, and any of Itô's corrections
    boundaries: Boundaries
    B: np.ndarray  # (m, n)
    compiled: CompiledDrift | None  # without it, the steps are taken in NumPy
    # (rows, columns): the last `rows` of the n states are kicked by these mixtures of the kicks of the first `columns`.
    spread: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    def sizes(self, times: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the value (N, terms) of each term of the noise, at the times (N,) and the states y (N, d)."""
        points = self.drive.points(times, y[:, : self.boundaries.size])
        return noise_sizes(self.noise, points, times)

    @cached_property
    def terms_to_entries(self) -> np.ndarray:
        """The matrix (terms, d) by which a kick of each term of the noise moves y."""
        n = self.B.shape[1]
        terms_to_states = np.eye(n)[[term.state for term in self.noise]]
        spread_rows, spread_columns = self.spread.shape
        terms_to_states[:, n - spread_rows :] += terms_to_states[:, :spread_columns] @ self.spread.T
        return terms_to_states @ np.hstack([np.eye(n), self.B.T])

    def wiener(self, trials: int, rng: np.random.Generator) -> Wiener:
        """Return a source of fresh increments for that many trials."""

        def increments(lengths: np.ndarray) -> np.ndarray:
            draws = rng.standard_normal((len(lengths), trials * source_count(self.noise)))
            draws *= np.sqrt(lengths)[:, None]
            return draws.reshape(len(lengths), trials, -1)

        return increments


def replayed(increments: np.ndarray) -> Wiener:
    """Return a source that hands out these increments (steps, trials, sources), so that two runs can share them."""
    used = 0

    def next_increments(lengths: np.ndarray) -> np.ndarray:
        nonlocal used
        first = used
        used += len(lengths)
        return increments[first:used]

    return next_increments


def bridged(grid: np.ndarray, increments: np.ndarray, finer: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the increments (steps, trials, sources) of the same Wiener paths on a finer grid, by Brownian bridges.

    The finer grid must hold every point of `grid`.
    Free increments ξ_i are drawn for the short steps h_i within a long step H. What their sum lacks of the long
    step's ΔW is then shared out by their lengths:

        ΔW_i = ξ_i + (ΔW - Σ ξ) h_i / H
    """
    if len(finer) == len(grid):
        return increments
    short_lengths = np.diff(finer)[:, None, None]
    free = np.sqrt(short_lengths) * rng.standard_normal((len(short_lengths), *increments.shape[1:]))

    first_short_steps = np.searchsorted(finer, grid[:-1])
    lacking = increments - np.add.reduceat(free, first_short_steps)

    long_step = np.searchsorted(grid, finer[:-1], "right") - 1  # of each short one
    long_lengths = np.diff(grid)[long_step, None, None]
    return free + lacking[long_step] * short_lengths / long_lengths


def solve(
    sde: StochasticFlow, starts: np.ndarray, grid: np.ndarray, times: np.ndarray, wiener: Wiener, kept: int
) -> Solution:
    """Follow a trial from each of the starts (trials, d), and record the first `kept` entries of y at the times.

    The steps are those of the grid, which must hold the times and the flow's stops, and so its events.
    """

    def advance(y: np.ndarray, stretch_times: np.ndarray) -> Solution:
        first, last = np.searchsorted(grid, [stretch_times[0], stretch_times[-1]])
        return _solve_between_events(sde, y, grid[first : last + 1], stretch_times, wiener, kept)

    return across_events(advance, sde.flow.jumps, starts, times, First(kept))


class _StepChunk(NamedTuple):
    """K consecutive steps."""

    times: np.ndarray  # (K, 3): each step's beginning, middle and end
    increments: np.ndarray  # (K, trials, sources): ΔW
    rows: np.ndarray  # (K,): the row of the record after each step, or NOT_RECORDED


def _solve_between_events(
    sde: StochasticFlow, starts: np.ndarray, grid: np.ndarray, times: np.ndarray, wiener: Wiener, kept: int
) -> Solution:
    """Do what `solve` does, on a grid that begins and ends with the times and has no event inside."""
    y = np.array(starts, dtype=float, order="C")
    trials, d = y.shape
    limit = sde.flow.limits(y)
    record = np.full((trials, len(times), kept), np.nan)
    record[:, 0] = y[:, :kept]
    failures = FailureLog(trials)

    # A step ends at the float before the next one's beginning, so that it never sees the other side of a switch.
    step_times = np.column_stack([grid[:-1], midpoints(grid), np.nextafter(grid[1:], -np.inf)])
    row_of_point = np.full(len(grid), NOT_RECORDED, dtype=np.int64)
    row_of_point[np.searchsorted(grid, times)] = np.arange(len(times))
    row_after_step = row_of_point[1:]

    take_steps = _HeunStepper(sde, y, record)
    values_per_trial = d + len(sde.noise)
    chunk_size = max(_VALUE_STEPS_PER_CHUNK // (trials * values_per_trial), _FEWEST_STEPS_PER_CHUNK)
    progress = Progress("integrating")
    meter = current()
    for first in range(0, len(step_times), chunk_size):
        end = first + chunk_size
        increments = wiener(np.diff(grid[first : end + 1]))
        chunk = _StepChunk(step_times[first:end], increments, row_after_step[first:end])
        with np.errstate(all="ignore"):
            take_steps(chunk)
        t = chunk.times[-1, -1]

        is_within_limits = (np.abs(y) < limit).all(axis=1)
        for trial in np.flatnonzero(~is_within_limits).tolist():
            failures.note(trial, OrbitFailure(f"{LEFT_THE_FIELD} by t = {t:.6g}", FailureCause.LEFT_THE_FIELD))
            y[trial] = np.nan

        meter.add(_SECONDS_PER_VALUE_STEP * len(chunk.times) * trials * values_per_trial)
        if end < len(step_times) and meter.spent:
            for trial in range(trials):
                failures.note(trial, out_of_time(meter, t))
            break
        progress.update((t - times[0]) / (times[-1] - times[0]))
    return Solution(record, failures.messages, stiff=False, ends=y, causes=failures.causes)


class _HeunStepper:
    """Takes chunks of steps, which carry y (trials, d) forward in place and fill the record (trials, rows, kept).

    It uses the kernel, unless the drift has no compiled form or the kernel turns out not to load.
    """

    def __init__(self, sde: StochasticFlow, y: np.ndarray, record: np.ndarray) -> None:
        self._in_numpy = partial(_steps_in_numpy, sde, y, record)
        self._compiled = _compiled_steps(sde, sde.compiled, y, record) if sde.compiled else None

    def __call__(self, chunk: _StepChunk) -> None:
        if self._compiled:
            try:
                self._compiled(chunk)
                return
            except NotCompiled:
                self._compiled = None
        self._in_numpy(chunk)


def _steps_in_numpy(sde: StochasticFlow, y: np.ndarray, record: np.ndarray, chunk: _StepChunk) -> None:
    """Take the chunk's steps by the equations at the head of this module, in place on y and the record."""
    boundaries = boundaries_of_all_states(sde)
    every_trial = np.ones(len(y))

    for (begin, middle, end), increments, row in zip(chunk.times, chunk.increments, chunk.rows):
        h = end - begin
        first_rate = sde.flow.rate(begin * every_trial, y)
        after_kick = kicked(sde, y, middle, h, increments)
        z = confined(after_kick + h * first_rate, y, boundaries, sde.B)
        second_rate = sde.flow.rate(end * every_trial, z)
        y[:] = confined(after_kick + h / 2 * (first_rate + second_rate), y, boundaries, sde.B)
        if row != NOT_RECORDED:
            record[:, row] = y[:, : record.shape[2]]


def kicked(sde: StochasticFlow, y: np.ndarray, t: float, h: float, increments: np.ndarray) -> np.ndarray:
    """Return y + G(t, y) ΔW (trials, d), for a step of length h with the increments ΔW (trials, sources)."""
    every_trial = np.ones(len(y))

    # The source of Itô's correction is -1, which picks the last column, h.
    sources = [term.source for term in sde.noise]
    term_increments = np.column_stack([increments, h * every_trial])[:, sources]
    term_kicks = sde.sizes(t * every_trial, y) * term_increments
    return y + term_kicks @ sde.terms_to_entries


def confined(y: np.ndarray, before: np.ndarray, boundaries: Boundaries, B: np.ndarray) -> np.ndarray:
    """Return y (trials, d) with each state moved back to a limit that it has passed, or that had absorbed it `before`.

    The hidden units move with the states, by B times as much.
    """
    n = boundaries.size
    states = y[:, :n]
    was_on_limit = before[:, None, :n] == boundaries.limits  # (trials, 2, n)
    is_absorbed = (was_on_limit & boundaries.absorbing).any(axis=1)
    confined_states = np.where(is_absorbed, before[:, :n], states.clip(*boundaries.limits))
    hidden_units = y[:, n:] + (confined_states - states) @ B.T
    return np.hstack([confined_states, hidden_units])


def boundaries_of_all_states(sde: StochasticFlow) -> Boundaries:
    """Return the boundaries of all n states. The latent ones have none."""
    n = sde.B.shape[1]
    known = sde.boundaries
    limits = np.tile([[-np.inf], [np.inf]], n)
    limits[:, : known.size] = known.limits
    absorbing = np.zeros((2, n), dtype=bool)
    absorbing[:, : known.size] = known.absorbing
    return Boundaries(limits, absorbing)


def _compiled_steps(
    sde: StochasticFlow, drift: CompiledDrift, y: np.ndarray, record: np.ndarray
) -> Callable[[_StepChunk], None]:
    """Return the function that takes a chunk of steps in the kernel. That raises NotCompiled if there is no kernel."""
    trials, d = y.shape
    n = sde.B.shape[1]
    k = len(sde.drive.signals)
    boundaries = boundaries_of_all_states(sde)

    # The tapes' variables are the n states and the k inputs. The noise knows nothing of the latent states between.
    known_variables = [*range(sde.boundaries.size), *range(n, n + k)]
    noise_tape = tapes.noise_tape(sde.noise, known_variables, n + k)

    block = _block_size(trials, d)
    with_fixed_parts = partial(
        NoisyTrials,
        A=np.ascontiguousarray(drift.A, float),
        B=np.ascontiguousarray(sde.B, float),
        B_in=np.ascontiguousarray(drift.B_in, float),
        bias=np.ascontiguousarray(drift.bias, float),
        leak=float(drift.leak),
        drift=drift.tape,
        noise=noise_tape,
        entries=np.array([(term.state, term.source) for term in sde.noise], dtype=np.int64),
        spread=np.ascontiguousarray(sde.spread, float),
        limits=boundaries.limits,
        absorbing=boundaries.absorbing.astype(np.int64),
        y=y,
        record=record,
        # Scratch space for one block of trials, whose rows the kernel names.
        units=np.zeros((3, d, block)),
        state_work=np.zeros((3, n, block)),
        activations=np.zeros(block),
        registers=_block_registers([drift.tape, noise_tape], block),
    )

    def take_steps(chunk: _StepChunk) -> None:
        inputs = sde.drive(chunk.times.ravel()).reshape(*chunk.times.shape, k)
        increments = np.ascontiguousarray(chunk.increments)
        run = with_fixed_parts(times=chunk.times, inputs=inputs, wiener=increments, rows=chunk.rows)
        kernel = activation_kernel("stochastic.steps", drift.activation, run)
        kernel()

    return take_steps


def _block_size(trials: int, d: int) -> int:
    """Return how many trials of d entries the kernel takes side by side. The blocks are made about equally full."""
    largest = int(np.clip(_UNITS_PER_BLOCK // d, _TRIALS_PER_TURN, _MOST_TRIALS_PER_BLOCK))
    blocks = math.ceil(trials / largest)
    size = math.ceil(trials / blocks)
    if size <= _FEW_TRIALS:
        return size
    return rounded_up(size, _TRIALS_PER_TURN)


def _block_registers(all_tapes: Sequence[Tape], block: int) -> np.ndarray:
    """Return each tape's registers, with its constants, once for every trial of a block: (tapes, registers, block)."""
    longest = max(len(tape.registers) for tape in all_tapes)
    registers = np.zeros((len(all_tapes), longest, block))
    for index, tape in enumerate(all_tapes):
        registers[index, : len(tape.registers)] = tape.registers[:, None]
    return registers

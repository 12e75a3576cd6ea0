"""Real solutions of a delay equation, by the method of steps (Bellen & Zennaro 2003, chapter 3). They use no memory.

Over a window no longer than the shortest lag, each delayed value is a known signal, so the ordinary solver can follow
the orbit. The new stretch is then stored as polynomials, which later windows read. Their pieces end wherever a
derivative may jump, and are split until their last Chebyshev coefficients are negligible.

A lag that is tiny beside the duration would need too many windows. A window may then be longer than the lag, and is
solved again and again, each time with the last pass p as its past. The field reads the delayed value as

    x(t - lag) ≈ p(t - lag) + (x(t) - p(t))

which is exact once x = p. Each pass shrinks the error by about lag · |∂f/∂x(t - lag)|, however long the window is.
"""

import bisect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from rnnsynth.meter import current
from rnnsynth.solvers.flow import Solution
from rnnsynth.solvers.grids import subdivided
from rnnsynth.systems.lags import Lag
from rnnsynth.systems.signals import Piecewise, Shifted, Signal, constant
from rnnsynth.truth.problem import delay_inputs

# A higher degree would lose digits on the way to powers of x, whose coefficients grow as 2^degree.
_DEGREE = 12
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)  # Chebyshev's, with both ends
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TO_POWERS = np.linalg.inv(np.vander(_NODES))

_STORAGE_ROOM = 100  # times the solver's tolerance, for the polynomials. Their error is far below their last terms
_SPLIT = 4  # into this many pieces, if one is too rough
_MOST_PIECES = 4096  # of a window. A stiff solver's rows are rougher than any piece may be, so splitting must end
_MOST_PASSES = 12  # through one window. Splitting has by then narrowed a corner to 1e-7 of it
_SHORT_LAG = 1 / 200  # of the duration. Below it, a few passes through long windows beat one through short ones
_LONGEST_WINDOW = 1 / 8  # of the duration, with such a lag
_WORTH_PASSES = 16  # lags in a window, below which single passes are quicker
_SAME_EDGE = 1e-11  # relative: edges this close are one, since the nodes between them could not be told apart
_GENERATIONS = 3  # of a jump through the lags. Each makes it one derivative smoother, and splitting finds the rest
_MOST_BREAKS = 5000  # beyond which no further generation is added

_ZERO, _ONE = constant(0.0), constant(1.0)

# The ordinary solver: from y (1, d) at the first of the times, with these signals for the delays' inputs.
Solve = Callable[[np.ndarray, np.ndarray, Mapping[str, Signal]], Solution]


def breaking_points(jumps: np.ndarray, lags: Sequence[Lag], end: float) -> np.ndarray:
    """The times at which a low derivative of the orbit may jump: those given, and each again after every lag."""
    lengths = np.unique([each.lag for each in lags])
    breaks = np.unique(jumps)
    newest = breaks
    for _ in range(_GENERATIONS):
        newest = np.unique(np.add.outer(newest, lengths))
        newest = newest[newest < end]
        breaks = np.union1d(breaks, newest)
        if len(breaks) > _MOST_BREAKS:
            break
    return breaks[breaks > 0]


@dataclass(frozen=True)
class Stretch:
    """A stretch of the orbit's delayed states, by their values at the nodes of each piece."""

    edges: np.ndarray  # (pieces + 1,)
    values: np.ndarray  # (pieces, nodes, delayed states)

    def signal(self, column: int) -> Piecewise:
        values = self.values[:, :, column]
        first = values[:, :1]  # taken out, so that a large constant costs no digits
        coefficients = (values - first) @ _TO_POWERS.T
        coefficients[:, -1:] += first
        return Piecewise(self.edges, coefficients)

    def roughness(self) -> np.ndarray:
        """(pieces, delayed states): the size of the last two Chebyshev coefficients."""
        return np.abs(_TO_CHEBYSHEV[-2:] @ (self.values - self.values[:, :1])).max(axis=1)


def _resting(values: np.ndarray, begin: float, end: float) -> Stretch:
    return Stretch(np.array([begin, end]), np.tile(values, (1, len(_NODES), 1)))


def _joined(stretches: Sequence[Stretch]) -> Stretch:
    edges = np.concatenate([*(stretch.edges[:-1] for stretch in stretches), stretches[-1].edges[-1:]])
    return Stretch(edges, np.concatenate([stretch.values for stretch in stretches]))


class DelayedOrbit:
    """One orbit of a system whose states are delayed, as far as it is known."""

    def __init__(
        self,
        solve: Solve,
        lags: Sequence[Lag],
        columns: Mapping[str, int],
        histories: Mapping[str, Signal],
        breaks: np.ndarray,
        scale: np.ndarray,
        tolerance: float,
        duration: float,
    ) -> None:
        """`columns` and `histories` give each delayed state's place in y, and its values before t = 0."""
        self.solve, self.lags, self.histories, self.breaks = solve, lags, histories, breaks
        self.names, self.columns = list(columns), list(columns.values())
        self.scale = scale[self.columns]
        self.tolerance = _STORAGE_ROOM * tolerance
        self.stretches: list[Stretch] = []
        self.begins: list[float] = []
        self.shortest = min(each.lag for each in lags)
        self.window = self.shortest
        if self.shortest < _SHORT_LAG * duration:
            longer = [each.lag for each in lags if each.lag >= _SHORT_LAG * duration]
            self.window = min([_LONGEST_WINDOW * duration, *longer])
        self.piece = self.window / 2  # the length with which a window's pieces begin
        self.operations, self.calls = 0.0, 0

    def past(self) -> dict[str, Signal]:
        """Each delayed state at any time so far."""
        if not self.stretches:
            return dict(self.histories)
        whole = _joined(self.stretches)
        return {name: Shifted(self.histories[name], whole.signal(at), 0.0) for at, name in enumerate(self.names)}

    def _signals(self, guess: Stretch) -> dict[str, Signal]:
        """The delays' inputs over the window of that guess."""
        begin, end = guess.edges[[0, -1]]
        signals: dict[str, Signal] = {}
        for each in self.lags:
            column = self.names.index(each.variable)
            first = max(bisect.bisect_right(self.begins, begin - each.lag) - 1, 0)
            last = bisect.bisect_right(self.begins, end - each.lag)
            needed = self.stretches[first:last]
            overlaps = self._overlaps(each.lag, begin, end)
            if overlaps or not needed:
                needed.append(guess)
            delayed = Shifted(self.histories[each.variable], _joined(needed).signal(column), each.lag)
            correction = (_ONE, guess.signal(column)) if overlaps else (_ZERO, _ZERO)
            signals.update(zip(delay_inputs(each), (delayed, *correction)))
        return signals

    @staticmethod
    def _overlaps(lag: float, begin: float, end: float) -> bool:
        """Whether the window reads its own values."""
        return end - lag > begin + 2 * _SAME_EDGE * end

    def _first_edges(self, begin: float, end: float) -> np.ndarray:
        inner = self.breaks[slice(*np.searchsorted(self.breaks, [begin, end * (1 - _SAME_EDGE)]))]
        inner = inner[np.diff(inner, prepend=begin) > _SAME_EDGE * inner]
        edges = np.concatenate([[begin], inner, [end]])
        return subdivided(edges, np.ceil(np.diff(edges) / self.piece - 0.01).clip(1).astype(int))[0]

    def _through_window(self, y: np.ndarray, times: np.ndarray) -> tuple[Solution, Stretch | None]:
        """The orbit at the times, and the stretch to store. That is None if the orbit or the passes have failed."""
        begin, end = times[0], times[-1]
        edges = self._first_edges(begin, end)
        guess = _resting(y[0, self.columns], begin, end)
        repeated = self._overlaps(self.shortest, begin, end)
        for passes_left in reversed(range(_MOST_PASSES)):
            nodes = edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2
            nodes[:, -1] = edges[1:]
            grid = np.union1d(nodes, times)
            solution = self.solve(y, grid, self._signals(guess))
            self.operations += solution.operations
            self.calls += 1
            at_times = Solution(solution.states[:, np.searchsorted(grid, times)], solution.failures, solution.stiff)
            if solution.failures[0]:
                break
            stretch = Stretch(edges, solution.states[0][np.searchsorted(grid, nodes)][..., self.columns])
            allowed = self.tolerance * (self.scale + np.abs(stretch.values).max(axis=1))
            roughness = (stretch.roughness() / allowed).max(axis=1)
            rough = (roughness > 1) & (np.diff(edges) > _SPLIT * _SAME_EDGE * end)
            settled = not repeated or _agrees(guess, stretch, nodes, allowed)
            if rough.any() and passes_left and len(edges) < _MOST_PIECES:
                edges = subdivided(edges, np.where(rough, _SPLIT, 1))[0]
            elif settled:
                # Doubling a piece makes its last coefficients about 2^degree times larger.
                has_room = np.median(roughness) < 2.0**-_DEGREE
                self.piece = min(float(np.quantile(np.diff(edges), 0.75)) * (2 if has_room else 1), self.window)
                self.piece = max(self.piece, self.window / _SPLIT**3)
                return at_times, stretch
            guess = stretch
        return at_times, None

    def advance(self, y: np.ndarray, times: np.ndarray) -> Solution:
        """From y (1, d) at the first of the times, up to which the orbit must be known."""
        values = np.full((1, len(times), y.shape[1]), np.nan)
        now = times[0]
        while now < times[-1]:
            end = now + self.window
            if end > times[-1] * (1 - _SAME_EDGE):
                end = times[-1]
            rows = slice(np.searchsorted(times, now), np.searchsorted(times, end, "right"))
            grid = np.unique(np.concatenate([[now], times[rows], [end]]))
            solution, stretch = self._through_window(y, grid)
            if stretch is None and self._overlaps(self.shortest, now, end) and not current().spent:
                shorter = (end - now) / _SPLIT
                self.window = shorter if shorter > _WORTH_PASSES * self.shortest else self.shortest
                continue
            values[:, rows] = solution.states[:, np.searchsorted(grid, times[rows])]
            if stretch is None:
                return Solution(values, solution.failures, stiff=False)
            self.stretches.append(stretch)
            self.begins.append(now)
            y, now = solution.states[:, -1], end
        return Solution(values, [None], stiff=False)


def _agrees(guess: Stretch, stretch: Stretch, nodes: np.ndarray, allowed: np.ndarray) -> bool:
    """Whether a pass has given back the guess that it was fed."""
    guessed = np.stack([guess.signal(column)(nodes) for column in range(allowed.shape[1])], axis=-1)
    return bool((np.abs(guessed - stretch.values).max(axis=1) <= allowed).all())

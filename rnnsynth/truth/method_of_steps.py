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
from rnnsynth.systems.signals import Piecewise, Shifted, Signal
from rnnsynth.truth.problem import DelayInputs

# The polynomials. A higher degree would lose digits on the way to powers of x, whose coefficients grow as 2^degree.
_DEGREE = 12
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)  # Chebyshev's on [-1, 1], with both ends
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))  # from the values at the nodes to coefficients
_TO_POWERS = np.linalg.inv(np.vander(_NODES))  # the same for the powers of x, from the highest down
_STORAGE_ROOM = 100  # times the solver's tolerance, for the polynomials. Their error is far below their last terms

# The pieces.
_SPLIT = 4  # a piece that is too rough is cut into this many, and a window that fails is shortened by as much
_MOST_PIECES = 4096  # of a window. A stiff solver's rows are rougher than any piece may be, so splitting must end
_SAME_EDGE = 1e-11  # relative: edges this close are one, since the nodes between them could not be told apart
_PIECE_SLACK = 0.01  # of the usual piece. An interval that is longer only by this much gets no further piece
_USUAL_PIECE_QUANTILE = 0.75  # of one window's pieces, which the next begins with. The shortest lie at corners
_MOST_FIRST_PIECES = _SPLIT**3  # with which a window begins, apart from those that breaking points add

# The windows.
_MOST_PASSES = 12  # through one window. Splitting has by then narrowed a corner to 1e-7 of it
_SHORT_LAG = 1 / 200  # of the duration. Below it, a few passes through long windows beat one through short ones
_LONGEST_WINDOW = 1 / 8  # of the duration, with such a lag
_WORTH_PASSES = 16  # lags in a window, below which single passes are quicker

# The breaking points.
_GENERATIONS = 3  # of a jump through the lags. Each makes it one derivative smoother, and splitting finds the rest
_MOST_BREAKS = 5000  # beyond which no further generation is added

# The ordinary solver. It is given y (1, d) at the first of the times, those times, and the signals of the DelayInputs.
WindowSolver = Callable[[np.ndarray, np.ndarray, Mapping[str, Signal]], Solution]


def breaking_points(jumps: np.ndarray, lags: Sequence[Lag], end: float) -> np.ndarray:
    """Return the sorted times after 0 at which a low derivative of the orbit may jump.

    They are the `jumps`, each of those again after every lag, and so on for a few generations up to the `end`.
    """
    lengths = np.unique([delay.lag for delay in lags])
    breaks = np.unique(jumps)
    generation = breaks
    for _ in range(_GENERATIONS):
        generation = np.unique(np.add.outer(generation, lengths))
        generation = generation[generation < end]
        breaks = np.union1d(breaks, generation)
        if len(breaks) > _MOST_BREAKS:
            break
    return breaks[breaks > 0]


def times_within(times: np.ndarray, begin: float, end: float) -> np.ndarray:
    """Return those of the sorted times with begin ≤ t < end."""
    first, stop = np.searchsorted(times, [begin, end])
    return times[first:stop]


@dataclass(frozen=True)
class StoredStretch:
    """A stretch of the orbit's delayed states, by their values at the nodes of each piece."""

    edges: np.ndarray  # (pieces + 1,)
    values: np.ndarray  # (pieces, nodes, delayed states)

    @staticmethod
    def at_rest(values: np.ndarray, begin: float, end: float) -> "StoredStretch":
        """Return the stretch of one piece in which the delayed states keep those values."""
        return StoredStretch(edges=np.array([begin, end]), values=np.tile(values, (1, len(_NODES), 1)))

    @staticmethod
    def joined(stretches: Sequence["StoredStretch"]) -> "StoredStretch":
        """Return consecutive stretches as one."""
        beginnings = [stretch.edges[:-1] for stretch in stretches]
        edges = np.concatenate([*beginnings, stretches[-1].edges[-1:]])
        return StoredStretch(edges=edges, values=np.concatenate([stretch.values for stretch in stretches]))

    def signal(self, column: int) -> Piecewise:
        """Return the polynomials through the values of one delayed state."""
        values = self.values[:, :, column]
        first = values[:, :1]  # taken out, so that a large constant costs no digits
        coefficients = (values - first) @ _TO_POWERS.T
        coefficients[:, -1:] += first
        return Piecewise(knots=self.edges, coefficients=coefficients)

    def tail_sizes(self) -> np.ndarray:
        """Return the larger of the last two Chebyshev coefficients, (pieces, delayed states), as a gauge of error."""
        last_coefficients = _TO_CHEBYSHEV[-2:] @ (self.values - self.values[:, :1])
        return np.abs(last_coefficients).max(axis=1)


class DelayedOrbit:
    """One orbit of a system whose states are delayed, as far as it is known. `advance` extends it."""

    def __init__(
        self,
        *,
        solve: WindowSolver,
        lags: Sequence[Lag],
        columns: Mapping[str, int],
        histories: Mapping[str, Signal],
        breaks: np.ndarray,
        scale: np.ndarray,
        tolerance: float,
        duration: float,
    ) -> None:
        """`columns` and `histories` give each delayed state's place in y, and its values before t = 0.

        The `breaks` are the orbit's `breaking_points`. The `scale` (d,) and the `tolerance` are the solver's.
        """
        self.solve = solve
        self.lags = lags
        self.histories = histories
        self.breaks = breaks
        self.names = list(columns)
        self.columns = list(columns.values())
        self.scale = scale[self.columns]
        self.tolerance = _STORAGE_ROOM * tolerance
        self.shortest_lag = min(delay.lag for delay in lags)

        # These two adapt as the orbit goes on.
        self.window_length = _first_window_length(lags, duration)
        self.piece_length = self.window_length / 2  # with which a window's pieces begin

        # The past so far, a stretch for each window.
        self.stretches: list[StoredStretch] = []
        self.stretch_begins: list[float] = []

        # The solver's work so far.
        self.operations = 0.0
        self.calls = 0

    def past(self) -> dict[str, Signal]:
        """Return each delayed state as a signal, from its history up to the present."""
        if not self.stretches:
            return dict(self.histories)
        stored = StoredStretch.joined(self.stretches)
        signals: dict[str, Signal] = {}
        for column, name in enumerate(self.names):
            signals[name] = Shifted(before=self.histories[name], after=stored.signal(column), lag=0.0)
        return signals

    def advance(self, y: np.ndarray, times: np.ndarray) -> Solution:
        """Return the orbit at the times, from y (1, d) at the first of them. Up to there it must be known already."""
        values = np.full((1, len(times), y.shape[1]), np.nan)
        begin = times[0]
        while begin < times[-1]:
            end = begin + self.window_length
            if end > times[-1] * (1 - _SAME_EDGE):
                end = times[-1]
            rows = slice(np.searchsorted(times, begin), np.searchsorted(times, end, "right"))
            grid = np.unique(np.concatenate([[begin], times[rows], [end]]))

            solution, stretch = self._solve_window(y, grid)
            if stretch is None and _reads_itself(self.shortest_lag, begin, end) and not current().spent:
                self._shorten_window(end - begin)  # since the failure may be that of the passes, and not of the orbit
                continue

            values[:, rows] = solution.states[:, np.searchsorted(grid, times[rows])]
            if stretch is None:
                return Solution(values, solution.failures, stiff=False)

            self.stretches.append(stretch)
            self.stretch_begins.append(begin)
            y = solution.states[:, -1]
            begin = end
        return Solution(values, [None], stiff=False)

    def _solve_window(self, y: np.ndarray, times: np.ndarray) -> tuple[Solution, StoredStretch | None]:
        """Return the orbit at the times of one window, and the stretch to store.

        The window is passed through until its pieces are smooth enough, and until a window that reads its own values
        gives back the guess that it was fed. The stretch is None if the orbit fails, or if the passes never agree.
        """
        begin = times[0]
        end = times[-1]
        edges = self._first_edges(begin, end)
        guess = StoredStretch.at_rest(y[0, self.columns], begin, end)
        reads_itself = _reads_itself(self.shortest_lag, begin, end)

        for passes_left in reversed(range(_MOST_PASSES)):
            nodes = _node_times(edges)
            solution, stretch = self._pass(y, times, edges, nodes, guess)
            if stretch is None:
                break

            allowed_errors = self.tolerance * (self.scale + np.abs(stretch.values).max(axis=1))
            roughness = (stretch.tail_sizes() / allowed_errors).max(axis=1)  # of each piece; above 1 it is too rough
            is_divisible = np.diff(edges) > _SPLIT * _SAME_EDGE * end
            needs_split = (roughness > 1) & is_divisible
            has_converged = not reads_itself or _agrees(guess, stretch, nodes, allowed_errors)

            if needs_split.any() and passes_left > 0 and len(edges) < _MOST_PIECES:
                edges, _ = subdivided(edges, np.where(needs_split, _SPLIT, 1))
            elif has_converged:
                self._adapt_piece_length(edges, roughness)
                return solution, stretch
            guess = stretch
        return solution, None

    def _pass(
        self, y: np.ndarray, times: np.ndarray, edges: np.ndarray, nodes: np.ndarray, guess: StoredStretch
    ) -> tuple[Solution, StoredStretch | None]:
        """Solve the window once. Return the orbit at the times, and unless it fails, its stretch with those edges."""
        grid = np.union1d(nodes, times)
        on_grid = self.solve(y, grid, self._delay_signals(guess))
        self.operations += on_grid.operations
        self.calls += 1

        at_times = Solution(on_grid.states[:, np.searchsorted(grid, times)], on_grid.failures, on_grid.stiff)
        if on_grid.failures[0]:
            return at_times, None
        at_nodes = on_grid.states[0][np.searchsorted(grid, nodes)]
        return at_times, StoredStretch(edges=edges, values=at_nodes[..., self.columns])

    def _delay_signals(self, guess: StoredStretch) -> dict[str, Signal]:
        """Return the signals of all `DelayInputs` over the window of that guess."""
        begin, end = guess.edges[[0, -1]]
        signals: dict[str, Signal] = {}
        for delay in self.lags:
            column = self.names.index(delay.variable)
            reads_itself = _reads_itself(delay.lag, begin, end)

            # In the first window nothing is stored yet. The guess then stands in, though only the history is read.
            stretches = self._stretches_covering(begin - delay.lag, end - delay.lag)
            if reads_itself or not stretches:
                stretches.append(guess)
            since_zero = StoredStretch.joined(stretches).signal(column)
            past = Shifted(before=self.histories[delay.variable], after=since_zero, lag=delay.lag)

            inputs = DelayInputs.of(delay)
            if reads_itself:
                signals.update(inputs.reading_corrected(past, guess.signal(column)))
            else:
                signals.update(inputs.reading(past))
        return signals

    def _stretches_covering(self, begin: float, end: float) -> list[StoredStretch]:
        """Return a new list of the stored stretches that reach into that span of time."""
        first = max(bisect.bisect_right(self.stretch_begins, begin) - 1, 0)
        stop = bisect.bisect_right(self.stretch_begins, end)
        return self.stretches[first:stop]

    def _first_edges(self, begin: float, end: float) -> np.ndarray:
        """Return the edges of a window's pieces for its first pass: the breaking points, and even ones between them."""
        breaks = times_within(self.breaks, begin, end * (1 - _SAME_EDGE))
        is_distinct = np.diff(breaks, prepend=begin) > _SAME_EDGE * breaks
        coarse_edges = np.concatenate([[begin], breaks[is_distinct], [end]])

        counts = np.ceil(np.diff(coarse_edges) / self.piece_length - _PIECE_SLACK)
        edges, _ = subdivided(coarse_edges, counts.clip(1).astype(int))
        return edges

    def _adapt_piece_length(self, edges: np.ndarray, roughness: np.ndarray) -> None:
        """Set the length with which the next window's pieces begin, from the pieces that have served this one."""
        length = float(np.quantile(np.diff(edges), _USUAL_PIECE_QUANTILE))
        # Doubling a piece makes its last coefficients about 2^degree times larger.
        if np.median(roughness) < 2.0**-_DEGREE:
            length *= 2
        length = min(length, self.window_length)
        self.piece_length = max(length, self.window_length / _MOST_FIRST_PIECES)

    def _shorten_window(self, failed_length: float) -> None:
        shorter = failed_length / _SPLIT
        if shorter > _WORTH_PASSES * self.shortest_lag:
            self.window_length = shorter
        else:
            self.window_length = self.shortest_lag


def _first_window_length(lags: Sequence[Lag], duration: float) -> float:
    """Return the shortest lag. If that is tiny, return a longer window, which no lag reads but the tiny ones."""
    shortest = min(delay.lag for delay in lags)
    tiny = _SHORT_LAG * duration
    if shortest >= tiny:
        return shortest
    longer_lags = [delay.lag for delay in lags if delay.lag >= tiny]
    return min([_LONGEST_WINDOW * duration, *longer_lags])


def _reads_itself(lag: float, begin: float, end: float) -> bool:
    """Return whether the window is longer than the lag, by more than rounding, so that it reads its own values."""
    return end - lag > begin + 2 * _SAME_EDGE * end


def _node_times(edges: np.ndarray) -> np.ndarray:
    """Return the times (pieces, nodes) of the nodes of each piece."""
    nodes = edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2
    nodes[:, -1] = edges[1:]  # exactly, so that neighbouring pieces share that node
    return nodes


def _agrees(guess: StoredStretch, stretch: StoredStretch, nodes: np.ndarray, allowed_errors: np.ndarray) -> bool:
    """Return whether a pass has given back the guess that it was fed, to within the errors (pieces, delayed states)."""
    columns = range(allowed_errors.shape[1])
    guessed = np.stack([guess.signal(column)(nodes) for column in columns], axis=-1)
    differences = np.abs(guessed - stretch.values).max(axis=1)
    return bool((differences <= allowed_errors).all())

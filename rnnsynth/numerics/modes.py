"""A linear plant as a sum of modes, and the fit of its free runs (the output-error method; Ljung 1999, section 10.2).

    x_i' = λ_i x_i + B_i · (u, 1),        y = y₀ + Re Σ_i C_i x_i

Only an integral, with λ = 0, has a constant drive, since for any other mode y₀ does the same.
A complex λ stands for its conjugate too. Each mode is solved exactly between two rows, and a model of order n has about
n (k + p) weights where a full matrix has n². That makes a step some fifty times cheaper at order 20 than one of
`shooting.py`, which is the reason for a second fit of free runs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from rnnsynth.numerics.levenberg_marquardt import levenberg_marquardt
from rnnsynth.numerics.state_estimation import GUESS_WEIGHT
from rnnsynth.numerics.state_space import Segments, mean_squares

FASTEST = 5.0  # per row. Such a mode stands in for a direct effect of the input; a faster one makes the network stiff
_DIFFERENCE = 1e-6  # of a pole's size, for the slope by it
_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-11  # beside a unit diagonal; below the second Cholesky's method fails


@dataclass(frozen=True)
class Modes:
    poles: np.ndarray  # (M,): λ, with no negative imaginary part. At exactly 0 it is the integral that one output holds
    B: np.ndarray  # (k + 1, M)
    C: np.ndarray  # (p, M)
    offset: np.ndarray  # (p,): y₀
    hold: bool  # whether an input keeps its value until the next row

    @property
    def order(self) -> int:
        return order_of(self.poles)


def order_of(poles: np.ndarray) -> int:
    return len(poles) + int((poles.imag > 0).sum())


def real_columns(z: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """(..., M) -> (..., n), such that Re(z · c) is their product with c's real parts and then its imaginary ones."""
    return np.concatenate([z.real, -z.imag[..., poles.imag > 0]], axis=-1)


def as_complex(c: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """(..., n) -> (..., M), for the weights of those columns."""
    found = c[..., : len(poles)].astype(complex)
    found[..., poles.imag > 0] += 1j * c[..., len(poles) :]
    return found


def allowed(poles: np.ndarray, segments: Segments) -> np.ndarray:
    """The nearest poles that decay, not too fast, and that turn more slowly than the rows can show."""
    step, slowest = segments.typical_step, 1e-3 / segments.steps.sum(axis=1).max()
    turning = np.where(poles.imag == 0, 0, np.clip(np.abs(poles.imag), slowest, 0.995 * np.pi / step))
    return np.clip(poles.real, -FASTEST / step, -slowest) + 1j * turning


def responses(poles: np.ndarray, drive: np.ndarray, steps: np.ndarray, hold: bool) -> np.ndarray:
    """x (S, R, j, M) from x(0) = 0 under x' = λ x + drive, where the drive is (S, R, j, M or 1).

    Over a step h, x⁺ = exp(λh) x + h φ₁(λh) drive + h φ₂(λh) (drive⁺ - drive). The last term is absent for a held one.
    """
    lengths, which = np.unique(steps.T, return_inverse=True)
    z, which = lengths[:, None] * poles, which.reshape(steps.shape[::-1])
    safe = np.where(np.abs(z) < 1e-4, 1, z)
    second = np.where(np.abs(z) < 1e-4, 1 / 2 + z / 6 + z**2 / 24, (np.expm1(safe) - safe) / safe**2)
    late = lengths[:, None] * second * (not hold)
    kept, early, drive = np.exp(z)[which, None], lengths[:, None] * (1 + z * second) - late, drive.swapaxes(0, 1)
    x = np.zeros((*drive.shape[:3], len(poles)), complex)
    x[1:] = early[which[1:], None] * drive[:-1] + late[which[1:], None] * drive[1:]
    for before, now, factor in zip(x, x[1:], kept[1:]):
        now += factor * before
    return x.swapaxes(0, 1)


def with_ones(segments: Segments) -> np.ndarray:
    """(S, R, k + 1)."""
    return np.dstack([segments.inputs, np.ones_like(segments.steps)])


def decays(poles: np.ndarray, segments: Segments) -> np.ndarray:
    """exp(λ t), (S, R, M). What would underflow is cut off, since such numbers are slow."""
    exponents = np.cumsum(segments.steps, axis=1)[:, :, None] * poles
    return np.exp(np.maximum(exponents.real, -100) + 1j * exponents.imag)


def operations(order: int, segments: Segments, columns: int = 0) -> float:
    """Of a run and of the normal equations from it, as measured against a matrix product."""
    cells, signals = segments.measured.size, 1 + bool(columns) * (segments.inputs.shape[2] + 2)
    runs = 5e4 * segments.steps.shape[1] * (1 + bool(columns)) + segments.steps.size * order * (1500 + 400 * signals)
    return runs + cells * (order * (300 + order) + columns * (200 + columns)) + 2e7


@dataclass(frozen=True)
class ModalRuns:
    """The runs of a model through the segments, each from the start that best meets its fitted rows.

    A start is drawn weakly to zero, as in `state_estimation.py`, and for that each mode should be of size 1.
    """

    modes: Modes
    segments: Segments
    noise: np.ndarray  # (p,): each output's expected misfit

    @cached_property
    def _free(self) -> np.ndarray:
        return decays(self.modes.poles, self.segments)

    @cached_property
    def _weights(self) -> np.ndarray:
        return self.segments.used[:, :, None] / self.noise

    @cached_property
    def by_starts(self) -> np.ndarray:
        """The weighted slopes of the outputs by each segment's start, (S, R p, n)."""
        slopes = real_columns(self._free[:, :, None] * self.modes.C, self.modes.poles) * self._weights[..., None]
        return slopes.reshape(len(slopes), -1, slopes.shape[-1])

    @cached_property
    def start_matrix(self) -> np.ndarray:
        gram = self.by_starts.swapaxes(1, 2) @ self.by_starts
        return gram + (GUESS_WEIGHT + 1e-14 * gram.max()) * np.eye(self.modes.order)

    def _outputs(self, states: np.ndarray) -> np.ndarray:
        return (states @ self.modes.C.T).real + self.modes.offset

    def _forced(self, poles: np.ndarray) -> np.ndarray:
        drive = (with_ones(self.segments) @ self.modes.B)[:, :, None]
        return responses(poles, drive, self.segments.steps, self.modes.hold)[:, :, 0]

    @cached_property
    def states(self) -> np.ndarray:
        """(S, R, M)."""
        forced = self._forced(self.modes.poles)
        left = ((self.segments.measured - self._outputs(forced)) * self._weights).reshape(len(forced), -1, 1)
        starts = np.linalg.solve(self.start_matrix, self.by_starts.swapaxes(1, 2) @ left)[:, :, 0]
        return forced + self._free * as_complex(starts, self.modes.poles)[:, None]

    @cached_property
    def paths(self) -> np.ndarray:
        """(S, R, p)."""
        return self._outputs(self.states)

    @cached_property
    def squares(self) -> np.ndarray:
        return mean_squares(self.paths, self.segments, self.segments.used)

    @cached_property
    def cost(self) -> float:
        """As in `shooting.py`."""
        return float(np.log(self.squares).mean())

    def table(self) -> np.ndarray:
        """(S, R p, P + 1): the weighted slopes by B, C, λ and y₀, and then the misfit."""
        (poles, _, C, _, hold), segments = vars(self.modes).values(), self.segments
        p, free, rows = len(C), poles != 0, segments.steps.shape
        nudge = _DIFFERENCE * (np.abs(poles) + 1 / segments.steps.sum(axis=1).max())
        moved = self._forced(poles + nudge) + decays(poles + nudge, segments) * self.states[:, :1]
        by_inputs = responses(poles, with_ones(segments)[..., None], segments.steps, hold)
        by_inputs[:, :, -1] *= ~free
        blocks = (
            real_columns(by_inputs[:, :, None] * C[:, None], poles),
            np.eye(p)[:, :, None] * real_columns(self.states * free, poles)[:, :, None, None],
            real_columns(((moved - self.states) / nudge * free)[:, :, None] * C, poles),
            np.broadcast_to(np.eye(p), (*rows, p, p)),
            self.paths - segments.measured,
        )
        table = np.concatenate([block.reshape(*rows, p, -1) for block in blocks], axis=3)
        table *= self._weights[..., None]
        return table.reshape(len(segments), -1, table.shape[3])

    def normalised(self) -> Modes:
        """The same plant with modes of size 1 along these runs. An integral stays in its output's unit."""
        sizes = np.sqrt(np.mean(np.abs(self.states[self.segments.used > 0]) ** 2, axis=0))
        sizes = np.where((self.modes.poles != 0) & (sizes > 1e-12), sizes, 1.0)
        return replace(self.modes, B=self.modes.B / sizes, C=self.modes.C * sizes)


def _moved(modes: Modes, change: np.ndarray, segments: Segments) -> Modes:
    k, p = len(modes.B), len(modes.C)
    rows = as_complex(change[:-p].reshape(k + p + 1, -1), modes.poles)
    poles = np.where(modes.poles == 0, 0, allowed(modes.poles + rows[-1], segments))
    return Modes(poles, modes.B + rows[:k], modes.C + rows[k:-1], modes.offset + change[-p:], modes.hold)


def _at_limits(modes: Modes, gradient: np.ndarray, segments: Segments) -> np.ndarray:
    """(P,): true for the parts of poles that are at a limit, and that the gradient would take beyond it."""
    where = slice(-len(modes.C) - modes.order, -len(modes.C))
    probe = modes.poles - 1e-9 * np.abs(modes.poles) * as_complex(np.sign(gradient[where]), modes.poles)
    stuck = np.zeros(len(gradient), bool)
    stuck[where] = real_columns(allowed(probe, segments) - probe, modes.poles) != 0
    return stuck


def fit_modes(modes: Modes, segments: Segments, charge: Callable[[float], None]) -> Iterator[ModalRuns]:
    """The start and then each Levenberg-Marquardt step. The starts are projected out (Kaufman 1975)."""

    def stepped(
        at: ModalRuns, matrix: np.ndarray, gradient: np.ndarray, sizes: np.ndarray, damping: float
    ) -> ModalRuns | None:
        charge(operations(at.modes.order, segments))
        try:
            factor = cho_factor(matrix + max(damping, _LEAST_DAMPING) * np.eye(len(matrix)), check_finite=False)
        except LinAlgError:
            return None
        change = -cho_solve(factor, gradient, check_finite=False) / sizes
        return ModalRuns(_moved(at.modes, change, segments), segments, np.sqrt(at.squares))

    def linearise(at: ModalRuns) -> Callable[[float], ModalRuns | None]:
        table = at.table()
        charge(operations(at.modes.order, segments, table.shape[2]))
        flat, mixed = table.reshape(-1, table.shape[2]), at.by_starts.swapaxes(1, 2) @ table
        gram = flat.T @ flat
        sizes = np.sqrt(np.diag(gram)[:-1]) + 1e-100
        gram -= np.einsum("snp,snq->pq", mixed, np.linalg.solve(at.start_matrix, mixed), optimize=True)
        sizes[_at_limits(at.modes, gram[:-1, -1], segments)] = np.inf
        return partial(stepped, at, gram[:-1, :-1] / sizes / sizes[:, None], gram[:-1, -1] / sizes, sizes)

    rough = ModalRuns(modes, segments, np.full(len(modes.C), 0.01))
    first = ModalRuns(rough.normalised(), segments, np.sqrt(rough.squares))
    charge(2 * operations(modes.order, segments))
    yield first
    for runs, _ in levenberg_marquardt(first, linearise, _FIRST_DAMPING):
        yield runs

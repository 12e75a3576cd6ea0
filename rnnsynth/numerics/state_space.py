"""A state-space model, and its runs through the segments of a recording together with their sensitivities.

The runs take classical Runge-Kutta steps that land on the rows. The sensitivities S = ∂x/∂(start, weights) obey
S' = J S + ∂f/∂weights. They only steer Gauss-Newton steps, so the exponential midpoint rule is enough for them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rnnsynth.activations import ACTIVATIONS
from rnnsynth.compiled.arguments import PlantRuns
from rnnsynth.compiled.loader import NotCompiled, activation_kernel

FITTED, SCORED, WATCHED = range(3)  # the uses of a row. A watched one only pulls the run
MSE_FLOOR = 1e-12  # in the data's variance: the fixed steps of the runs cannot show less
_LOST = 1e3  # standard deviations, at which a run that diverges is cut off


class StateSpaceModel(NamedTuple):
    """x' = W σ(V z) + L z, with z = (x, u, 1) of size d. The first states are the measured ones."""

    W: np.ndarray  # (n, m)
    L: np.ndarray  # (n, d)
    V_transposed: np.ndarray  # (d, m)

    @staticmethod
    def linear(L: np.ndarray) -> "StateSpaceModel":
        return StateSpaceModel(np.empty((len(L), 0)), L, np.empty((L.shape[1], 0)))

    @property
    def size(self) -> int:
        return len(self.L)

    @property
    def width(self) -> int:
        return self.W.shape[1]

    @property
    def vector(self) -> np.ndarray:
        return np.concatenate([each.ravel() for each in self])

    def moved(self, change: np.ndarray) -> "StateSpaceModel":
        parts = np.split(change, np.cumsum([each.size for each in self[:-1]]))
        return StateSpaceModel(*(each + part.reshape(each.shape) for each, part in zip(self, parts)))


@dataclass(frozen=True)
class Segments:
    """In unit coordinates. A short segment is padded with rows that take no time and weigh nothing."""

    steps: np.ndarray  # (S, R): the time since the row before
    inputs: np.ndarray  # (S, R, k)
    measured: np.ndarray  # (S, R, p)
    used: np.ndarray  # (S, R): 1 where a row may be fitted, else 0
    scored: np.ndarray  # (S, R): 1 where it is held out and scored
    pulling: np.ndarray  # (S, R): 1 where it is not

    @staticmethod
    def of(pieces: list[np.ndarray], size: int) -> "Segments":
        """From tables of time, `size` measured states, the inputs, and each row's use."""
        length = max(map(len, pieces))
        table = np.array([np.pad(piece, ((0, length - len(piece)), (0, 0)), mode="edge") for piece in pieces])
        real = np.arange(length) < np.array(list(map(len, pieces)))[:, None]
        steps, uses = np.diff(table[:, :, 0], prepend=table[:, :1, 0]), table[:, :, -1]
        masks = (1.0 * real * mask for mask in (uses == FITTED, uses == SCORED, uses != SCORED))
        return Segments(steps, table[:, :, 1 + size : -1].copy(), table[:, :, 1 : 1 + size].copy(), *masks)

    @staticmethod
    def joined(parts: list["Segments"]) -> "Segments":
        """Return all segments of the parts, which must have the same number of rows."""
        return Segments(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in vars(parts[0])})

    def __getitem__(self, rows: slice | tuple[slice, slice]) -> "Segments":
        return Segments(*(np.ascontiguousarray(each[rows]) for each in vars(self).values()))

    def __len__(self) -> int:
        return len(self.steps)


def mean_squares(paths: np.ndarray, segments: Segments, weights: np.ndarray) -> np.ndarray:
    """(p,), over the rows that have weight."""
    misfit = paths[:, :, : segments.measured.shape[2]] - segments.measured
    return np.einsum("sr,srp,srp->p", weights, misfit, misfit) / max(weights.sum(), 1) + MSE_FLOOR


@dataclass(frozen=True)
class Integrator:
    """How a model is run. `pull` is the rate at which its measured states are drawn to the rows.

    With a pull, as in the generalised teacher forcing of Hess et al. (2023), errors stay bounded even in chaos.
    """

    activation: str
    hold: bool  # whether an input keeps its value until the next row
    pull: float = 0.0
    substeps: int = 1  # between two rows, or in each `longest_step` where they are farther apart
    longest_step: float = np.inf

    @property
    def finer(self) -> "Integrator":
        return replace(self, substeps=2 * self.substeps)

    def __call__(
        self, model: StateSpaceModel, segments: Segments, starts: np.ndarray, columns: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states (S, R, n), and the slopes (S, R, p, columns) of the measured ones by the start, then by W, and
        then by L and Vᵀ. `columns` may end after any of the three."""
        (count, length, p), (n, d) = segments.measured.shape, model.L.shape
        pull = np.repeat((-np.expm1(-self.pull * segments.steps) * segments.pulling)[:, :, None], p, axis=2)
        paths, slopes = np.empty((count, length, n)), np.empty((count * bool(columns), length, p, columns))
        scratch = map(np.zeros, (d, (4, model.width), (5, n), (4, n, n), (2, n, columns)))
        given = map(np.ascontiguousarray, (*model, starts, segments.steps, segments.inputs, segments.measured))
        run = PlantRuns(*given, pull, self._parts(segments), float(not self.hold), paths, slopes, *scratch)  # type: ignore[call-arg, arg-type]
        try:
            activation_kernel("plant.runs", ACTIVATIONS[self.activation if model.width else "tanh"].kernel, run)()
        except NotCompiled:
            _run_in_numpy(run, self.activation)
        return np.nan_to_num(paths, copy=False, nan=_LOST).clip(-_LOST, _LOST), slopes

    def _parts(self, segments: Segments) -> np.ndarray:
        """(S, R): the number of steps that lead to each row."""
        return self.substeps * np.ceil(segments.steps / self.longest_step).clip(segments.steps > 0).astype(np.int64)

    def operations(self, model: StateSpaceModel, segments: Segments, columns: int) -> float:
        """Of a run and of the normal equations from it, as measured against a matrix product."""
        n, d, p = *model.L.shape, segments.measured.shape[2]
        step = 2500 + 250 * (n + d) + 100 * model.width + bool(columns) * (800 * n * n + 8 * n * (n + 3) * columns)
        steps = self._parts(segments).clip(self.substeps).sum()
        return float(steps * step + segments.steps.size * p * columns * (60 + 0.7 * columns) + 1.5e7)


def _run_in_numpy(run: PlantRuns, activation: str) -> None:
    """What the kernel does, on all segments at once, where there is no compiled form."""
    sigma, (count, _, p), n = ACTIVATIONS[activation], run.measured.shape, len(run.L)
    x, eye, columns = run.starts.copy(), np.eye(n), run.slopes.shape[3]
    slopes = np.tile(np.eye(n, columns), (count, 1, 1))
    for row, parts in enumerate(run.parts.max(axis=0)):
        h, before = run.steps[:, [row]] / max(parts, 1), run.inputs[:, row - 1]
        for part in range(parts):
            rates = [0 * x]
            for stage, node in enumerate((0.0, 0.5, 0.5, 1.0)):
                inputs = before + run.ramp * (part + node) / parts * (run.inputs[:, row] - before)
                z = np.column_stack([x + node * h * rates[-1], inputs, np.ones(count)])
                rates.append(z @ run.L.T + (value := sigma(z @ run.V_transposed)) @ run.W.T)
                if stage == 2 and columns:
                    gains = run.W * sigma.slope(z @ run.V_transposed, value)[:, None]
                    step = (run.L[:, :n] + gains @ run.V_transposed[:n].T) * h[:, None] / 2
                    half = eye + step @ (eye + step @ (eye + step / 3) / 2)
                    by_weights = [np.einsum("ik,sj->sikj", eye, each) for each in (value, z)]
                    by_weights.append(np.einsum("sk,sij->sikj", z, gains))
                    source = np.dstack([0 * half, *(each.reshape(count, n, -1) for each in by_weights)])
                    slopes = half @ (half @ slopes + h[:, None] * source[:, :, :columns])
            x += h / 6 * (rates[1] + 2 * (rates[2] + rates[3]) + rates[4])
        run.paths[:, row] = x
        x[:, :p] += run.pull[:, row] * (run.measured[:, row] - x[:, :p])
        if columns:
            run.slopes[:, row] = slopes[:, :p]
            slopes[:, :p] *= 1 - run.pull[:, row, :, None]

"""A recording cut into segments of equal length, and a plant's runs through them."""

from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.compiled.arguments import PlantRuns
from rnnsynth.compiled.loader import Kernel
from rnnsynth.training.plants.plant import Plant

FITTED, SCORED, WATCHED = range(3)  # the uses of a row. A watched one only pulls the run
_LOST = 1e3  # standard deviations, at which a run that diverges is cut off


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

    def stretches(self) -> list[np.ndarray]:
        """The runs of rows that may be fitted, as tables of time, states and inputs."""
        tables = np.dstack([np.cumsum(self.steps, axis=1), self.measured, self.inputs])
        edges = [np.flatnonzero(np.diff(used, prepend=0, append=0)).reshape(-1, 2) for used in self.used]
        return [table[first:end] for table, pairs in zip(tables, edges) for first, end in pairs]

    def __getitem__(self, rows: slice) -> "Segments":
        return Segments(*(each[rows] for each in vars(self).values()))

    def __len__(self) -> int:
        return len(self.steps)


@dataclass(frozen=True)
class Runner:
    """How a plant is run: `pull` is the rate at which its measured states are drawn to the rows.

    With a pull, as in the generalised teacher forcing of Hess et al. (2023), errors stay bounded even in chaos.
    """

    activation: str
    hold: bool
    pull: float = 0.0
    substeps: int = 1

    @property
    def finer(self) -> "Runner":
        return replace(self, substeps=2 * self.substeps)

    def __call__(
        self, plant: Plant, segments: Segments, starts: np.ndarray, columns: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states (S, R, n), and the first `columns` slopes of the measured ones: by the start, then the weights."""
        (count, length, p), (n, d) = segments.measured.shape, plant.L.shape
        pull = np.repeat((-np.expm1(-self.pull * segments.steps) * segments.pulling)[:, :, None], p, axis=2)
        paths, slopes = np.empty((count, length, n)), np.empty((count * bool(columns), length, p, columns))
        scratch = map(np.zeros, (d, (4, plant.width), (5, n), (4, n, n), (2, n, columns)))
        given = map(np.ascontiguousarray, (*plant, starts, segments.steps, segments.inputs, segments.measured))
        run = PlantRuns(*given, pull, self.substeps, float(not self.hold), paths, slopes, *scratch)  # type: ignore[call-arg, arg-type]
        Kernel(f"plant.runs.{self.activation}", run)()
        return np.nan_to_num(paths, copy=False, nan=_LOST).clip(-_LOST, _LOST), slopes

    def operations(self, plant: Plant, segments: Segments, columns: int) -> float:
        """Of a run and of the normal equations from it, as measured against a matrix product."""
        n, d, p = *plant.L.shape, segments.measured.shape[2]
        step = 2500 + 250 * (n + d) + 100 * plant.width + bool(columns) * (800 * n * n + 8 * n * (n + 3) * columns)
        return segments.steps.size * (self.substeps * step + p * columns * (60 + 0.7 * columns)) + 1.5e7

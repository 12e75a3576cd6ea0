"""A state-space model, and its runs through the segments of a recording together with their sensitivities.

The runs take classical Runge-Kutta steps that land on the rows. The sensitivities Y = ∂x/∂(start, weights) obey
Y' = J Y + ∂f/∂weights, with J = ∂f/∂x. They only steer Gauss-Newton steps, so the exponential midpoint rule is enough
for them.

Shapes are named throughout: S segments of R rows; n states, of which the first p are measured; k inputs; m units; and
d = n + k + 1.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from rnnsynth.activations import ACTIVATIONS, Activation
from rnnsynth.compiled.arguments import PlantRuns
from rnnsynth.compiled.loader import NotCompiled, activation_kernel

# The uses of a row, as they stand in a table's last column.
FITTED = 0
SCORED = 1  # held out, and the model is judged on it
WATCHED = 2  # neither fitted nor scored, but teacher forcing may use it

MSE_FLOOR = 1e-12  # in the data's variance: the fixed steps of the runs cannot show less
_LOST = 1e3  # standard deviations, at which a run that diverges is cut off
_NODES = (0.0, 0.5, 0.5, 1.0)  # of the classical Runge-Kutta method, as shares of a step
_MIDDLE_STAGE = 2  # the second of the two stages at the step's middle


class StateSpaceModel(NamedTuple):
    """x' = f(z) = W σ(V z) + L z, with z = (x, u, 1). The first states are the measured ones."""

    W: np.ndarray  # (n, m)
    L: np.ndarray  # (n, d)
    V_transposed: np.ndarray  # (d, m)

    @staticmethod
    def linear(L: np.ndarray) -> "StateSpaceModel":
        n, d = L.shape
        return StateSpaceModel(W=np.empty((n, 0)), L=L, V_transposed=np.empty((d, 0)))

    @property
    def size(self) -> int:
        return len(self.L)

    @property
    def width(self) -> int:
        return self.W.shape[1]

    @property
    def vector(self) -> np.ndarray:
        """All the weights, in the order of the sensitivities' columns."""
        return np.concatenate([self.W.ravel(), self.L.ravel(), self.V_transposed.ravel()])

    def moved(self, change: np.ndarray) -> "StateSpaceModel":
        """Return the model whose `vector` is this one's plus `change`."""
        in_W, in_L, in_V = np.split(change, [self.W.size, self.W.size + self.L.size])
        return StateSpaceModel(
            W=self.W + in_W.reshape(self.W.shape),
            L=self.L + in_L.reshape(self.L.shape),
            V_transposed=self.V_transposed + in_V.reshape(self.V_transposed.shape),
        )


@dataclass(frozen=True)
class Segments:
    """Pieces of a recording in unit coordinates. Rows that take no time and weigh nothing pad a short one."""

    steps: np.ndarray  # (S, R): the time since the row before
    inputs: np.ndarray  # (S, R, k)
    measured: np.ndarray  # (S, R, p)
    used: np.ndarray  # (S, R): 1 where a row may be fitted, else 0
    scored: np.ndarray  # (S, R): 1 where it is held out and scored
    teaching: np.ndarray  # (S, R): 1 where it is not, so that teacher forcing may use it

    @staticmethod
    def of(pieces: list[np.ndarray], size: int) -> "Segments":
        """Return the segments of tables that hold time, `size` measured states, the inputs and the row's use."""
        lengths = np.array([len(piece) for piece in pieces])
        longest = lengths.max()
        table = np.array([np.pad(piece, ((0, longest - len(piece)), (0, 0)), mode="edge") for piece in pieces])
        is_real = (np.arange(longest) < lengths[:, None]).astype(float)
        times = table[:, :, 0]
        uses = table[:, :, -1]
        return Segments(
            steps=np.diff(times, prepend=times[:, :1]),
            inputs=table[:, :, 1 + size : -1].copy(),
            measured=table[:, :, 1 : 1 + size].copy(),
            used=np.where(uses == FITTED, is_real, 0.0),
            scored=np.where(uses == SCORED, is_real, 0.0),
            teaching=np.where(uses != SCORED, is_real, 0.0),
        )

    @staticmethod
    def at_times(times: np.ndarray, count: int = 1) -> "Segments":
        """Return `count` segments with neither inputs nor measurements, for free runs."""
        table = np.column_stack([times, np.full(len(times), FITTED)])
        return Segments.of([table] * count, 0)

    @staticmethod
    def joined(parts: list["Segments"]) -> "Segments":
        """Return all segments of the parts, which must have the same number of rows."""
        arrays = {}
        for field in fields(Segments):
            arrays[field.name] = np.concatenate([getattr(part, field.name) for part in parts])
        return Segments(**arrays)

    def __getitem__(self, index: slice | tuple[slice, slice]) -> "Segments":
        return Segments(**{name: np.ascontiguousarray(array[index]) for name, array in vars(self).items()})

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def measured_count(self) -> int:
        """The number p of measured states."""
        return self.measured.shape[2]


def mean_squares(paths: np.ndarray, segments: Segments, weights: np.ndarray) -> np.ndarray:
    """Return each measured state's mean squared misfit (p,), over the rows that have `weights` (S, R) of 1."""
    misfit = paths[:, :, : segments.measured_count] - segments.measured
    sums = np.einsum("sr,srp,srp->p", weights, misfit, misfit)
    return sums / max(weights.sum(), 1) + MSE_FLOOR


@dataclass(frozen=True)
class Integrator:
    """How a model is run.

    Under the generalised teacher forcing of Hess et al. (2023), errors stay bounded even in chaos. At each row, which
    lies Δt after the last, the measured states move the share 1 - exp(-teacher_rate · Δt) of the way to it.
    """

    activation: str
    hold: bool  # whether an input keeps its value until the next row
    teacher_rate: float = 0.0
    substeps: int = 1  # between two rows, or in each `longest_step` where they are farther apart
    longest_step: float = np.inf

    @property
    def finer(self) -> "Integrator":
        return replace(self, substeps=2 * self.substeps)

    def __call__(
        self, model: StateSpaceModel, segments: Segments, starts: np.ndarray, columns: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the states (S, R, n), and the Jacobian (S, R, p, columns) of the measured ones.

        Its columns are the derivatives by the start, then by W, and then by L and Vᵀ. They may end after any of
        these three.
        """
        run = self._arguments(model, segments, starts, columns)
        activation = self.activation if model.width else "tanh"  # without units, any compiled form will do
        try:
            activation_kernel("plant.runs", ACTIVATIONS[activation].kernel, run)()
        except NotCompiled:
            _run_in_numpy(run, ACTIVATIONS[self.activation])
        paths = np.nan_to_num(run.paths, copy=False, nan=_LOST).clip(-_LOST, _LOST)
        return paths, run.jacobian

    def _arguments(self, model: StateSpaceModel, segments: Segments, starts: np.ndarray, columns: int) -> PlantRuns:
        count, rows, p = segments.measured.shape
        n, d = model.L.shape
        teacher_shares = -np.expm1(-self.teacher_rate * segments.steps) * segments.teaching
        return PlantRuns(
            W=np.ascontiguousarray(model.W),
            L=np.ascontiguousarray(model.L),
            V_transposed=np.ascontiguousarray(model.V_transposed),
            starts=np.ascontiguousarray(starts),
            steps=np.ascontiguousarray(segments.steps),
            inputs=np.ascontiguousarray(segments.inputs),
            measured=np.ascontiguousarray(segments.measured),
            teacher_share=np.repeat(teacher_shares[:, :, None], p, axis=2),
            parts=self._step_counts(segments),
            ramp=0.0 if self.hold else 1.0,
            paths=np.empty((count, rows, n)),
            jacobian=np.empty((count if columns else 0, rows, p, columns)),
            z=np.zeros(d),
            units=np.zeros((4, model.width)),
            stages=np.zeros((5, n)),
            small=np.zeros((4, n, n)),
            sensitivities=np.zeros((2, n, columns)),
        )

    def _step_counts(self, segments: Segments) -> np.ndarray:
        """Return the number of Runge-Kutta steps (S, R) that lead to each row. It is 0 for a row that takes no time."""
        at_least = segments.steps > 0
        longest_steps = np.ceil(segments.steps / self.longest_step).clip(at_least)
        return self.substeps * longest_steps.astype(np.int64)

    def operations(self, model: StateSpaceModel, segments: Segments, columns: int) -> float:
        """Return the cost of a run and of the normal equations from it, in the operations of a matrix product.

        The coefficients are measured times. They decide only how much of the budget a run uses up.
        """
        n, d = model.L.shape
        per_step = 2500 + 250 * (n + d) + 100 * model.width
        if columns:
            per_step += 800 * n * n + 8 * n * (n + 3) * columns
        steps = self._step_counts(segments).clip(self.substeps).sum()
        jacobian_entries = segments.steps.size * segments.measured_count * columns
        normal_equations = jacobian_entries * (60 + 0.7 * columns)
        per_call = 1.5e7
        return float(steps * per_step + normal_equations + per_call)


def _carried_sensitivities(
    run: PlantRuns, sigma: Activation, sensitivities: np.ndarray, z: np.ndarray, h: np.ndarray
) -> np.ndarray:
    """Return Φ (Φ Y + h ∂f/∂weights), which is Y (S, n, columns) after a step of h (S, 1).

    Φ = exp(J h/2) is taken to third order, and both derivatives at the step's middle z (S, d).
    """
    count, n, columns = sensitivities.shape
    identity = np.eye(n)
    arguments = z @ run.V_transposed
    units = sigma(arguments)
    by_arguments = run.W * sigma.slope(arguments, units)[:, None]  # (S, n, m)

    jacobian = run.L[:, :n] + by_arguments @ run.V_transposed[:n].T
    exponent = jacobian * h[:, None] / 2
    half_step = identity + exponent @ (identity + exponent @ (identity + exponent / 3) / 2)

    by_start = np.zeros((count, n, n))
    by_W = np.einsum("ik,sj->sikj", identity, units).reshape(count, n, -1)
    by_L = np.einsum("ik,sj->sikj", identity, z).reshape(count, n, -1)
    by_V = np.einsum("sk,sij->sikj", z, by_arguments).reshape(count, n, -1)
    source = np.dstack([by_start, by_W, by_L, by_V])[:, :, :columns]
    return half_step @ (half_step @ sensitivities + h[:, None] * source)


def _run_in_numpy(run: PlantRuns, sigma: Activation) -> None:
    """Do what the compiled kernel does, on all segments at once, where there is no compiled form."""
    count, _, p = run.measured.shape
    columns = run.jacobian.shape[3]
    x = run.starts.copy()
    sensitivities = np.tile(np.eye(len(run.L), columns), (count, 1, 1))

    for row, step_count in enumerate(run.parts.max(axis=0)):
        h = run.steps[:, [row]] / max(step_count, 1)
        inputs_before = run.inputs[:, row - 1]
        input_change = run.inputs[:, row] - inputs_before
        for step in range(step_count):
            rates = [0 * x]  # so that the first stage, too, can lean on the one before
            for stage, node in enumerate(_NODES):
                inputs = inputs_before + run.ramp * (step + node) / step_count * input_change
                z = np.column_stack([x + node * h * rates[-1], inputs, np.ones(count)])
                rates.append(z @ run.L.T + sigma(z @ run.V_transposed) @ run.W.T)
                if stage == _MIDDLE_STAGE and columns:
                    sensitivities = _carried_sensitivities(run, sigma, sensitivities, z, h)
            _, k1, k2, k3, k4 = rates
            x += h / 6 * (k1 + 2 * (k2 + k3) + k4)

        # The row gets the state before teacher forcing moves it.
        teacher_share = run.teacher_share[:, row]
        run.paths[:, row] = x
        x[:, :p] += teacher_share * (run.measured[:, row] - x[:, :p])
        if columns:
            run.jacobian[:, row] = sensitivities[:, :p]
            sensitivities[:, :p] *= 1 - teacher_share[:, :, None]

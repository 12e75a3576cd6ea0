"""Output weights refitted by multiple shooting, which noise in the rows disturbs far less than estimated rates.

The hidden units stay as they are. Each step linearises the runs through short segments in the output weights, and
solves a ridge regression for several penalties. Runs through the validation rows choose among those.
"""

from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.numerics.ridge import ridge_path
from rnnsynth.numerics.shooting import ShootingFit, linear_problem, with_best_starts
from rnnsynth.numerics.state_space import FITTED, Integrator, Segments
from rnnsynth.training.identification.field.regression import FieldCandidate, RateRegression, RidgeLayer
from rnnsynth.training.problem import Layer
from rnnsynth.training.selection import Candidate, choose

# Lengths of segments, in time scales, for each Gauss-Newton step. Short ones converge from a rough start, and long
# ones average out more noise.
_LENGTHS = (3, 3, 8, 8)
_LONG_LENGTHS = (12, 24, 40, 40)  # for a polynomial, once it is chosen
VALIDATION_LENGTH = 6  # between the two lengths that are fitted

_FEWEST_ROWS = 4  # of a segment, whose start takes up about one row
_MOST_ROWS = 400  # of a segment, whose Jacobian fills the memory
_STEPS_PER_TIME_SCALE = 6  # Runge-Kutta's error is then below any noise that calls for shooting
_MOST_ENTRIES = 1.5e7  # of the Jacobian in one pass, which must be short beside the time limit
_MOST_STEPS = 25_000  # of Runge-Kutta's in one pass, for the same reason
_MOST_EMPHASIS = 10  # of a quiet state over the noisiest, whose errors reach it through the field
_LONGEST_MOVE = 0.1  # of a start in one step, in half ranges; farther, the linearisation fails
_PENALTY_FACTORS = np.array([0.04, 0.2, 1, 5, 25])  # on the last step's penalty, among which validation chooses
_DIVERGING = 2  # a step that makes the score this much worse has left the linearisation
_TINY = 1e-300  # keeps a record without noise from dividing by zero


def _cut(stretches: list[np.ndarray], length: int) -> list[np.ndarray]:
    """Return the stretches in even pieces of at most `length` rows, without those of a single row."""
    pieces = []
    for rows in stretches:
        count = -(-len(rows) // length)  # rounded up
        pieces += [piece for piece in np.array_split(rows, count) if len(piece) > 1]
    return pieces


def _affordable(task: RateRegression, pieces: list[np.ndarray], free: int) -> list[np.ndarray]:
    """Return evenly spread pieces, as many as one pass can take if each output moves `free` weights."""
    steps = 0.0
    for piece in pieces:
        duration = np.ptp(piece[:, 0])
        steps += max(len(piece), _STEPS_PER_TIME_SCALE * duration / task.data.time_scale)
    padded_rows = len(pieces) * max(map(len, pieces))
    entries = padded_rows * task.size * task.size * (free + 1)
    stride = 1 + int(max(entries / _MOST_ENTRIES, steps / _MOST_STEPS))
    return pieces[::stride]


@dataclass(frozen=True)
class Shooting:
    """Stretches of a recording, cut into segments in unit coordinates."""

    task: RateRegression
    segments: Segments
    emphasis: np.ndarray  # (n,): the weight of each state's misfit

    @staticmethod
    def of(task: RateRegression, stretches: list[np.ndarray], time_scales: float, free: int = 0) -> "Shooting":
        """Cut segments of that many time scales. `free` is the number of weights that each output will move."""
        data = task.data
        region = task.scaling.region
        usual_step = np.median(np.concatenate([np.diff(rows[:, 0]) for rows in data.training]))
        length = int(np.clip(time_scales * data.time_scale / usual_step, _FEWEST_ROWS, _MOST_ROWS))
        pieces = _affordable(task, _cut(stretches, length), free)
        tables = []
        for piece in pieces:
            uses = np.full(len(piece), FITTED)
            tables.append(np.column_stack([piece[:, 0], region.to_unit(piece[:, 1:]), uses]))

        noise = data.noise / region.half[: task.size]
        relative_noise = np.maximum(noise / (noise.max() + _TINY), 1 / _MOST_EMPHASIS)
        emphasis = 1 / relative_noise / np.sqrt(sum(map(len, pieces)))
        return Shooting(task, Segments.of(tables, task.size), emphasis)

    def fitted(
        self, layer: Layer, earlier: ShootingFit | None = None, steps: int = 2
    ) -> tuple[ShootingFit, np.ndarray]:
        """Return the layer with its best starts, and each segment's squared misfit.

        The search for the starts takes `steps`, from the `earlier` ones or else from the first rows.
        """
        task = self.task
        starts = earlier.starts if earlier else self.segments.measured[:, 0]
        longest_step = task.data.time_scale / _STEPS_PER_TIME_SCALE
        integrator = Integrator(task.activation.name, task.hold, longest_step=longest_step)
        fit = ShootingFit(task.state_space(layer), starts, integrator)
        task.budget.charge((steps + 1) * fit.operations(self.segments, task.size))
        return with_best_starts(fit, self.segments, steps, self.emphasis, _LONGEST_MOVE)

    def stepped(
        self, model: RidgeLayer, fit: ShootingFit, squares: np.ndarray, penalties: np.ndarray
    ) -> list[RidgeLayer]:
        """Return the model after one Gauss-Newton step X δ ≈ y, for each ridge penalty.

        Within a basis, the penalty is on the step δ. Otherwise it is on the new weights w + δ, which are then the
        unknowns of X (w + δ) ≈ y + X w.
        """
        inner = model.layer.inner
        outer = model.layer.outer
        n = self.task.size
        basis = np.eye(len(inner)) if model.basis is None else model.basis
        design, targets = linear_problem(fit, self.segments, self.emphasis, squares, basis)
        design = design * np.repeat(self.task.gains, basis.shape[1])
        factorisation = 2.0 * design.size * design.shape[1]
        self.task.budget.charge(fit.operations(self.segments, n + outer.size) + factorisation)

        if model.basis is None:
            targets = targets + design @ outer.T.ravel()
            outer = 0 * outer
        stepped = []
        for solution, penalty in zip(ridge_path(design, targets, penalties), penalties):
            layer = Layer(inner, outer + basis @ solution.reshape(n, -1).T)
            stepped.append(RidgeLayer(layer, penalty, model.basis))
        return stepped


def _score(task: RateRegression, layer: Layer, squares: np.ndarray) -> float:
    """Return the mean of the segments' distances, on which one lost segment weighs less than on their squares."""
    if not task.allows(layer):
        return np.inf
    return float(np.sqrt(squares).mean())


def _free_weights(model: RidgeLayer) -> int:
    return len(model.layer.inner) if model.basis is None else model.basis.shape[1]


def by_shooting(task: RateRegression, start: FieldCandidate, validation: Shooting) -> FieldCandidate:
    """Return the best of the start and its Gauss-Newton steps, scored by runs through the validation rows."""
    validation_fit, squares = validation.fitted(start.model.layer)
    best = replace(start, score=_score(task, start.model.layer, squares))

    def validated(model: RidgeLayer) -> FieldCandidate:
        _, squares = validation.fitted(model.layer, validation_fit, steps=1)
        return Candidate(model, _score(task, model.layer, squares), f"{start.method}, multiple shooting")

    latest = best
    fit_by_length: dict[int, ShootingFit] = {}  # whose starts serve the next step on the same segments
    for length in _LENGTHS:
        if task.budget.spent:
            break
        training = Shooting.of(task, task.data.training, length, _free_weights(start.model))
        fit, squares = training.fitted(latest.model.layer, fit_by_length.get(length))
        fit_by_length[length] = fit
        models = training.stepped(latest.model, fit, squares, latest.model.penalty * _PENALTY_FACTORS)
        latest = choose([validated(model) for model in models])
        if latest.score > _DIVERGING * best.score:
            break
        best = choose([best, latest])
    return best


def over_long_segments(task: RateRegression, chosen: FieldCandidate) -> FieldCandidate:
    """Refit a polynomial on longer segments, and keep each step that lowers their misfit.

    It has so few weights that it needs no more validation, so the segments run through those rows too.
    """
    model = chosen.model
    stretches = task.data.training + task.data.validation
    for length in _LONG_LENGTHS:
        if task.budget.clock.look():
            break
        shooting = Shooting.of(task, stretches, length, _free_weights(model))
        fit, squares_before = shooting.fitted(model.layer, steps=4)
        [moved] = shooting.stepped(model, fit, squares_before, np.array([model.penalty]))
        _, squares_after = shooting.fitted(moved.layer, fit)
        after = Candidate(moved, _score(task, moved.layer, squares_after))
        before = Candidate(model, _score(task, model.layer, squares_before))
        model = choose([after, before]).model
    return replace(chosen, model=model)

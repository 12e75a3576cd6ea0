"""Output weights refitted by multiple shooting, which noise in the rows disturbs far less than estimated rates."""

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
_LENGTHS, _LONG_LENGTHS, VALIDATION_LENGTH = (3, 3, 8, 8), (12, 24, 40, 40), 6
_FEWEST_ROWS, _MOST_ROWS = 4, 400  # of a segment: its start takes up about one row, and its slopes fill the memory
_STEPS_PER_TIME_SCALE = 6  # Runge-Kutta's error is then below any noise that calls for shooting
_MAX_VALUES, _MAX_STEPS = 1.5e7, 25_000  # slopes and steps in one pass, which must be short beside the time limit
_MAX_EMPHASIS = 10  # of a quiet state over the noisiest, whose errors reach it through the field
_LONGEST_MOVE = 0.1  # of a start in one step, in half ranges; farther, the linearisation fails
_PENALTY_FACTORS = np.array([0.04, 0.2, 1, 5, 25])  # on the last step's penalty, among which validation chooses
_DIVERGING = 2  # a step that makes the score this much worse has left the linearisation


@dataclass(frozen=True)
class Shooting:
    """Stretches of a recording, cut into segments in unit coordinates."""

    task: RateRegression
    segments: Segments
    emphasis: np.ndarray  # (n,): the weight of each state's misfit

    @staticmethod
    def of(task: RateRegression, stretches: list[np.ndarray], time_scales: float, free: int = 0) -> "Shooting":
        """`free` is the number of weights that each output will move."""
        data, n, region = task.data, task.size, task.scaling.region
        step = np.median(np.concatenate([np.diff(rows[:, 0]) for rows in data.training]))
        length = int(np.clip(time_scales * data.time_scale / step, _FEWEST_ROWS, _MOST_ROWS))
        pieces = [each for rows in stretches for each in np.array_split(rows, -(-len(rows) // length)) if len(each) > 1]
        steps = sum(max(len(each), _STEPS_PER_TIME_SCALE * np.ptp(each[:, 0]) / data.time_scale) for each in pieces)
        values = len(pieces) * max(map(len, pieces)) * n * n * (free + 1)
        pieces = pieces[:: 1 + int(max(values / _MAX_VALUES, steps / _MAX_STEPS))]
        tables = [
            np.column_stack([each[:, 0], region.to_unit(each[:, 1:]), np.full(len(each), FITTED)]) for each in pieces
        ]
        noise = data.noise / region.half[:n]
        relative = np.maximum(noise / (noise.max() + 1e-300), 1 / _MAX_EMPHASIS)
        return Shooting(task, Segments.of(tables, n), 1 / relative / np.sqrt(sum(map(len, pieces))))

    def fitted(
        self, layer: Layer, earlier: ShootingFit | None = None, steps: int = 2
    ) -> tuple[ShootingFit, np.ndarray]:
        """The layer with its best starts, from earlier ones or the first rows, and each segment's squared misfit."""
        task, starts = self.task, earlier.starts if earlier else self.segments.measured[:, 0]
        integrator = Integrator(
            task.activation.name, task.hold, longest_step=task.data.time_scale / _STEPS_PER_TIME_SCALE
        )
        shot = ShootingFit(task.state_space(layer), starts, integrator)
        task.budget.charge((steps + 1) * shot.operations(self.segments, task.size))
        return with_best_starts(shot, self.segments, steps, self.emphasis, _LONGEST_MOVE)

    def stepped(
        self, model: RidgeLayer, shot: ShootingFit, squares: np.ndarray, penalties: np.ndarray
    ) -> list[RidgeLayer]:
        """One Gauss-Newton step for each ridge penalty. That is on the weights, or within a basis on the step."""
        (inner, outer), gains = model.layer, self.task.gains
        basis = np.eye(len(inner)) if model.basis is None else model.basis
        design, targets = linear_problem(shot, self.segments, self.emphasis, squares, basis)
        design = design * np.repeat(gains, basis.shape[1])
        self.task.budget.charge(
            shot.operations(self.segments, len(gains) + outer.size) + 2.0 * design.size * design.shape[1]
        )
        if model.basis is None:
            targets, outer = targets + design @ outer.T.ravel(), 0 * outer
        layers = (
            Layer(inner, outer + basis @ step.reshape(len(gains), -1).T)
            for step in ridge_path(design, targets, penalties)
        )
        return [RidgeLayer(layer, penalty, model.basis) for layer, penalty in zip(layers, penalties)]


def _score(task: RateRegression, layer: Layer, squares: np.ndarray) -> float:
    """The mean of the segments' distances, on which one lost segment weighs less than on their squares."""
    return float(np.sqrt(squares).mean()) if task.allows(layer) else np.inf


def _free_weights(model: RidgeLayer) -> int:
    return len(model.layer.inner) if model.basis is None else model.basis.shape[1]


def by_shooting(task: RateRegression, start: FieldCandidate, validation: Shooting) -> FieldCandidate:
    """The best of the start and its Gauss-Newton steps, scored by runs through the validation rows."""
    checked, squares = validation.fitted(start.model.layer)
    best = leader = replace(start, score=_score(task, start.model.layer, squares))

    def tried(model: RidgeLayer) -> FieldCandidate:
        score = _score(task, model.layer, validation.fitted(model.layer, checked, steps=1)[1])
        return Candidate(model, score, f"{start.method}, multiple shooting")

    shots: dict[int, ShootingFit] = {}
    for length in _LENGTHS:
        if task.budget.spent:
            break
        training = Shooting.of(task, task.data.training, length, _free_weights(start.model))
        shots[length], squares = training.fitted(leader.model.layer, shots.get(length))
        steps = training.stepped(leader.model, shots[length], squares, leader.model.penalty * _PENALTY_FACTORS)
        leader = choose(list(map(tried, steps)))
        if leader.score > _DIVERGING * best.score:
            break
        best = choose([best, leader])
    return best


def over_long_segments(task: RateRegression, chosen: FieldCandidate) -> FieldCandidate:
    """A polynomial has so few weights that it needs no more validation. Longer segments, through those rows too, pin
    them down further."""
    model, rows = chosen.model, task.data.training + task.data.validation
    for length in _LONG_LENGTHS:
        if task.budget.clock.look():
            break
        shooting = Shooting.of(task, rows, length, _free_weights(model))
        shot, before = shooting.fitted(model.layer, steps=4)
        (moved,) = shooting.stepped(model, shot, before, np.array([model.penalty]))
        after = shooting.fitted(moved.layer, shot)[1]
        pairs = (moved, after), (model, before)
        model = choose([Candidate(each, _score(task, each.layer, squares)) for each, squares in pairs]).model
    return replace(chosen, model=model)

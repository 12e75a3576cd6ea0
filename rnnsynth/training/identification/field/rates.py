"""Candidates that are fitted to a recording's estimated rates: polynomial, smooth and grown layers."""

import numpy as np

from rnnsynth.training.growth import grown, random_units
from rnnsynth.training.identification.field.polynomials import direction_count, monomials, polynomial_layers
from rnnsynth.training.identification.field.regression import FieldCandidate, RateRegression, RidgeLayer, judged, scored
from rnnsynth.training.problem import Layer
from rnnsynth.training.projection import MAX_PARAMETERS, ROUND, Descent, Projection, advanced
from rnnsynth.training.selection import choose

_TIE = 1.05  # scores this close differ by less than they do between validation stretches
_METHOD = "variable projection"

_DEGREES = range(1, 6)  # a higher one has more weights than a trained layer needs
_MAX_POLYNOMIAL_UNITS, _MAX_ROW = 500, 12  # in all, and along one direction, where 12 reach rounding
_ROWS_PER_COEFFICIENT = 3  # with fewer, the polynomial fits the noise
_NEGLIGIBLE = 0.002  # of the polynomial's own misfit: an error of the units that changes nothing
_CLOSE = 3  # smoothed rates are biased, which flatters a high degree, so lower ones within this factor stay in
_POLYNOMIAL_PENALTY = 1e-2  # of its misfit, for the steps of shooting

_SMOOTH_GAINS = (0.1, 0.25, 0.6, 1.5)  # under a penalty, such random layers act like polynomials of rising degree
_UNITS_PER_VARIABLE = 20  # of a random layer: in three variables, three times what a cubic has terms
_PENALTY_POWERS = range(-11, 1)  # of ten, from what rates without noise allow to one that flattens the fit

_START_GAIN, _START_PENALTY = 0.7, 1e-3  # a smooth and firmly penalised start is easy to move
_SPARE_GAIN = 0.25  # of the units that fill up a set width: so flat that they cannot fit the noise
_PATIENCE, _REAL_GAIN = 3, 0.97  # a descent ends after 3 rounds that each gain under 3%
_ROUNDS, _LAST_ROUNDS = 4, 30  # while the layer grows, and at its full width
_STALLED = 0.9  # two widenings that together gain under 10% end the growth
_UNTIL_CLEAN, _UNTIL_NOISY = 0.7, 0.25  # shares of the budget; with noise, most is left for shooting
_GROWING = 0.7  # of that share


def _random_layer(task: RateRegression, width: int, gain: float, rng: np.random.Generator) -> np.ndarray:
    x = task.training.points.x
    return random_units(x[rng.integers(len(x), size=width)], gain, task.activation, rng)


def _polynomial(task: RateRegression, degree: int, rng: np.random.Generator) -> FieldCandidate:
    """The least-squares polynomial, with no more units than its own error warrants."""
    points, weights = task.training.points, task.training.weights[:, None]
    design, count = monomials(points.x, degree) * weights, direction_count(task.variables, degree)
    coefficients = np.linalg.lstsq(design, points.y * weights, rcond=1e-10)[0]
    misfit = np.linalg.norm(design @ coefficients - points.y * weights)
    widths = range(count * (degree + 1), min(task.width, _MAX_ROW * count) + 1, count)
    for width in [task.width] if task.fixed else widths:
        layers = polynomial_layers(task.variables, degree, width, task.activation, rng)
        task.budget.charge(sum(each.flops for each in layers))
        errors = [max(np.abs(each.misfit @ coefficients).max(), _NEGLIGIBLE * misfit) for each in layers]
        if min(errors) <= _NEGLIGIBLE * misfit:
            break
    units = layers[int(np.argmin(errors))]
    layer = Layer(units.inner, units.outer @ coefficients)
    return scored(
        task, RidgeLayer(layer, float(_POLYNOMIAL_PENALTY * misfit), units.outer), f"polynomial of degree {degree}"
    )


def polynomial_candidates(task: RateRegression, rng: np.random.Generator) -> list[FieldCandidate]:
    """By rising degree, up to the one that no higher degree clearly beats."""
    found = []
    for degree in _DEGREES:
        units = direction_count(task.variables, degree) * (degree + 1)
        rows = _ROWS_PER_COEFFICIENT * direction_count(task.variables + 1, degree)
        if units > min(task.width, _MAX_POLYNOMIAL_UNITS) or rows > len(task.training.weights):
            break
        found.append(_polynomial(task, degree, rng))
    if not found:
        return []
    best = choose(found, _TIE)
    lower = found[: next(index for index, each in enumerate(found) if each is best) + 1]
    return [each for each in lower if each.score <= _CLOSE * best.score]


def smooth_candidates(task: RateRegression, rng: np.random.Generator) -> list[FieldCandidate]:
    """Random layers, each under its best ridge penalty; the best first."""
    width = task.width if task.fixed else min(task.width, _UNITS_PER_VARIABLE * task.variables)
    found = []
    for gain in _SMOOTH_GAINS:
        inner = _random_layer(task, width, gain, rng)
        fits = (task.project(inner, 10.0**power) for power in _PENALTY_POWERS)
        found.append(choose([judged(task, fit, "ridge regression") for fit in fits]))
    return sorted(found, key=lambda candidate: candidate.score)


def _descended(task: RateRegression, fit: Projection, rounds: int, until: float) -> tuple[FieldCandidate, Projection]:
    """Variable projection, stopped when the validation error no longer falls: its best fit, and its last."""
    descent, best, patience = Descent(fit), judged(task, fit, _METHOD), _PATIENCE
    for _ in range(rounds if fit.inner.size <= MAX_PARAMETERS else 0):
        descent = advanced(descent, ROUND, task.budget)
        candidate = judged(task, descent.now, _METHOD)
        patience = _PATIENCE if candidate.score < _REAL_GAIN * best.score else patience - 1
        best = choose([best, candidate])
        if not descent.moving or not patience or task.budget.share_used > until:
            break
    return best, descent.now


def growing_candidates(task: RateRegression, rng: np.random.Generator) -> list[FieldCandidate]:
    """Ever wider trained layers, for as long as the validation error falls, or up to the width that was set."""
    until = _UNTIL_NOISY if task.noisy else _UNTIL_CLEAN
    fit = task.project(_random_layer(task, min(task.width, task.size + 2), _START_GAIN, rng), _START_PENALTY)
    path: list[FieldCandidate] = []
    while True:
        room = task.width - len(fit.inner)
        candidate, fit = _descended(task, fit, _ROUNDS if room else _LAST_ROUNDS, until)
        path.append(candidate)
        stalled = len(path) > 2 and choose(path[-2:]).score > _STALLED * choose(path[:-2]).score
        late = stalled or task.budget.share_used > _GROWING * until
        if not room or (late and not task.fixed):
            return path
        fit = grown(fit, room if late else min(1 + len(fit.inner) // 2, room), rng, task.budget)


def narrowest_good(task: RateRegression, path: list[FieldCandidate], rng: np.random.Generator) -> FieldCandidate:
    """The narrowest of the grown layers that ties with the best. A width that was set is filled with smooth units."""
    best = choose(path, _TIE)
    if task.fixed and (spare := task.width - len(best.model.layer.inner)):
        inner = np.vstack([best.model.layer.inner, _random_layer(task, spare, _SPARE_GAIN, rng)])
        return judged(task, task.project(inner, best.model.penalty), best.method)
    return best

"""Candidates that are fitted to a recording's estimated rates: polynomial, smooth and grown layers."""

import numpy as np

from rnnsynth.training.growth import grown, random_units
from rnnsynth.training.identification.field.polynomials import direction_count, monomials, polynomial_layers
from rnnsynth.training.identification.field.regression import FieldCandidate, RateRegression, RidgeLayer, judged, scored
from rnnsynth.training.problem import Layer
from rnnsynth.training.projection import MAX_PARAMETERS, STEPS_PER_ROUND, Descent, Projection, after_round
from rnnsynth.training.selection import choose

_TIE = 1.05  # scores this close differ by less than they do between validation stretches
_METHOD = "variable projection"

_DEGREES = range(1, 6)  # a higher one has more weights than a trained layer needs
_MOST_POLYNOMIAL_UNITS = 500  # beyond which a polynomial is no small network
_MOST_PER_DIRECTION = 12  # units, which give its powers to rounding
_ROWS_PER_COEFFICIENT = 3  # with fewer, the polynomial fits the noise
_RANK_CUTOFF = 1e-10  # of the largest singular value. An orbit on a curve leaves some monomials undetermined
_NEGLIGIBLE = 0.002  # of the polynomial's own misfit: an error of the units that changes nothing
_CLOSE = 3  # smoothed rates are biased, which flatters a high degree, so lower ones within this factor stay in
_POLYNOMIAL_PENALTY = 1e-2  # of its misfit, for the steps of shooting

_SMOOTH_GAINS = (0.1, 0.25, 0.6, 1.5)  # under a penalty, such random layers act like polynomials of rising degree
_UNITS_PER_VARIABLE = 20  # of a random layer: in three variables, three times what a cubic has terms
_PENALTY_POWERS = range(-11, 1)  # of ten, from what rates without noise allow to one that flattens the fit

_START_GAIN = 0.7  # a smooth start is easy to move
_START_PENALTY = 1e-3  # and so is a firmly penalised one
_SPARE_GAIN = 0.25  # of the units that fill up a set width: so flat that they cannot fit the noise
_REAL_GAIN = 0.97  # times the best score. A round that does not get below this has gained nothing
_PATIENCE = 3  # such rounds in a row end a descent
_GROWING_ROUNDS = 4  # at each width while the layer grows, since the next widening moves it anyway
_LAST_ROUNDS = 30  # at its full width
_STALLED = 0.9  # two widenings that together gain under 10% end the growth
_CLEAN_SHARE = 0.7  # of the budget, for the grown layers of a record without noise
_NOISY_SHARE = 0.25  # with noise, most is left for shooting
_GROWING_SHARE = 0.7  # of that share, after which the layer is no longer widened in steps


def _random_layer(task: RateRegression, width: int, gain: float, rng: np.random.Generator) -> np.ndarray:
    """Return the inner weights of units that each bend at a random row of the data."""
    x = task.training.points.x
    return random_units(x[rng.integers(len(x), size=width)], gain, task.activation, rng)


def _polynomial(task: RateRegression, degree: int, rng: np.random.Generator) -> FieldCandidate:
    """Return the least-squares polynomial as a layer, with no more units than its own error warrants."""
    weights = task.training.weights[:, None]
    design = monomials(task.training.points.x, degree) * weights
    targets = task.training.points.y * weights
    coefficients = np.linalg.lstsq(design, targets, rcond=_RANK_CUTOFF)[0]
    misfit = np.linalg.norm(design @ coefficients - targets)
    negligible = _NEGLIGIBLE * misfit

    if task.fixed:
        widths = [task.width]
    else:
        directions = direction_count(task.variables, degree)
        widest = min(task.width, _MOST_PER_DIRECTION * directions)
        widths = list(range(directions * (degree + 1), widest + 1, directions))
    for width in widths:
        layers = polynomial_layers(task.variables, degree, width, task.activation, rng)
        task.budget.charge(sum(layer.flops for layer in layers))
        # All negligible errors count alike, so that the first such layer wins, which has the smallest weights.
        errors = [max(np.abs(layer.misfit @ coefficients).max(), negligible) for layer in layers]
        if min(errors) <= negligible:
            break

    units = layers[int(np.argmin(errors))]
    layer = Layer(units.inner, units.outer @ coefficients)
    model = RidgeLayer(layer, float(_POLYNOMIAL_PENALTY * misfit), basis=units.outer)
    return scored(task, model, f"polynomial of degree {degree}")


def polynomial_candidates(task: RateRegression, rng: np.random.Generator) -> list[FieldCandidate]:
    """Return polynomials by rising degree, up to the one that no higher degree clearly beats."""
    polynomials = []
    for degree in _DEGREES:
        fewest_units = direction_count(task.variables, degree) * (degree + 1)
        fewest_rows = _ROWS_PER_COEFFICIENT * direction_count(task.variables + 1, degree)
        if fewest_units > min(task.width, _MOST_POLYNOMIAL_UNITS) or fewest_rows > len(task.training.weights):
            break
        polynomials.append(_polynomial(task, degree, rng))
    if not polynomials:
        return []

    best = choose(polynomials, _TIE)
    place = next(index for index, candidate in enumerate(polynomials) if candidate is best)
    return [candidate for candidate in polynomials[: place + 1] if candidate.score <= _CLOSE * best.score]


def smooth_candidates(task: RateRegression, rng: np.random.Generator) -> list[FieldCandidate]:
    """Return random layers, each under its best ridge penalty. The best comes first."""
    width = task.width if task.fixed else min(task.width, _UNITS_PER_VARIABLE * task.variables)
    candidates = []
    for gain in _SMOOTH_GAINS:
        inner = _random_layer(task, width, gain, rng)
        fits = (task.project(inner, 10.0**power) for power in _PENALTY_POWERS)
        candidates.append(choose([judged(task, fit, "ridge regression") for fit in fits]))
    return sorted(candidates, key=lambda candidate: candidate.score)


def _descended(task: RateRegression, fit: Projection, rounds: int, until: float) -> tuple[FieldCandidate, Projection]:
    """Move the units by variable projection until the validation error no longer falls, or the share `until` of the
    budget is used. Return the best fit, and the last."""
    descent = Descent(fit)
    best = judged(task, fit, _METHOD)
    if fit.inner.size > MAX_PARAMETERS:
        return best, descent.now

    rounds_without_gain = 0
    for _ in range(rounds):
        descent = after_round(descent, STEPS_PER_ROUND, task.budget)
        candidate = judged(task, descent.now, _METHOD)
        if candidate.score < _REAL_GAIN * best.score:
            rounds_without_gain = 0
        else:
            rounds_without_gain += 1
        best = choose([best, candidate])
        if not descent.moving or rounds_without_gain == _PATIENCE or task.budget.share_used > until:
            break
    return best, descent.now


def growing_candidates(task: RateRegression, rng: np.random.Generator) -> list[FieldCandidate]:
    """Return ever wider trained layers, for as long as the validation error falls, or up to the width that was set."""
    until = _NOISY_SHARE if task.noisy else _CLEAN_SHARE
    first_width = min(task.width, task.size + 2)
    fit = task.project(_random_layer(task, first_width, _START_GAIN, rng), _START_PENALTY)
    path: list[FieldCandidate] = []
    while True:
        room = task.width - len(fit.inner)
        candidate, fit = _descended(task, fit, _GROWING_ROUNDS if room else _LAST_ROUNDS, until)
        path.append(candidate)

        has_stalled = len(path) > 2 and choose(path[-2:]).score > _STALLED * choose(path[:-2]).score
        is_ending = has_stalled or task.budget.share_used > _GROWING_SHARE * until
        if not room or (is_ending and not task.fixed):
            return path
        added = room if is_ending else min(1 + len(fit.inner) // 2, room)
        fit = grown(fit, added, rng, task.budget)


def narrowest_good(task: RateRegression, path: list[FieldCandidate], rng: np.random.Generator) -> FieldCandidate:
    """Return the narrowest of the grown layers that ties with the best. A set width is filled with smooth units."""
    best = choose(path, _TIE)
    spare = task.width - len(best.model.layer.inner)
    if not task.fixed or not spare:
        return best
    inner = np.vstack([best.model.layer.inner, _random_layer(task, spare, _SPARE_GAIN, rng)])
    return judged(task, task.project(inner, best.model.penalty), best.method)

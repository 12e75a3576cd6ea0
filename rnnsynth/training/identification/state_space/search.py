"""The search over the order, the width and the penalty of a model with units.

Some linear models get units first. The best of those is then grown one move at a time: by a state, by a lower penalty,
or by more units. A linear model cannot see the states that only feed a nonlinearity, and this growth finds them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.training.identification.state_space.candidates import FIRST_TEACHER_RATE, CrossValidation, PlantCandidate
from rnnsynth.training.identification.state_space.fits import PENALTIES, FoldFits
from rnnsynth.training.selection import choose, stalled

TIE = 1 / 0.93  # scores within this factor differ by less than they do between folds and starts
# An integrator is recorded in a closed loop, along a few paths. A more flexible model can fit those in ways that fail
# just beside them, and its integral never forgets such an error. So there it must halve the error to win.
INTEGRAL_TIE = 2

_MOST_BASES = 5  # linear models that get units
_ADEQUATE = (2, 1.15, 1.02)  # times the best linear model's score. The lowest order within each of these gets units
_FIRST_WIDTH = 8  # units for a model of one variable. Each further variable adds two
_WIDEST_START = 14  # units for a driven record, where growth adds the rest
_WIDEST = 64
_MOST_WEIGHTS = 1200  # with more, the budget pays for only a few steps
_GAIN = 0.5  # of the first units, which are then almost polynomials
_SHARP_GAIN = 2.0  # of later ones, for corners

_GENTLE_TEACHER_RATE = 0.3  # per time scale, for a model that will run free. It must not come to rely on the rows
_FORCED_PENALTY = PENALTIES[3]  # a teacher-forced fit cannot run off, so it needs no more
_SILENCING = PENALTIES[1]  # from this penalty up, the units may have no room to gain anything
_PATIENCE = 2  # lower penalties without a gain, after which none is tried
_GAINING = 0.98  # times the best score so far

Move = Callable[[FoldFits], PlantCandidate | None]


@dataclass(frozen=True)
class Limits:
    """What the user has set."""

    hidden_states: int | None
    width: int | None  # exactly so many units, with one for each state
    most_units: int | None


@dataclass(frozen=True)
class Search:
    validation: CrossValidation
    rng: np.random.Generator
    limits: Limits

    def room(self, order: int) -> int:
        """Return the most units that a model of this order may have, beside the one for each state."""
        inputs = self.validation.record.inputs
        linear_weights = order * (order + inputs + 1)
        weights_per_unit = 2 * order + inputs + 1
        affordable = max((_MOST_WEIGHTS - linear_weights) // weights_per_unit, 0)
        allowed = self.limits.width or self.limits.most_units or _WIDEST + order
        return min(_WIDEST, affordable, allowed - order)

    def allows(self, order: int, width: int) -> bool:
        hidden = order - self.validation.record.size
        return self.limits.hidden_states in (None, hidden) and width <= self.room(order)

    def with_set_order(self, linear: list[PlantCandidate]) -> list[PlantCandidate]:
        """If `hidden_states` is set, return the linear model of that order, or the largest with idle states added."""
        if self.limits.hidden_states is None:
            return linear
        order = self.validation.record.size + self.limits.hidden_states
        within = [candidate for candidate in linear if candidate.model.order <= order]
        if not within:
            return []
        largest = max(within, key=lambda candidate: (candidate.model.order, -candidate.score))
        if largest.model.order == order:
            return [largest]
        return [self.validation.judged(self.validation.with_states(largest.model, order))]

    def _bases(self, linear: list[PlantCandidate]) -> list[FoldFits]:
        """Return the linear models that get units. How well a linear model does says little of the order that a
        nonlinear one needs. So all low orders are tried, unless a long driven record makes that too costly."""
        record = self.validation.record
        places = set(range(len(linear)))
        if record.inputs and not record.is_short and linear:
            best = choose(linear).score
            places = set(range(min(2, len(linear))))
            for factor in _ADEQUATE:
                places.add(next(place for place, one in enumerate(linear) if one.score <= factor * best))
        models = [linear[place].model for place in sorted(places)[:_MOST_BASES]]
        return [model for model in models if self.room(model.order) > 0]

    def _along_penalties(self, fits: FoldFits) -> PlantCandidate:
        """Return the best model as the penalty is lowered in steps from that of `fits`."""
        path: list[PlantCandidate] = []
        without_gain = 0
        for penalty in PENALTIES:
            if penalty > fits.penalty:
                continue
            best_before = min((candidate.score for candidate in path), default=np.inf)
            path.append(self.validation.fitted(replace(path[-1].model if path else fits, penalty=penalty)))
            if path[-1].score < _GAINING * best_before or penalty >= _SILENCING:
                without_gain = 0
            else:
                without_gain += 1
            if without_gain == _PATIENCE or self.validation.budget.spent:
                break
        return choose(path)

    def _started(self, base: FoldFits, linear_inputs: bool, teacher_rate: float) -> PlantCandidate:
        """Return the base with units. With a `teacher_rate`, they are first fitted under teacher forcing."""
        record = self.validation.record
        count = self.room(base.order)
        if not self.limits.width:
            count = min(count, _FIRST_WIDTH + 2 * (base.order + record.inputs - 1))
            if record.inputs:
                count = min(count, _WIDEST_START)
        gain = _SHARP_GAIN if record.has_integrals else _GAIN  # what is integrated is mostly a speed, with friction
        fits = self.validation.with_units(base, count, gain, linear_inputs, self.rng)
        if teacher_rate:
            fits = self.validation.descended(replace(fits, penalty=_FORCED_PENALTY), teacher_rate)
        return self._along_penalties(fits)

    def starts(self, linear: list[PlantCandidate]) -> list[PlantCandidate]:
        """Return a model with units for each base, by rising order."""
        record = self.validation.record
        bases = self._bases(linear)
        starts = []
        for base in bases:
            starts.append(self._started(base, record.has_integrals, FIRST_TEACHER_RATE if record.teacher_rate else 0.0))
            if self.validation.budget.spent or (not record.inputs and stalled(starts, 2, TIE)):
                break
        if not starts or not record.inputs:
            return starts
        if record.has_integrals:
            return self._with_inputs_through_units(bases, starts)
        if record.is_short and TIE * choose(starts).score < choose(linear).score:
            return self._restarted(bases, starts)
        return starts

    def _restarted(self, bases: list[FoldFits], starts: list[PlantCandidate]) -> list[PlantCandidate]:
        """Start each again under teacher forcing, from the highest order down, while the budget lasts.

        Free runs through a short record have many local minima. A plant that is far from linear also leaves a linear
        model's free run nothing to learn its hidden states from. Under teacher forcing, the outputs reveal them.
        """
        better = list(starts)
        for place in reversed(range(len(starts))):
            forced = bases[place].forced
            if forced and not self.validation.budget.spent:
                better[place] = choose(
                    [starts[place], self._started(forced, linear_inputs=False, teacher_rate=_GENTLE_TEACHER_RATE)]
                )
        return better

    def _with_inputs_through_units(self, bases: list[FoldFits], starts: list[PlantCandidate]) -> list[PlantCandidate]:
        """Try the best model with an integral again, whose inputs have so far entered linearly. If that halves its
        error, as behind a valve that saturates, it stands alone."""
        best = choose(starts, TIE)
        best_base = next(base for base, start in zip(bases, starts) if start is best)
        through_units = self._started(best_base, linear_inputs=False, teacher_rate=0.0)
        return [through_units] if INTEGRAL_TIE * through_units.score < best.score else starts

    def _more_states(self, fits: FoldFits, count: int) -> PlantCandidate | None:
        order = fits.order + count
        if not self.validation.record.inputs or not self.allows(order, fits.width):
            return None
        return self.validation.fitted(self.validation.with_states(fits, order))

    def _lower_penalty(self, fits: FoldFits) -> PlantCandidate | None:
        lower = [penalty for penalty in PENALTIES if penalty < fits.penalty]
        return self.validation.fitted(replace(fits, penalty=lower[0])) if lower else None

    def _more_units(self, fits: FoldFits) -> PlantCandidate | None:
        count = min(fits.width, self.room(fits.order) - fits.width)
        if not count:
            return None
        wider = self.validation.with_units(fits, count, _SHARP_GAIN, fits.inputs_are_linear, self.rng)
        one_step_higher = min((penalty for penalty in PENALTIES if penalty > fits.penalty), default=fits.penalty)
        return self._along_penalties(replace(wider, penalty=one_step_higher))

    def grown(self, best: PlantCandidate) -> list[PlantCandidate]:
        """Return the models that growth finds. A move that gains is repeated, and gives the others another turn."""
        moves: list[Move] = [
            lambda fits: self._more_states(fits, 1),
            self._lower_penalty,
            self._more_units,
            lambda fits: self._more_states(fits, 2),  # an oscillation needs two
        ]
        has_integrals = self.validation.record.has_integrals
        margin = INTEGRAL_TIE if has_integrals else TIE
        candidates = []
        untried = list(moves)
        while untried and not self.validation.budget.spent:
            move = untried.pop(0)
            larger = move(best.model)
            if larger is None:
                continue
            improves = margin * larger.score < best.score
            if improves or not has_integrals:
                candidates.append(larger)
            if improves:
                best = larger
                untried = list(dict.fromkeys([move, *untried[:-1], *moves]))
        return candidates

"""The search over a model's order, width and penalty.

Some linear models get units first. The best of those is then grown one step at a time: by a state, by a lower penalty,
or by more units. A linear model cannot see the states that only feed a nonlinearity, and this growth finds them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.training.identification.state_space.candidates import (
    FIRST_PULL,
    INTEGRAL_TIE,
    PENALTIES,
    CrossValidation,
    FoldFits,
    PlantCandidate,
)
from rnnsynth.training.selection import choose, stalled

TIE = 1 / 0.93  # scores within this factor differ by less than they do between folds and starts
_UNDRIVEN_STATES = 4  # hidden ones. A model with units costs far more for each state
_ADEQUATE = (2, 1.15, 1.02)  # times the best linear model's score. The lowest order within each of these gets units
_FIRST_WIDTH, _WIDEST, _MOST_WEIGHTS = 8, 64, 1200  # with more weights, the budget pays for only a few steps
_WIDEST_START = 14  # for a driven record, where growth adds the rest
_GAIN, _SHARP_GAIN = 0.5, 2.0  # of the first units, which are almost polynomials, and of later ones, for corners
_FIRST_PULLED = 3  # the place in PENALTIES at which a pulled run begins. It cannot run off, so it needs less


@dataclass(frozen=True)
class Search:
    validation: CrossValidation
    rng: np.random.Generator
    hidden_states: int | None  # these three as the user has set them
    width: int | None  # exactly so many units, with one for each state
    most: int | None

    def room(self, order: int) -> int:
        """The most units that a model of this order may have."""
        inputs = self.validation.record.inputs
        affordable = max((_MOST_WEIGHTS - order * (order + inputs + 1)) // (2 * order + inputs + 1), 0)
        return min(_WIDEST, affordable, (self.width or self.most or _WIDEST + order) - order)

    def allows(self, fits: FoldFits) -> bool:
        hidden = fits.order - self.validation.record.size
        return self.hidden_states in (None, hidden) and fits.width <= self.room(fits.order)

    def with_set_order(self, linear: list[PlantCandidate]) -> list[PlantCandidate]:
        """If `hidden_states` is set, the best linear model that fits into that order, with idle states to fill it."""
        if self.hidden_states is None:
            return linear
        order = self.validation.record.size + self.hidden_states
        if exact := [each for each in linear if each.model.order == order and not self.validation.record.inputs]:
            return exact
        if not (within := [each for each in linear if each.model.order <= order]):
            return []
        best = choose([replace(each, folds=None) for each in reversed(within)], _ADEQUATE[1])
        return [self.validation.judged(self.validation.with_states(best.model, order))]

    def _bases(self, linear: list[PlantCandidate]) -> list[FoldFits]:
        """The lowest orders always get units, as a linear model may use its states to mimic a nonlinearity."""
        if self.validation.record.inputs:
            best = choose(linear).score
            adequate = {next(at for at, each in enumerate(linear) if each.score <= tie * best) for tie in _ADEQUATE}
            linear = [
                each for at, each in enumerate(linear) if at < 2 + self.validation.record.is_short or at in adequate
            ]
        return [each.model for each in linear[: _UNDRIVEN_STATES + 1] if self.room(each.model.order) > 0]

    def _started(self, base: FoldFits, linear_inputs: bool) -> PlantCandidate:
        validation, record = self.validation, self.validation.record
        usual = _FIRST_WIDTH + 2 * (base.order + record.inputs - 1)
        count = min(self.room(base.order), _WIDEST if self.width else _WIDEST_START if record.inputs else usual)
        gain = _SHARP_GAIN if record.drifting.any() else _GAIN  # what is integrated is mostly a speed, with friction
        fits = validation.with_units(base, count if self.width else min(count, usual), gain, linear_inputs, self.rng)
        if record.pull:
            fits = validation.descended(replace(fits, penalty=PENALTIES[_FIRST_PULLED]), FIRST_PULL)
        return validation.along_penalties(fits)

    def starts(self, linear: list[PlantCandidate]) -> list[PlantCandidate]:
        """One for each base, by rising order. The best is tried again with the inputs entering the other way, linearly
        or through the units, and replaces them all if it wins."""
        record, budget, found = self.validation.record, self.validation.budget, []
        bases, integrates = self._bases(linear) if linear else [], bool(record.drifting.any())
        for base in bases:
            found.append(self._started(base, linear_inputs=integrates))
            if budget.spent or (not record.inputs and stalled(found, 2, TIE)):
                break
        if not (found and record.inputs):
            return found
        best = choose(found, TIE)
        other = self._started(next(base for base, each in zip(bases, found) if each is best), not integrates)
        wins = INTEGRAL_TIE * other.score < best.score if integrates else choose([other, best], TIE) is other
        return [other] if wins else found

    def _more_states(self, fits: FoldFits, count: int) -> PlantCandidate | None:
        order = fits.order + count
        if self.hidden_states is not None or not self.validation.record.inputs or fits.width > self.room(order):
            return None
        return self.validation.fitted(self.validation.with_states(fits, order))

    def _lower_penalty(self, fits: FoldFits) -> PlantCandidate | None:
        lower = [penalty for penalty in PENALTIES if penalty < fits.penalty]
        return self.validation.fitted(replace(fits, penalty=lower[0])) if lower else None

    def _more_units(self, fits: FoldFits) -> PlantCandidate | None:
        if not (count := min(fits.width, self.room(fits.order) - fits.width)):
            return None
        wider = self.validation.with_units(fits, count, _SHARP_GAIN, fits.inputs_are_linear, self.rng)
        return self.validation.along_penalties(replace(wider, penalty=3.1 * fits.penalty))

    def grown(self, best: PlantCandidate) -> list[PlantCandidate]:
        """A step that gains is repeated, and gives the others another turn. An oscillation needs two states."""
        steps: list[Callable[[FoldFits], PlantCandidate | None]] = [
            lambda fits: self._more_states(fits, 1),
            self._lower_penalty,
            self._more_units,
            lambda fits: self._more_states(fits, 2),
        ]
        found, waiting, integrates = [], list(steps), bool(self.validation.record.drifting.any())
        while waiting and not self.validation.budget.spent:
            if (grown := (step := waiting.pop(0))(best.model)) is None:
                continue
            gains = (INTEGRAL_TIE if integrates else TIE) * grown.score < best.score
            found += [grown] * (gains or not integrates)
            if gains:
                best, waiting = grown, list(dict.fromkeys([step, *waiting[:-1], *steps]))
        return found

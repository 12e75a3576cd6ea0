"""Random signals of the kinds that experiments use: held, zero, steps, pulses and smooth noise.

Each kind is a function of the `limits` of the signal's values, the `span` of time that it covers, and a generator.
"""

from collections.abc import Callable

import numpy as np

from rnnsynth.systems.signals import KnownSignal, Piecewise, Sampled, constant

# Each pair is the least and the most, between which a signal's own is drawn uniformly.
_STEP_COUNTS = (1, 5)
_PULSE_COUNTS = (1, 3)
_PULSE_WIDTHS = (0.02, 0.12)  # shares of the span. The most pulses of the greatest width must fit into it
_KNOT_COUNTS = (4, 16)  # of smooth noise

Limits = tuple[float, float]


def _resting_value(limits: Limits) -> float:
    """Return zero, or the nearest value to it within the limits."""
    return float(np.clip(0.0, *limits))


def held(limits: Limits, span: Limits, rng: np.random.Generator) -> KnownSignal:
    """Return a signal that keeps one random value."""
    return constant(float(rng.uniform(*limits)))


def zero(limits: Limits, span: Limits, rng: np.random.Generator) -> KnownSignal:
    """Return a signal that stays at rest."""
    return constant(_resting_value(limits))


def steps(limits: Limits, span: Limits, rng: np.random.Generator) -> KnownSignal:
    """Return a signal that jumps between random levels at random times."""
    count = rng.integers(*_STEP_COUNTS, endpoint=True)
    jump_times = np.sort(rng.uniform(*span, count))
    levels = rng.uniform(*limits, count + 1)
    return Sampled(times=np.append(span[0], jump_times), values=levels, held=True)


def pulses(limits: Limits, span: Limits, rng: np.random.Generator) -> KnownSignal:
    """Return square pulses of random heights from rest. The span is cut into equal slots, with one pulse in each."""
    start, end = span
    length = end - start
    count = int(rng.integers(*_PULSE_COUNTS, endpoint=True))

    widths = length * rng.uniform(*_PULSE_WIDTHS, count)
    slot_starts = start + np.arange(count) * length / count
    room_in_slots = length / count - widths
    onsets = slot_starts + rng.random(count) * room_in_slots
    heights = rng.uniform(*limits, count)

    # Onsets and ends alternate, and so do the heights and the resting value.
    rest = _resting_value(limits)
    edges = np.column_stack([onsets, onsets + widths]).ravel()
    levels = np.column_stack([heights, np.full(count, rest)]).ravel()
    return Sampled(times=np.append(start, edges), values=np.append(rest, levels), held=True)


def smooth_noise(limits: Limits, span: Limits, rng: np.random.Generator) -> KnownSignal:
    """Return random values at even knots, joined by cubics that are level at both ends and so never overshoot.

    Between two knots, as x runs from -1 to 1, the signal is  middle + half_rise · (3x - x³) / 2.
    """
    count = rng.integers(*_KNOT_COUNTS, endpoint=True)
    values = rng.uniform(*limits, count)
    middles = (values[1:] + values[:-1]) / 2
    half_rises = np.diff(values) / 2
    coefficients = np.column_stack([-half_rises / 2, 0 * half_rises, 3 * half_rises / 2, middles])  # of x³, x², x and 1
    return Piecewise(knots=np.linspace(*span, count), coefficients=coefficients)


KINDS: tuple[Callable[[Limits, Limits, np.random.Generator], KnownSignal], ...] = (
    held,
    zero,
    steps,
    pulses,
    smooth_noise,
)


class SignalDeck:
    """Signals for one variable. The kinds are dealt like cards, so that any five signals in a row hold most of them."""

    def __init__(self, limits: Limits, span: Limits, rng: np.random.Generator) -> None:
        self.limits = limits
        self.span = span
        self.rng = rng
        self._undealt: list[int] = []  # indices into KINDS

    def deal(self) -> KnownSignal:
        """Return a random signal of the next kind. The kinds are shuffled anew once all have been dealt."""
        if not self._undealt:
            self._undealt = self.rng.permutation(len(KINDS)).tolist()
        draw = KINDS[self._undealt.pop()]
        return draw(self.limits, self.span, self.rng)

"""Random signals of the kinds that experiments use: held, zero, steps, pulses and smooth noise."""

from collections.abc import Callable

import numpy as np

from rnnsynth.systems.signals import KnownSignal, Piecewise, Sampled, constant

_STEPS = (1, 5)  # the fewest and the most jumps within the span
_PULSES = (1, 3)
_PULSE_LENGTHS = (0.02, 0.12)  # shares of the span
_KNOTS = (4, 16)  # of smooth noise

Limits = tuple[float, float]


def _rest(limits: Limits) -> float:
    """Zero, or the nearest value to it within the limits."""
    return float(np.clip(0.0, *limits))


def held(limits: Limits, span: Limits, rng: np.random.Generator) -> KnownSignal:
    return constant(float(rng.uniform(*limits)))


def zero(limits: Limits, span: Limits, rng: np.random.Generator) -> KnownSignal:
    return constant(_rest(limits))


def steps(limits: Limits, span: Limits, rng: np.random.Generator) -> KnownSignal:
    jumps = np.sort(rng.uniform(*span, rng.integers(*_STEPS, endpoint=True)))
    return Sampled(np.append(span[0], jumps), rng.uniform(*limits, len(jumps) + 1), held=True)


def pulses(limits: Limits, span: Limits, rng: np.random.Generator) -> KnownSignal:
    """From rest. Each pulse lies within an equal share of the span."""
    count, length = int(rng.integers(*_PULSES, endpoint=True)), span[1] - span[0]
    widths = length * rng.uniform(*_PULSE_LENGTHS, count)
    begins = span[0] + np.arange(count) * length / count + rng.random(count) * (length / count - widths)
    edges = np.column_stack([begins, begins + widths]).ravel()
    levels = np.column_stack([rng.uniform(*limits, count), np.full(count, _rest(limits))]).ravel()
    return Sampled(np.append(span[0], edges), np.append(_rest(limits), levels), held=True)


def smooth_noise(limits: Limits, span: Limits, rng: np.random.Generator) -> KnownSignal:
    """Random values at even knots, joined by the cubic (3x - x³) / 2, which is level at both ends of each piece."""
    values = rng.uniform(*limits, rng.integers(*_KNOTS, endpoint=True))
    middles, halves = (values[1:] + values[:-1]) / 2, np.diff(values) / 2
    coefficients = np.column_stack([-halves / 2, 0 * halves, 3 * halves / 2, middles])
    return Piecewise(np.linspace(*span, len(values)), coefficients)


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
        self.limits, self.span, self.rng = limits, span, rng
        self.waiting: list[int] = []

    def deal(self) -> KnownSignal:
        if not self.waiting:
            self.waiting = self.rng.permutation(len(KINDS)).tolist()
        return KINDS[self.waiting.pop()](self.limits, self.span, self.rng)

"""Terms in t alone, as inputs that no user has to supply."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.expressions.program import Program
from rnnsynth.expressions.switches import switch_times
from rnnsynth.fitted.rewrites.base import Rewrite
from rnnsynth.systems.fields import with_removable_limits
from rnnsynth.systems.signals import CLOCK, TIME, Signal, parsed

_PROBES = 20_001  # even times at which a term is looked at for its range
_MARGIN = 0.15  # of that range, for both sides together. It holds a peak that falls between two probes


@dataclass(frozen=True)
class TimeTerm(Rewrite):
    """A term in t alone, or t itself, is an input of the network. The input is named by the term's text."""

    text: str

    def describe(self) -> str:
        return f"the term {self.text} is an input of the network"

    def missing_signals(self, given: Collection[str]) -> dict[str, Signal]:
        if self.text in given:  # as it is where the spec is at hand, which spares loading the parser
            return {}
        if self.text == TIME:
            return {TIME: CLOCK}
        return {self.text: parsed(self.text)}


def signal_range(name: str, program: Program, duration: float) -> list[float]:
    """Return limits that hold the term with that name and program from t = 0 to the duration, with a margin.

    The margin goes at most halfway to zero, where the field may have a pole.
    """
    values = _probed_values(name, program, duration)
    low = values.min()
    high = values.max()

    width = high - low or abs(high) or 1.0  # a constant term goes by its size
    margin = _MARGIN * width / 2
    new_low = low - margin
    new_high = high + margin
    if low > 0:
        new_low = max(new_low, low / 2)
    if high < 0:
        new_high = min(new_high, high / 2)
    return [new_low, new_high]


def _probed_values(name: str, program: Program, duration: float) -> np.ndarray:
    """Return the term at even times, and on both sides of each switch. Raise an InputError where it is undefined."""
    switches = switch_times(program, 0, duration)
    times = np.concatenate([np.linspace(0, duration, _PROBES), switches, np.nextafter(switches, 0)])
    values = with_removable_limits(program, times[:, None])[:, 0]

    undefined_times = times[~np.isfinite(values)]
    if len(undefined_times):
        raise InputError(
            f"equations: the term {quote(name)} is undefined at t = {undefined_times[0]:g}. "
            "Define it for the whole duration."
        )
    return values

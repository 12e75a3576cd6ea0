"""Terms in t alone, as inputs that no user has to supply."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.expressions.program import Program
from rnnsynth.expressions.switches import switch_times
from rnnsynth.fitted.rewrites.base import Rewrite
from rnnsynth.systems.fields import with_limits
from rnnsynth.systems.signals import CLOCK, TIME, Signal, parsed

_TIMES, _MARGIN = 20_001, 0.15


@dataclass(frozen=True)
class TimeTerm(Rewrite):
    """A term in t alone, or t itself, is an input of the network. The input is named by the term's text."""

    text: str

    def describe(self) -> str:
        return f"the term {self.text} is an input of the network"

    def missing_signals(self, given: Collection[str]) -> dict[str, Signal]:
        if self.text in given:  # as it is where the spec is at hand, which spares loading the parser
            return {}
        return {self.text: CLOCK if self.text == TIME else parsed(self.text)}


def signal_range(name: str, program: Program, duration: float) -> list[float]:
    """With a margin, except beyond zero, where the field may have a pole."""
    switches = switch_times(program, 0, duration)
    times = np.concatenate([np.linspace(0, duration, _TIMES), switches, np.nextafter(switches, 0)])
    values = with_limits(program, times[:, None])[:, 0]
    for time in times[~np.isfinite(values)][:1]:
        raise InputError(
            f"equations: the term {quote(name)} is undefined at t = {time:g}. Define it for the whole duration."
        )
    low, high = values.min(), values.max()
    margin = _MARGIN * (high - low or abs(high) or 1.0) / 2
    return [
        max(low - margin, low / 2) if low > 0 else low - margin,
        min(high + margin, high / 2) if high < 0 else high + margin,
    ]

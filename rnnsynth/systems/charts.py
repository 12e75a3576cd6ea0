"""How a network carries the user's states. An output's name says it: `log(x)`, or `cos(phi)` and then `sin(phi)`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, quote

_CARRIED = re.compile(r"(\w*)(log|cos|sin)\((.+)\)")  # a coupled network's label comes first


@dataclass(frozen=True)
class Chart:
    states: tuple[str, ...]  # the user's
    kinds: tuple[str, ...]  # for each: "", "log" or "cos"
    columns: tuple[int, ...]  # where each begins among the outputs

    @staticmethod
    def of(outputs: Sequence[str]) -> "Chart":
        found = [(_CARRIED.fullmatch(name), name, column) for column, name in enumerate(outputs)]
        rows = [(m.group(1) + m.group(3), m.group(2), at) if m else (name, "", at) for m, name, at in found]
        return Chart(*zip(*(row for row in rows if row[1] != "sin")))

    @property
    def plain(self) -> bool:
        return not any(self.kinds)

    @property
    def circles(self) -> list[int]:
        """The column of each cosine. Its sine follows it."""
        return [column for kind, column in zip(self.kinds, self.columns) if kind == "cos"]

    def inward(self, states: Any, library: Any = np) -> Any:
        """(..., states) -> (..., outputs), by NumPy or by torch."""
        parts = []
        for column, (name, kind) in enumerate(zip(self.states, self.kinds)):
            values = states[..., column]
            if kind == "log" and not (values > 0).all():
                raise InputError(
                    f"{quote(name)} starts at {float(values.min()):g}, but is a logarithm. Start it above 0."
                )
            parts += (
                [getattr(library, each)(values) for each in (kind, "sin")[: 1 + (kind == "cos")]] if kind else [values]
            )
        return library.stack(parts, -1)

    def outward(self, outputs: Any, library: Any = np) -> Any:
        """The reverse, with angles in [-π, π]."""
        back = {"": lambda at: outputs[..., at], "log": lambda at: library.exp(outputs[..., at])}
        back["cos"] = lambda at: library.arctan2(outputs[..., at + 1], outputs[..., at])
        return library.stack([back[kind](at) for kind, at in zip(self.kinds, self.columns)], -1)

    def along(self, outputs: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Orbits (N, T, outputs) as the user's states, with each angle unwound from its start (N, states).

        An angle must move by less than π between two rows.
        """
        states = self.outward(outputs)
        for column in (column for column, kind in enumerate(self.kinds) if kind == "cos"):
            angles = np.unwrap(states[..., column], axis=1)
            states[..., column] = angles - angles[:, :1] + starts[:, [column]]
        return states

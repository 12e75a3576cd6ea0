"""What every rewrite offers, and the change of one state's coordinate."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rnnsynth.systems.signals import Signal


class Rewrite(ABC):
    """One change on the way from the user's system to the fitted one.

    Each kind is a frozen dataclass, and overrides only what it changes.
    """

    @abstractmethod
    def describe(self) -> str:
        """Return a sentence for the user."""

    @property
    def subject(self) -> str | None:
        """What the fit's errors and proofs are about, if this makes it something other than the user's system."""
        return None

    @property
    def remedy(self) -> str | None:
        """What the user can do if this is why a network is off. It completes "It may help to"."""
        return None

    @property
    def obstacle(self) -> str | None:
        """Why the orbits are not those of a field of the outputs and inputs alone, if this is a reason."""
        return None

    @property
    def added_starts(self) -> tuple[float, ...]:
        """The first values of any states that it adds to those of the user's `equations`."""
        return ()

    def missing_signals(self, given: Collection[str]) -> dict[str, Signal]:
        """Return its own signals for the inputs that it adds, except for those that are given."""
        return {}

    def to_record(self) -> dict[str, Any]:
        """Return its fields, for a kind that the network file records. Their names and order are part of the format."""
        return dict(vars(self))

    def labelled(self, label: str) -> "Rewrite":
        """Return the rewrite as it applies once the network is the member `label` of a coupled one."""
        return self


@dataclass(frozen=True)
class Coordinate(Rewrite):
    """A state x is fitted as y = φ(x), which has one entry or several. This class itself is the identity.

    By Itô's rule, dx = F dt + g dW becomes dy = (φ' F + φ'' g² / 2) dt + φ' g dW. The way back needs no such rule:
    `restore` maps each noisy trial point by point.

    Where a method takes a `library`, that is NumPy, torch or the functions of an expression.
    """

    state: str

    def describe(self) -> str:
        return f"{self.state} is fitted as {' and '.join(self.outputs)}"

    @property
    def subject(self) -> str:
        return f"{' and '.join(self.outputs)} in place of {self.state}"

    @property
    def remedy(self) -> str:
        return f"fit {self.state} as it is"

    def labelled(self, label: str) -> "Coordinate":
        return replace(self, state=f"{label}_{self.state}")

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the entries of y."""
        return (self.state,)

    def forward(self, x: Any, library: Any = np) -> list[Any]:
        """Return the entries of φ(x), each of x's shape."""
        return [x]

    def restore(self, y: Any, library: Any = np) -> Any:
        """Return x (...) from y (..., outputs)."""
        return y[..., 0]

    def restore_orbits(self, y: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Return x (orbits, times) from y (orbits, times, outputs), for orbits whose x began at `starts` (orbits,)."""
        return self.restore(y)

    def check_start(self, x: Any) -> None:
        """Raise an InputError if φ is not defined at these values."""

    def forward_limits(self, limits: np.ndarray) -> np.ndarray:
        """Return the box (outputs, 2) in which y lies while x is within its limits (2,). NaN stands for no limit."""
        return limits[None]

    def restore_limits(self, box: np.ndarray) -> np.ndarray:
        """Return the limits (2,) of x while y is within the box (outputs, 2)."""
        return box[0]

    def tangent(self, y: np.ndarray) -> np.ndarray:
        """Return the direction (N, outputs) of φ' at each y (N, outputs), with the length 1."""
        return np.ones_like(y)

    def error_scale(self, ranges: np.ndarray) -> np.ndarray:
        """Return what an error in each entry of y is divided by, given their ranges (outputs,) along the orbits."""
        return ranges

    def substitute(self, expression: Any, x: Any, y: list[Any]) -> Any:
        """Return the SymPy expression with the symbols y in place of the symbol x."""
        return expression.xreplace({x: y[0]})

    def restoring_rates(self, y: list[Any], pace: Any) -> list[Any]:
        """Return terms for the rates of y that are zero wherever y = φ(x), and lead any other y there at that pace."""
        return [0 for _ in y]

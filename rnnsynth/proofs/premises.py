"""The system and the box that the proofs are about, and the exception by which a proof gives up."""

import numpy as np

from rnnsynth.errors import Unavailable
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.systems.regions import Region

TIME_OUT = "time out: raise the proof's time limit"
BLACK_BOX = "the field is a black box (a Python function), not equations"

# An input with a signal gets this share of its half range as extra room, so that the enclosure of a signal that just
# touches its limits still fits. `up` alone adds 1e-9.
_SIGNAL_ROOM = 1e-8


class NotProved(Exception):
    """No bound was proved. The message says why."""


def provable(system: FittedSystem) -> FittedSystem:
    """Return the form of the system in which every constant is exact, or is enclosed when its programs run."""
    if isinstance(system.unfolded, Unavailable):
        raise NotProved(system.unfolded.reason)
    return system.unfolded or system


def outer_box(system: FittedSystem, region: Region) -> Region:
    """Return the region's box, widened so that it holds the spec's decimal limits as well as their floats."""
    driven_inputs = [*system.signals, *system.coordinates.varied]
    # The box must be the same under every condition, since E_max is proved once.
    for condition in system.spec.get("conditions", ()):
        driven_inputs.extend(condition.get("signals", ()))

    room = _SIGNAL_ROOM * region.half * np.isin(system.variables, driven_inputs)
    low = np.nextafter(region.low - room, -np.inf)
    high = np.nextafter(region.high + room, np.inf)
    return Region(low, high)

"""Stage: the system as it is fitted, in its coordinates and with any corner smoothed on which an orbit would stick."""

import math

import numpy as np

from rnnsynth.solvers.equations import true_orbits
from rnnsynth.systems.build import build_system
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.rewriting import rewritten
from rnnsynth.systems.spec import Description
from rnnsynth.systems.system import System, default_drive

_CORNERS = frozenset({"sign", "heaviside", "sqrt", "power"})
_WAVES, _TURNS = frozenset({"sin", "cos"}), 40  # each turn takes a plain network five units or more
_WIDTH = 1e-5  # of the smallest range. A stuck orbit creeps by about that in each unit of its time scale
_TIMES, _ROUGH = 201, 1e-9


def _orbits(system: System) -> tuple[np.ndarray, bool]:
    """And whether all are whole."""
    sizes, times = np.abs(system.initial_states).max(axis=0), np.linspace(0, system.duration, _TIMES)
    scale = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    found = true_orbits(system, default_drive(system), system.initial_states, times, scale, _ROUGH)
    return found.states, not any(found.failures)


def _with_smoothing(system: System) -> System:
    """If an orbit fails as the system is written, and none does once its corners are smoothed."""
    field = system.parts[0].field
    if system.spec.get("smoothing") or not (isinstance(field, SymbolicField) and field.values.uses(_CORNERS)):
        return system
    states, whole = _orbits(system)
    if whole:
        return system
    ranges = np.fmax(np.nanmax(states, axis=(0, 1)) - np.nanmin(states, axis=(0, 1)), 0)
    width = 10.0 ** math.floor(math.log10(_WIDTH * min(ranges[ranges > 0], default=1.0)))
    smooth = build_system({**system.spec, "smoothing": width}, system.place)
    return smooth if _orbits(rewritten(smooth))[1] else system


def _with_angles(system: System) -> System:
    """For the states that wind so far that no plain network could follow them, and whose range nobody has set."""
    field, free = system.parts[0].field, np.isnan(system.ranges[: system.parts[0].size, 0])
    if system.spec.keys() & {"angles", "logarithms", "forcing"} or not isinstance(field, SymbolicField):
        return system
    if not (field.values.uses(_WAVES) and free.any()):
        return system
    states, whole = _orbits(system)
    far = np.flatnonzero(free & (np.ptp(states, axis=(0, 1)) > 2 * np.pi * _TURNS)) if whole else ()
    angles = [system.states[at] for at in far if system.is_periodic_in(int(at), or_constant=False)]
    return build_system({**system.spec, "angles": angles}, system.place) if angles else system


def as_fitted(system: System) -> System:
    return rewritten(_with_smoothing(_with_angles(system)))


def from_spec(description: Description, place: str) -> System:
    return as_fitted(build_system(description, place))

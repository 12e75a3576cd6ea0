"""Stage: the system as it is fitted, in its coordinates and with any corner smoothed on which an orbit would stick."""

import math

import numpy as np

from rnnsynth.recordings.recording import Source
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.systems.build import build_system
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.rewriting import rewritten
from rnnsynth.systems.signals import default_drive
from rnnsynth.systems.system import System

_CORNERS = frozenset({"sign", "heaviside", "sqrt", "power"})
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
    smooth = build_system({**system.spec, "smoothing": width}, system.origin)
    return smooth if _orbits(rewritten(smooth))[1] else system


def carried(source: Source) -> Source:
    return rewritten(_with_smoothing(source)) if isinstance(source, System) else source

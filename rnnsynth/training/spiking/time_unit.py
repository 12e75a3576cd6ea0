"""How fast a system may run on its neurons. The time unit is the seconds that one unit of the system's time takes."""

import numpy as np

from rnnsynth.analysis.attractor import Attractor, Truth, evenly_along
from rnnsynth.errors import InputError
from rnnsynth.neurons import Neuron
from rnnsynth.settings import Settings

_PLACES = 1000  # evenly spaced in distance along the orbits, at which their speed is measured
_FAST_PART = 0.9  # the quantile of those speeds that must be followed

# Radii that the state travels in one time constant of the membrane.
_EASY = 0.4  # this serves well
_HOPELESS = 3.0  # this cannot be followed


def _fast_speed(truth: Truth) -> float:
    """Return the speed of the orbits' fast parts, in radii per unit of time, with each state scaled by its range."""
    paths = truth.follow(truth.starts, truth.times)[..., : truth.visible]
    ranges = np.ptp(paths, axis=(0, 1))
    scaled = paths / np.where(ranges > 0, ranges, np.inf)
    places = evenly_along(scaled, _PLACES)
    radius = np.linalg.norm(scaled[places].std(axis=0))
    return np.quantile(truth.speeds(scaled)[places], _FAST_PART) / radius


def working_time_unit(truth: Truth, attractor: Attractor, membrane: float) -> float:
    """Return a time unit that serves, to two digits, for a membrane with that time constant in seconds.

    A turn takes 1 s, or longer if the orbits have parts that would then be too fast.
    """
    for_one_turn = 1 / attractor.horizon
    for_fast_parts = _fast_speed(truth) * membrane / _EASY
    return float(f"{max(for_one_turn, for_fast_parts):.2g}")


def neuron_for(name: str, truth: Truth, attractor: Attractor, settings: Settings) -> Neuron:
    """Return the neuron with its times in the system's unit. A time unit that is far too short is refused."""
    assert settings.membrane and settings.refractory is not None
    working = working_time_unit(truth, attractor, settings.membrane)
    unit = settings.time_unit or working
    if unit < working * _EASY / _HOPELESS:
        raise InputError(
            f"time_unit: at {unit:g} s, {name} is too fast for neurons with a membrane of {settings.membrane:g} s. "
            f"Use time_unit {working:g}."
        )
    return Neuron(
        tau_m=settings.membrane / unit,
        tau_ref=settings.refractory / unit,
        time_unit=unit,
        membrane_noise=settings.membrane_noise or 0.0,
    )

"""How fast a system may run on its neurons. The time unit is the seconds that one unit of the system's time takes."""

import numpy as np

from rnnsynth.analysis.attractor import Attractor, Truth, evenly_along
from rnnsynth.errors import InputError
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.neurons import Neuron
from rnnsynth.settings import Settings
from rnnsynth.solvers.noisy_systems import fastest_rates

_PLACES = 1000  # evenly spaced in distance along the orbits, at which their speed is measured
_FAST_PART = 0.9  # the quantile of those speeds that must be followed

# Radii that the state travels in one time constant of the membrane.
_EASY = 0.4  # this serves well
_HOPELESS = 3.0  # this cannot be followed

_EASY_DECAY = 0.15  # e-foldings in that time. With ten times as many, a noisy well's spread is 60% too large


def _fast_speed(truth: Truth) -> float:
    """Return the speed of the orbits' fast parts, in radii per unit of time, with each state scaled by its range."""
    paths = truth.follow(truth.starts, truth.times)[..., : truth.visible]
    ranges = np.ptp(paths, axis=(0, 1))
    scaled = paths / np.where(ranges > 0, ranges, np.inf)
    places = evenly_along(scaled, _PLACES)
    radius = np.linalg.norm(scaled[places].std(axis=0))
    return np.quantile(truth.speeds(scaled)[places], _FAST_PART) / radius


def working_time_unit(system: FittedSystem, truth: Truth, attractor: Attractor, membrane: float) -> float:
    """Return a time unit that serves, to two digits, for a membrane with that time constant in seconds.

    A turn takes 1 s, or longer if the orbits have parts that would then be too fast. Noise keeps pushing the
    states off their orbits, so with noise the way back must not be too fast either.
    """
    for_one_turn = 1 / attractor.horizon
    for_fast_parts = _fast_speed(truth) * membrane / _EASY
    for_noise = 0.0
    if system.noise:
        points = truth.drive.points(attractor.times, attractor.states)[:: 1 + len(attractor.times) // _PLACES]
        for_noise = np.median(fastest_rates(system, points)) * membrane / _EASY_DECAY
    return float(f"{max(for_one_turn, for_fast_parts, for_noise):.2g}")


def neuron_for(system: FittedSystem, truth: Truth, attractor: Attractor, settings: Settings) -> Neuron:
    """Return the neuron with its times in the system's unit. A time unit that is far too short is refused."""
    assert settings.membrane and settings.refractory is not None
    working = working_time_unit(system, truth, attractor, settings.membrane)
    unit = settings.time_unit or working
    if unit < working * _EASY / _HOPELESS:
        raise InputError(
            f"time_unit: at {unit:g} s, {system.name} is too fast for neurons with a membrane of "
            f"{settings.membrane:g} s. Use time_unit {working:g}."
        )
    return Neuron(
        tau_m=settings.membrane / unit,
        tau_ref=settings.refractory / unit,
        time_unit=unit,
        membrane_noise=settings.membrane_noise or 0.0,
    )

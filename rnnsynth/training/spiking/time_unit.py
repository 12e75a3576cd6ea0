"""How fast a system may run on its neurons."""

import numpy as np

from rnnsynth.analysis.attractor import Attractor, Truth, evenly_along
from rnnsynth.errors import InputError
from rnnsynth.neurons import Neuron
from rnnsynth.settings import Settings

_FAST_PART = 0.9  # the quantile of the speed along the orbits, by distance, that must be followed
# Radii that the state travels in one time constant of the membrane: what serves well, and what cannot be followed.
_EASY, _HOPELESS = 0.4, 3.0


def working_time_unit(truth: Truth, attractor: Attractor, membrane: float) -> float:
    """In seconds: a turn takes 1 s, or longer if the orbits have parts that would then be too fast."""
    paths = truth.follow(truth.starts, truth.times)[..., : truth.visible]
    extent = np.where(np.ptp(paths, axis=(0, 1)) > 0, np.ptp(paths, axis=(0, 1)), np.inf)
    places = evenly_along(paths / extent, 1000)
    speeds = truth.speeds(paths / extent)[places]
    pace = np.quantile(speeds, _FAST_PART) / np.linalg.norm((paths / extent)[places].std(axis=0))
    return float(f"{max(1 / attractor.horizon, pace * membrane / _EASY):.2g}")


def neuron_for(name: str, truth: Truth, attractor: Attractor, settings: Settings) -> Neuron:
    assert settings.membrane and settings.refractory is not None
    working = working_time_unit(truth, attractor, settings.membrane)
    unit = settings.time_unit or working
    if unit < working * _EASY / _HOPELESS:
        raise InputError(
            f"time_unit: at {unit:g} s, {name} is too fast for neurons with a membrane of {settings.membrane:g} s. "
            f"Use time_unit {working:g}."
        )
    return Neuron(settings.membrane / unit, settings.refractory / unit, unit)

"""Orbits that show how far and how fast a system moves in use, even if the spec's own stay at rest.

A decision starts undecided and without evidence, and a noisy well at its bottom. Such orbits give no scale. So the
inputs then sweep their ranges, and states that the noise has reached become further starts.
"""

from dataclasses import replace

import numpy as np

from rnnsynth.analysis.attractor import Truth, system_truth
from rnnsynth.fitted.orbits import noisy_orbits
from rnnsynth.fitted.system import FittedSystem, sweeping_signals
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.systems.treatments import Treatment

_AT_REST = 0.05  # of the region's half width. Orbits that move less in every state are at rest
_ROW_STRIDE = 10  # of the truth's times
_NOISY_STARTS = 8


def _moves(truth: Truth, region: Region) -> bool:
    """Return whether any orbit moves, or fails, which is then reported as usual."""
    paths = truth.follow(truth.starts, truth.times[::_ROW_STRIDE])[..., : truth.visible]
    return not (np.ptp(paths, axis=1) < _AT_REST * region.half[: truth.visible]).all()


def lively_truth(system: FittedSystem, region: Region) -> Truth:
    """Return the spec's orbits if they move, and else those that its inputs and its noise lead to."""
    truth = system_truth(system, region)
    if _moves(truth, region):
        return truth

    swept = system.treated(Treatment(signals=sweeping_signals(system)))
    truth = system_truth(swept, region)
    if not system.noise:
        return truth

    n = system.size
    usual = truth.drive.points(np.zeros(len(truth.starts)), truth.starts)
    trials = noisy_orbits(system, truth.drive, usual, region.half[:n], _NOISY_STARTS, random_stream(0, "lively starts"))
    reached = [points[-1, :n] for points in trials]
    return replace(truth, starts=np.vstack([truth.starts, *reached]))

"""The error of the rewrites alone: the fitted system against the user's equations, before any network is fitted."""

import numpy as np

from rnnsynth.analysis.audit import quiet_audit
from rnnsynth.analysis.reference import reference_orbits
from rnnsynth.fitted.orbits import scale_of_starts
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.simulation.checking.yardstick import Yardstick
from rnnsynth.simulation.runs import Past, Translation, turning_rate
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.solvers.flow import TOLERANCE, Solution
from rnnsynth.systems.regions import Region
from rnnsynth.systems.treatments import Case, Treatment
from rnnsynth.truth.experiment import Experiment

TIMES, _ROUGH = 2001, 1e-9  # of the orbits that show which rewrites are called for


def visited_points(system: FittedSystem) -> tuple[np.ndarray, bool]:
    """The points (N, variables) that its orbits reach, and whether all of those are whole."""
    times, drive = np.linspace(0, system.duration, TIMES), default_drive(system)
    orbits = true_orbits(system, drive, system.starts(), times, scale_of_starts(system), _ROUGH)
    points = np.concatenate([drive.points(times, states) for states in orbits.states])
    return points[np.isfinite(points).all(axis=1)], not any(orbits.failures)


class FittedRun:
    """The fitted system under one treatment, followed as its network will be."""

    def __init__(
        self, system: FittedSystem, treatment: Treatment, box: Region, turning: float, tolerance: float = TOLERANCE
    ) -> None:
        self.system, self.scale, self.tolerance = system, box.half[: system.size], tolerance
        self.translation = Translation(system.coordinates, treatment, system.duration, turning)

    def orbits(self, starts: np.ndarray, times: np.ndarray, past: Past | None = None) -> Solution:
        def solve(states: np.ndarray, rows: np.ndarray) -> Solution:
            return true_orbits(self.system, self.translation.drive, states, rows, self.scale, self.tolerance)

        return self.translation.follow(solve, starts, times, self.translation.rows(times), past)


def box_around(system: FittedSystem, points: np.ndarray) -> Region:
    """A variable that stays put gets the half width 1."""
    low, high = system.coordinates.with_latent_box(np.column_stack([points.min(axis=0), points.max(axis=0)])).T
    still = ~(high > low)
    return Region(low - still, high + still)


def rewrite_error(system: FittedSystem, case: Case) -> float:
    """The audit's error on that case, with the fitted system in the network's place."""
    under = system.under(case)
    points, are_whole = visited_points(under)
    if not are_whole:
        return np.inf
    box = box_around(system, points)
    schedule = reference_orbits(under, box)
    if schedule is None:
        return np.inf
    run = FittedRun(system, case.treatment, box, turning_rate(system.coordinates, system.field(points)))
    experiment = Experiment(system.problem, case.treatment, system.duration)
    yardstick = Yardstick.of_region(system.problem, system.coordinates, box, None)
    return quiet_audit(experiment, case.starts, run, schedule, yardstick)[0].error

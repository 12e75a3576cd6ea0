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

# Of the orbits that show which rewrites are called for. Only where they go matters, so they need not be exact.
TIMES = 2001
_ROUGH_TOLERANCE = 1e-9


def visited_points(system: FittedSystem) -> tuple[np.ndarray, bool]:
    """Return the points (N, variables) that the system's orbits reach, and whether all of them last to the end."""
    times = np.linspace(0, system.duration, TIMES)
    drive = default_drive(system)
    orbits = true_orbits(system, drive, system.starts(), times, scale_of_starts(system), _ROUGH_TOLERANCE)
    points = np.concatenate([drive.points(times, states) for states in orbits.states])
    is_finite = np.isfinite(points).all(axis=1)
    return points[is_finite], not any(orbits.failures)


class FittedRun:
    """The fitted system under one treatment, followed as its network will be. It is a `Follower`."""

    def __init__(
        self, system: FittedSystem, treatment: Treatment, box: Region, turning: float, tolerance: float = TOLERANCE
    ) -> None:
        self.system = system
        self.scale = box.half[: system.size]
        self.tolerance = tolerance
        self.translation = Translation(system.coordinates, treatment, system.duration, turning)

    def orbits(self, starts: np.ndarray, times: np.ndarray, past: Past | None = None) -> Solution:
        """Return the orbits from those starts. Both are in the user's states."""

        def solve(states: np.ndarray, rows: np.ndarray) -> Solution:
            return true_orbits(self.system, self.translation.drive, states, rows, self.scale, self.tolerance)

        return self.translation.follow(solve, starts, times, self.translation.rows(times), past)


def box_around(system: FittedSystem, points: np.ndarray) -> Region:
    """Return the box of the points (N, variables). A variable that stays put gets the half width 1."""
    limits = np.column_stack([points.min(axis=0), points.max(axis=0)])
    low, high = system.coordinates.with_latent_box(limits).T
    margins = np.where(high > low, 0.0, 1.0)
    return Region(low - margins, high + margins)


def rewrite_error(system: FittedSystem, case: Case) -> float:
    """Return the audit's error on that case, with the fitted system in the network's place. It is inf on a failure."""
    treated = system.under(case)
    points, orbits_last = visited_points(treated)
    if not orbits_last:
        return np.inf
    box = box_around(system, points)
    schedule = reference_orbits(treated, box)
    if schedule is None:
        return np.inf

    turning = turning_rate(system.coordinates, system.field(points))
    run = FittedRun(system, case.treatment, box, turning)
    experiment = Experiment(system.problem, case.treatment, system.duration)
    yardstick = Yardstick.of_region(system.problem, system.coordinates, box, None)
    following, _ = quiet_audit(experiment, case.starts, run, schedule, yardstick)
    return following.error

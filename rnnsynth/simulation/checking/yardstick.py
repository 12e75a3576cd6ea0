"""What the distance from a true orbit is divided by, and how large it may then be."""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.network.weights import Weights
from rnnsynth.settings import FOLLOWED, RECIPES, Recipe
from rnnsynth.systems.regions import Region
from rnnsynth.truth.experiment import Experiment, guessed_scale
from rnnsynth.truth.problem import Problem

# An orbit that barely moves has no range to speak of. So a state counts as having at least a share of its range along
# the spec's orbits, which a precise network follows 100 times closer than it must.
_SHARE_OF_THE_SPEC = 0.1
_SHARE_OF_THE_REGION = 0.01  # of its width, for a state that rests along the spec's orbits too

# A range along the spec's orbits needs only two digits, so a rough solution of a few is enough.
_SPEC_CASES = 8
_SPEC_ORBITS = 8  # of each case, about
_SPEC_ROWS = 401
_SPEC_TOLERANCE = 1e-7

# A yardstick keeps the spec's ranges once it has found them, and users simulate one network many times.
_YARDSTICKS: WeakKeyDictionary[Weights, "Yardstick"] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Yardstick:
    """The scales and the limit by which orbits of one problem are judged."""

    problem: Problem
    widths: np.ndarray  # (n,): of the fitted region, in the user's states
    recipe: Recipe | None = None

    @staticmethod
    def of_region(problem: Problem, coordinates: Coordinates, region: Region, recipe: Recipe | None) -> "Yardstick":
        limits = coordinates.restore_box(np.column_stack([region.low, region.high]))
        low, high = limits[: len(problem.states)].T
        widths = high - low
        widths = np.where(np.isfinite(widths), widths, 2 * np.pi)  # an angle has no limits
        return Yardstick(problem, widths, recipe)

    @staticmethod
    def of_network(network: Weights, problem: Problem) -> "Yardstick":
        cached = _YARDSTICKS.get(network)
        if cached is not None and cached.problem is problem:
            return cached

        recipe = RECIPES.get(network.settings.get("recipe", ""))
        if network.region:
            yardstick = Yardstick.of_region(problem, network.coordinates, network.region, recipe)
        else:
            yardstick = Yardstick(problem, guessed_scale(problem.initial_states), recipe)
        _YARDSTICKS[network] = yardstick
        return yardstick

    @property
    def is_rough(self) -> bool:
        """Whether the recipe has a looser limit of its own, as those for faults and for spikes do."""
        return bool(self.recipe and self.recipe.orbit_target)

    @property
    def limit(self) -> float:
        """The largest distance over the `scales` at which an orbit is still followed."""
        if self.recipe and self.recipe.orbit_target:
            return self.recipe.orbit_target
        return FOLLOWED

    @property
    def solver_scale(self) -> np.ndarray:
        """The sizes (n,) against which the true orbit's solver counts its errors."""
        return self.widths / 2

    @cached_property
    def spec_ranges(self) -> np.ndarray:
        """Each state's range (n,) along the spec's orbits and its conditions, without noise."""
        problem = self.problem
        times = np.linspace(0, problem.duration, _SPEC_ROWS)
        visited = []
        for case in problem.cases[:_SPEC_CASES]:
            stride = 1 + len(case.starts) // (_SPEC_ORBITS + 1)
            experiment = Experiment(problem, case.treatment, problem.duration)
            orbits = experiment.orbits(case.starts[::stride], times, self.solver_scale, _SPEC_TOLERANCE)
            visited.append(np.concatenate(orbits.states))
        return np.minimum(ranges_of(np.concatenate(visited)), self.widths)

    def scales(self, true: np.ndarray, is_the_specs: bool) -> np.ndarray:
        """Return the scales (n,) for one true orbit (times, n):

            max(its own range, _SHARE_OF_THE_REGION · widths, share · spec_ranges)

        The share is usually _SHARE_OF_THE_SPEC. It is 1 for a rough network, which errs by a share of the whole
        attractor wherever it is. It is 1 for one of the spec's own orbits too, which is thus judged as it was for
        `orbits_followed`.
        """
        scales = np.maximum(ranges_of(true), _SHARE_OF_THE_REGION * self.widths)
        share = 1.0 if self.is_rough or is_the_specs else _SHARE_OF_THE_SPEC
        if (scales >= share * self.widths).all():  # the spec's orbits could change nothing, so they are not solved
            return scales
        return np.maximum(scales, share * self.spec_ranges)


def ranges_of(states: np.ndarray) -> np.ndarray:
    """Return the range (n,) of each of the states (N, n), without the rows that follow a failure."""
    finite = states[np.isfinite(states).all(axis=1)]
    if not len(finite):
        return np.zeros(states.shape[1])
    return np.ptp(finite, axis=0)

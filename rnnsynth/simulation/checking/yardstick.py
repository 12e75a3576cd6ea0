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

# An orbit that barely moves has no range to speak of. These shares give the least range that a state counts as having.
_OF_THE_SPEC = (
    0.1  # of its range along the spec's orbits, which a precise network follows 100 times closer than it must
)
_OF_THE_REGION = 0.01  # of the region's width, for a state that rests along those too
_SPEC_ORBITS, _SPEC_ROWS, _ROUGH = 8, 401, 1e-7  # of each case, and their tolerance: a range needs two digits

_OF_NETWORKS: WeakKeyDictionary[Weights, "Yardstick"] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Yardstick:
    problem: Problem
    widths: np.ndarray  # (n,): of the fitted region, in the user's states
    recipe: Recipe | None = None

    @staticmethod
    def of_region(problem: Problem, coordinates: Coordinates, region: Region, recipe: Recipe | None) -> "Yardstick":
        box = coordinates.restore_box(np.column_stack([region.low, region.high]))[: len(problem.states)]
        widths = box[:, 1] - box[:, 0]
        return Yardstick(problem, np.where(np.isfinite(widths), widths, 2 * np.pi), recipe)  # an angle has no limits

    @staticmethod
    def of_network(network: Weights, problem: Problem) -> "Yardstick":
        known = _OF_NETWORKS.get(network)
        if known is None or known.problem is not problem:
            recipe = RECIPES.get(network.settings.get("recipe", ""))
            if network.region:
                known = Yardstick.of_region(problem, network.coordinates, network.region, recipe)
            else:
                known = Yardstick(problem, guessed_scale(problem.initial_states), recipe)
            _OF_NETWORKS[network] = known
        return known

    @property
    def is_rough(self) -> bool:
        """Whether the recipe has a looser limit of its own, as those for faults and for spikes do."""
        return bool(self.recipe and self.recipe.orbit_target)

    @property
    def limit(self) -> float:
        return (self.recipe and self.recipe.orbit_target) or FOLLOWED

    @property
    def solver_scale(self) -> np.ndarray:
        """(n,): the sizes against which the true orbit's solver counts its errors."""
        return self.widths / 2

    @cached_property
    def spec_ranges(self) -> np.ndarray:
        """(n,): along the spec's orbits and its conditions, without noise."""
        problem = self.problem
        times = np.linspace(0, problem.duration, _SPEC_ROWS)
        visited = []
        for case in problem.cases[:_SPEC_ORBITS]:
            starts = case.starts[:: 1 + len(case.starts) // (_SPEC_ORBITS + 1)]
            orbits = Experiment(problem, case.treatment, problem.duration).orbits(
                starts, times, self.solver_scale, _ROUGH
            )
            visited.append(np.concatenate(orbits.states))
        return np.minimum(ranges_of(np.concatenate(visited)), self.widths)

    def scales(self, true: np.ndarray, is_the_specs: bool) -> np.ndarray:
        """(n,), for one true orbit (times, n): each state's range along it, but no less than the shares above.

        A rough network errs by a share of the whole attractor wherever it is, so for it the spec's range counts whole.
        So it does for one of the spec's own orbits, which is thus judged as it was for `orbits_followed`.
        """
        scales = np.maximum(ranges_of(true), _OF_THE_REGION * self.widths)
        share = 1.0 if self.is_rough or is_the_specs else _OF_THE_SPEC
        if (scales >= share * self.widths).all():  # so that the spec's orbits could change nothing
            return scales
        return np.maximum(scales, share * self.spec_ranges)


def ranges_of(states: np.ndarray) -> np.ndarray:
    """(N, n) -> (n,), without the rows that follow a failure."""
    whole = states[np.isfinite(states).all(axis=1)]
    return np.ptp(whole, axis=0) if len(whole) else np.zeros(states.shape[1])

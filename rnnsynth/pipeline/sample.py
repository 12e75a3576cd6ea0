"""Stage: the domain of a system, and seeded points on it."""

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.fitted.poles import require_defined
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.settings import Settings
from rnnsynth.systems.fields import with_removable_limits
from rnnsynth.systems.ode import Part
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.training.samples import Samples

_POINTS = 8192  # for the validation of each part, and by default for its training
_LARGEST_RATE = 1e100  # a field above this counts as undefined. A fit would overflow on its powers


def find_domain(system: FittedSystem) -> Region:
    """Return the box that the spec gives, or a region around the spec's orbits if any range is left open."""
    if np.isnan(system.ranges).any():
        from rnnsynth.training.domain import region_around_orbits

        return region_around_orbits(system)

    low, high = system.ranges.T
    region = Region(low, high)
    require_defined(system, region)
    return region


def sample(system: FittedSystem, settings: Settings) -> Samples:
    """Return the domain, with a table for the training and one for the validation of each part of the system."""
    region = find_domain(system)
    training_count = settings.for_sampling().samples or _POINTS
    training = []
    validation = []
    for index, part in enumerate(system.parts):
        part_region = region.restricted(part.columns)
        training_points = part_region.crowded(training_count, random_stream(settings.seed, f"training {index}"))
        validation_points = part_region.covering(_POINTS, random_stream(settings.seed, f"validation {index}"))
        training.append(_with_rates(system, part, training_points))
        validation.append(_with_rates(system, part, validation_points))
    return Samples(region=region, training=training, validation=validation)


def _with_rates(system: FittedSystem, part: Part, points: np.ndarray) -> np.ndarray:
    """Return rows of the points followed by the part's rates there, which must all be defined."""
    rates = with_removable_limits(part.field, points)
    is_defined = (np.abs(rates) < _LARGEST_RATE).all(axis=1)
    if not is_defined.all():
        undefined_point = points[~is_defined][0]
        raise InputError(
            f"{system.place}, domain: the field is undefined or above 1e100 at "
            f"{system.describe_point(undefined_point, part.columns)}. Choose a domain without this point."
        )
    return np.hstack([points, rates])

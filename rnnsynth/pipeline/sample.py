"""Stage: the domain of a system, and seeded points on it."""

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.fitted.poles import require_defined
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.settings import Settings
from rnnsynth.systems.fields import with_limits
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.training.samples import Samples

_POINTS = 8192


def find_domain(system: FittedSystem) -> Region:
    if np.isnan(system.ranges).any():
        from rnnsynth.training.domain import region_around_orbits

        return region_around_orbits(system)
    region = Region(*system.ranges.T)
    require_defined(system, region)
    return region


def sample(system: FittedSystem, settings: Settings) -> Samples:
    region = find_domain(system)
    count = settings.for_sampling().samples or _POINTS
    samples = Samples(region, [], [])
    for index, part in enumerate(system.parts):
        own = region.restricted(part.columns)
        training = own.crowded(count, random_stream(settings.seed, f"training {index}"))
        validation = own.covering(_POINTS, random_stream(settings.seed, f"validation {index}"))
        for tables, points in ((samples.training, training), (samples.validation, validation)):
            rates = with_limits(part.field, points)
            for point in points[~(np.abs(rates) < 1e100).all(axis=1)][:1]:
                raise InputError(
                    f"{system.place}, domain: the field is undefined or above 1e100 at "
                    f"{system.describe_point(point, part.columns)}. Choose a domain without this point."
                )
            tables.append(np.hstack([points, rates]))
    return samples

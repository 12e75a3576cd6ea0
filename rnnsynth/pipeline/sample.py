"""Stage: the domain of a system, and seeded points on it."""

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.pipeline.products import Samples
from rnnsynth.sampling.poles import require_defined
from rnnsynth.sampling.regions import Region, random_stream
from rnnsynth.sampling.stretches import Stretches, prepare
from rnnsynth.settings import Settings
from rnnsynth.systems.fields import with_limits
from rnnsynth.systems.recording import Recording
from rnnsynth.systems.system import System

_POINTS = 8192


def find_domain(system: System) -> Region:
    if np.isnan(system.ranges).any():
        from rnnsynth.sampling.domain import region_around_orbits

        return region_around_orbits(system)
    region = Region(*system.ranges.T)
    require_defined(system, region)
    return region


def check_compatible(source: System | Recording, settings: Settings) -> None:
    """Refuse settings that cannot apply to this source."""
    if isinstance(source, Recording):
        if settings.recipe == "paper" or settings.tolerance:
            raise InputError(
                f"{source.origin}: recipe paper and `tolerance` need equations, and this is a recording. "
                "Use recipe precise without a tolerance."
            )
        return
    widths = [settings.hidden_units or source.parts[0].hidden_units, *(part.hidden_units for part in source.parts[1:])]
    if settings.recipe == "paper" and not all(widths):
        raise InputError(f"{source.origin}, hidden_units: recipe paper needs a width, the forcing's too. Set it.")


def sample(system: System | Recording, settings: Settings) -> Samples | Stretches:
    check_compatible(system, settings)
    if isinstance(system, Recording):
        return prepare(system)
    region = find_domain(system)
    count = (settings.samples if settings.recipe == "precise" else None) or _POINTS
    samples = Samples(region, [], [])
    for index, part in enumerate(system.parts):
        own = region.restricted(part.columns)
        training = own.crowded(count, random_stream(settings.seed, f"training {index}"))
        validation = own.covering(_POINTS, random_stream(settings.seed, f"validation {index}"))
        for tables, points in ((samples.training, training), (samples.validation, validation)):
            rates = with_limits(part.field, points)
            for point in points[~(np.abs(rates) < 1e100).all(axis=1)][:1]:
                raise InputError(
                    f"{system.origin}, domain: the field is undefined or above 1e100 at "
                    f"{system.describe_point(point, part.columns)}. Choose a domain without this point."
                )
            tables.append(np.hstack([points, rates]))
    return samples

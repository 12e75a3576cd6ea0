"""Stage: the domain of a system, and seeded points on it."""

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.recordings.recording import Recording
from rnnsynth.recordings.stretches import Stretches, prepare
from rnnsynth.systems.fields import with_limits
from rnnsynth.systems.poles import require_defined
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.systems.system import System
from rnnsynth.training.samples import Samples
from rnnsynth.training.settings import RECIPES, Settings

_POINTS = 8192


def find_domain(system: System) -> Region:
    if np.isnan(system.ranges).any():
        from rnnsynth.training.domain import region_around_orbits

        return region_around_orbits(system)
    region = Region(*system.ranges.T)
    require_defined(system, region)
    return region


def check_compatible(source: System | Recording, settings: Settings) -> None:
    """Refuse settings that cannot apply to this source."""
    recipe = RECIPES[settings.recipe]
    if isinstance(source, Recording):
        if not recipe.recording_trainer or settings.tolerance:
            needy = "`tolerance`" if recipe.recording_trainer else f"recipe {settings.recipe}"
            raise InputError(
                f"{source.origin}: {needy} needs equations, and this is a recording. "
                "Use recipe precise without a tolerance."
            )
        return
    if settings.hidden_states:
        raise InputError(f"{source.origin}: hidden_states needs a recording, and these are equations. Leave it out.")
    widths = [settings.hidden_units or source.parts[0].hidden_units, *(part.hidden_units for part in source.parts[1:])]
    if recipe.needs_width and not all(widths):
        raise InputError(
            f"{source.origin}, hidden_units: recipe {settings.recipe} needs a width, the forcing's too. Set it."
        )


def sample(system: System | Recording, settings: Settings) -> Samples | Stretches:
    check_compatible(system, settings)
    if isinstance(system, Recording):
        return prepare(system)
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
                    f"{system.origin}, domain: the field is undefined or above 1e100 at "
                    f"{system.describe_point(point, part.columns)}. Choose a domain without this point."
                )
            tables.append(np.hstack([points, rates]))
    return samples

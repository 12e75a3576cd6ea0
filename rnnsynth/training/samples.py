"""What the sampling stage hands to a trainer, what the trainer returns, and the scaled problems in between."""

from dataclasses import dataclass

import numpy as np

from rnnsynth.activations import ACTIVATIONS
from rnnsynth.errors import InputError
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.metrics import Identified
from rnnsynth.network.factors import Fit
from rnnsynth.network.origin import FromRecording
from rnnsynth.network.synthesis import latent_units
from rnnsynth.neurons import Neuron
from rnnsynth.settings import Settings
from rnnsynth.systems.regions import Region
from rnnsynth.training.problem import FitProblem, Points, Scaling, natural_tau


@dataclass(frozen=True)
class Samples:
    """Samples of the field. Each part has a table, in which a row holds its variables and then its rates."""

    region: Region
    training: list[np.ndarray]
    validation: list[np.ndarray]


@dataclass(frozen=True)
class Training:
    """The result of a trainer."""

    fits: list[Fit]  # one for each part
    region: Region
    tau: float | None  # the one that the fits assume; the paper form assumes none
    origin: FromRecording | None = None  # for a recording
    activation: str | None = None  # if the trainer chose it
    seconds: float | None = None  # that the training took
    identified: Identified | None = None  # for a recording
    neuron: Neuron | None = None  # for a spiking network
    population_sizes: tuple[tuple[str, int], ...] = ()  # for a circuit


def _largest_rates(system: FittedSystem, samples: Samples) -> list[np.ndarray]:
    """Return, for each part, the largest rate of each of its states on the validation samples."""
    largest = []
    for part, table in zip(system.parts, samples.validation):
        rates = table[:, -part.size :]
        largest.append(np.abs(rates).max(axis=0))
    return largest


def region_tau(system: FittedSystem, samples: Samples) -> float:
    """Return the τ that suits the rates all over the region."""
    rates = np.concatenate(_largest_rates(system, samples))
    return natural_tau(samples.region.half[: len(rates)], rates, system.duration)


def without_latent_units(system: FittedSystem, width: int | None) -> int | None:
    """Return what the delays' memory leaves for the fit, of a width or of a limit on it. None stays None."""
    if not width:
        return width
    taken = latent_units(system)
    if width <= taken:
        raise InputError(
            f"hidden_units: the memory of the delays takes {taken} units, so {width} are too few. "
            "Allow more, or lower `memory`."
        )
    return width - taken


def _scaled_points(table: np.ndarray, variables: int, scaling: Scaling) -> Points:
    points, rates = np.hsplit(table, [variables])
    return Points(scaling.region.to_unit(points), scaling.targets(points, rates))


def scaled_problems(
    system: FittedSystem, samples: Samples, settings: Settings, one_scale: bool = False
) -> tuple[list[FitProblem], float | None]:
    """Return a problem for each part, and the τ in their targets, which is None in the paper form.

    The first part is the system itself, and any other is a forcing. Each state's target is divided by its largest
    rate. With `one_scale`, all targets of a part are divided by the same number.
    """
    largest_rates = _largest_rates(system, samples)
    halves = samples.region.half[: system.size]
    tau = settings.tau or region_tau(system, samples)
    leak = 1 / tau if settings.form == "exact" else 0.0
    activation = ACTIVATIONS[settings.activation]

    problems = []
    for index, (part, rates) in enumerate(zip(system.parts, largest_rates)):
        if index == 0:
            label = system.name
            width = without_latent_units(system, settings.hidden_units or part.hidden_units)
        else:
            label = f"the forcing of {system.name}"
            width = part.hidden_units

        # A state without any rate is measured by the rate that would cross half its range in the duration.
        size = np.where(rates > 0, rates, halves[part.rows] / system.duration)
        if one_scale:
            size = np.full(part.size, size.max() / 2)
        scaling = Scaling(samples.region.restricted(part.columns), size, leak, activation)

        problem = FitProblem(
            label=label,
            part=part,
            scaling=scaling,
            activation=activation,
            training=_scaled_points(samples.training[index], len(part.columns), scaling),
            validation=_scaled_points(samples.validation[index], len(part.columns), scaling),
            hidden_units=width,
            tolerance=settings.tolerance or system.tolerance,
        )
        problems.append(problem)
    return problems, (tau if leak else None)

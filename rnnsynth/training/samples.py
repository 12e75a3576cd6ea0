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
    """For each part, rows of its variables followed by its rates."""

    region: Region
    training: list[np.ndarray]
    validation: list[np.ndarray]


@dataclass(frozen=True)
class Training:
    fits: list[Fit]  # one for each part
    region: Region
    tau: float | None  # the one that the fits assume; the paper form assumes none
    origin: FromRecording | None = None  # for a recording
    activation: str | None = None  # if the trainer chose it
    seconds: float | None = None  # that the training took
    identified: Identified | None = None  # for a recording
    neuron: Neuron | None = None  # for a spiking network


def _largest_rates(system: FittedSystem, samples: Samples) -> list[np.ndarray]:
    return [np.abs(table[:, -part.size :]).max(axis=0) for part, table in zip(system.parts, samples.validation)]


def region_tau(system: FittedSystem, samples: Samples) -> float:
    rates = np.concatenate(_largest_rates(system, samples))
    return natural_tau(samples.region.half[: len(rates)], rates, system.duration)


def without_latent_units(system: FittedSystem, width: int | None) -> int | None:
    """What is left for the fit, of a width or a limit on it."""
    if width and width <= (taken := latent_units(system)):
        raise InputError(
            f"hidden_units: the memory of the delays takes {taken} units, so {width} are too few. "
            "Allow more, or lower `memory`."
        )
    return width and width - taken


def scaled_problems(
    system: FittedSystem, samples: Samples, settings: Settings, one_scale: bool = False
) -> tuple[list[FitProblem], float | None]:
    """A problem for each part, and the τ in their targets.

    Each state's target is divided by its largest rate, or with `one_scale` all by the same number.
    """
    sizes, halves = _largest_rates(system, samples), samples.region.half[: system.size]
    tau = settings.tau or region_tau(system, samples)
    leak = 1 / tau if settings.form == "exact" else 0.0
    activation, tolerance = ACTIVATIONS[settings.activation], settings.tolerance or system.tolerance
    problems = []
    for index, (part, size) in enumerate(zip(system.parts, sizes)):
        width = (settings.hidden_units if index == 0 else None) or part.hidden_units
        width = without_latent_units(system, width) if index == 0 else width
        size = np.where(size > 0, size, halves[part.rows] / system.duration)
        if one_scale:
            size = np.full(part.size, size.max() / 2)
        scaling = Scaling(samples.region.restricted(part.columns), size, leak, activation)
        tables = [np.hsplit(table[index], [len(part.columns)]) for table in (samples.training, samples.validation)]
        training, validation = (Points(scaling.region.to_unit(x), scaling.targets(x, rates)) for x, rates in tables)
        label = system.name if index == 0 else f"the forcing of {system.name}"
        problems.append(FitProblem(label, part, scaling, activation, training, validation, width, tolerance))
    return problems, tau if leak else None

"""Stage: a feedforward fit for each part of a system."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rnnsynth.activations import ACTIVATIONS
from rnnsynth.pipeline.products import Samples, Training
from rnnsynth.sampling.stretches import Stretches
from rnnsynth.settings import Settings
from rnnsynth.systems.recording import Recording
from rnnsynth.systems.system import System
from rnnsynth.training.problem import Points, Problem, Scaling, natural_tau

DEFAULT_STREAM_SIZE = 4_000_000


def _problems(system: System, samples: Samples, settings: Settings) -> tuple[list[Problem], float | None]:
    sizes = [np.abs(table[:, -part.size :]).max(axis=0) for part, table in zip(system.parts, samples.validation)]
    halves = samples.region.half[: system.size]
    tau = settings.tau or natural_tau(halves, np.concatenate(sizes), system.duration)
    leak = 1 / tau if settings.form == "exact" else 0.0
    problems = []
    for index, (part, size) in enumerate(zip(system.parts, sizes)):
        width = (settings.hidden_units if index == 0 else None) or part.hidden_units
        size = np.where(size > 0, size, halves[part.rows] / system.duration)
        if settings.recipe == "paper":  # the paper's loss is the plain squared norm, so the states share one scale
            size = np.full(part.size, size.max() / 2)
        scaling = Scaling(samples.region.restricted(part.columns), size, leak)
        tables = [np.hsplit(table[index], [len(part.columns)]) for table in (samples.training, samples.validation)]
        points = [Points(scaling.region.to_unit(x), scaling.targets(x, rates)) for x, rates in tables]
        label = system.name if index == 0 else f"the forcing of {system.name}"
        tolerance = settings.tolerance or system.tolerance
        stream = settings.samples or system.paper_samples or DEFAULT_STREAM_SIZE
        activation = ACTIVATIONS[settings.activation]
        problems.append(Problem(label, part, scaling, activation, points[0], points[1], width, tolerance, stream))
    return problems, tau if leak else None


def _train_on_recording(recording: Recording, data: Stretches, settings: Settings) -> Training:
    from rnnsynth.training.recorded import train as trainer

    with threadpool_limits(1):
        fit, tau = trainer(data, settings, settings.hidden_units or recording.hidden_units, recording.name)
    return Training([fit], data.region, tau if settings.form == "exact" else None)


def train(source: System | Recording, samples: Any, settings: Settings) -> Training:
    """`samples` is what the sampling stage made of this source."""
    if isinstance(source, Recording):
        return _train_on_recording(source, samples, settings)
    if settings.recipe == "paper":
        from rnnsynth.training.adam import train as trainer
    else:
        from rnnsynth.training.precise import train as trainer

    problems, tau = _problems(source, samples, settings)
    with threadpool_limits(1):  # BLAS rounds differently on more threads, and the same seed must give the same network
        return Training([trainer(problem, settings) for problem in problems], samples.region, tau)

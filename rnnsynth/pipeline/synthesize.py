"""Stage: the recurrent network."""

import dataclasses
from typing import Any

import numpy as np

from rnnsynth.network.network import Network
from rnnsynth.network.synthesis import recast
from rnnsynth.recordings.recording import Recording
from rnnsynth.recordings.stretches import Stretches
from rnnsynth.systems.system import System
from rnnsynth.training.samples import Samples, Training
from rnnsynth.training.settings import Settings


def synthesize(
    source: System | Recording, samples: Samples | Stretches | None, training: Training, settings: Settings
) -> Network:
    """Only a recording needs its `samples`."""
    tau = training.tau or settings.tau
    assert tau, "the paper form always has a τ in its settings"
    if isinstance(source, Recording):
        assert isinstance(samples, Stretches)
        states, n, k = samples.states, len(samples.states), len(source.inputs)
        columns, coupling, additive = [list(range(n + k))], np.zeros((n, n)), np.zeros((n, k))
        described = {"states": source.states, "dimension": samples.dimension, "delay": samples.delay}
        origin: Any = {"name": source.name, "recording": described}
    else:
        states, origin, coupling, additive = source.states, source.spec, source.coupling, source.additive
        columns = [list(part.columns) for part in source.parts]
    return recast(
        training.fits,
        columns,
        coupling,
        additive,
        tau=tau,
        form=settings.form,
        activation=settings.activation,
        states=states,
        inputs=source.inputs,
        system=origin,
        region=training.region,
        settings=dataclasses.asdict(settings),
    )

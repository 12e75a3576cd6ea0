"""Stage: the recurrent network."""

import dataclasses

import numpy as np

from rnnsynth.network.network import Network
from rnnsynth.network.synthesis import recast, system_network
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
    if isinstance(source, System):
        network = system_network(source, training.fits, training.region, tau, settings.form, settings.activation)
        return dataclasses.replace(network, settings=dataclasses.asdict(settings))
    assert isinstance(samples, Stretches)
    n, k = len(samples.states), len(source.inputs)
    described = {"states": source.states, "dimension": samples.dimension, "delay": samples.delay}
    return recast(
        training.fits,
        [list(range(n + k))],
        np.zeros((n, n)),
        np.zeros((n, k)),
        tau=tau,
        form=settings.form,
        activation=settings.activation,
        states=samples.states,
        inputs=source.inputs,
        system={"name": source.name, "recording": described},
        region=training.region,
        settings=dataclasses.asdict(settings),
    )

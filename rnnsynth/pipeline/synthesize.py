"""Stage: the recurrent network."""

import dataclasses

from rnnsynth.network.network import Network
from rnnsynth.network.synthesis import recording_network, system_network
from rnnsynth.recordings.recording import Source
from rnnsynth.systems.system import System
from rnnsynth.training.samples import Training
from rnnsynth.training.settings import Settings


def synthesize(source: Source, training: Training, settings: Settings) -> Network:
    tau = training.tau or settings.tau
    assert tau, "the paper form always has a τ in its settings"
    settings = dataclasses.replace(settings, activation=training.activation or settings.activation)
    rest = training.region, tau, settings.form, settings.activation
    if isinstance(source, System):
        network = system_network(source, training.fits, *rest)
    else:
        assert training.record
        network = recording_network(source, training.fits[0], training.record, *rest)
    return dataclasses.replace(network, settings=dataclasses.asdict(settings))

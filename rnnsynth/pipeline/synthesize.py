"""Stage: the recurrent network."""

import dataclasses

from rnnsynth.network.network import Network
from rnnsynth.network.synthesis import recast
from rnnsynth.pipeline.products import Training
from rnnsynth.settings import Settings
from rnnsynth.systems.system import System


def synthesize(system: System, training: Training, settings: Settings) -> Network:
    tau = training.tau or settings.tau
    assert tau, "the paper form always has a τ in its settings"
    return recast(
        training.fits,
        [part.columns for part in system.parts],
        system.coupling,
        system.additive,
        tau=tau,
        form=settings.form,
        activation=settings.activation,
        states=system.states,
        inputs=system.inputs,
        system=system.spec,
        region=training.region,
        settings=dataclasses.asdict(settings),
    )

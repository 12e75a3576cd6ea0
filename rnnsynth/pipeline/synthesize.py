"""Stage: the recurrent network."""

import dataclasses

from rnnsynth.fitted.system import FittedSystem
from rnnsynth.network.synthesis import recording_network, system_network
from rnnsynth.network.weights import Weights
from rnnsynth.pipeline.products import Source
from rnnsynth.settings import Settings
from rnnsynth.training.samples import Training


def synthesize(source: Source, training: Training, settings: Settings) -> Weights:
    """Return the network of the training's fits. A τ or an activation that the trainer has chosen comes first."""
    tau = training.tau or settings.tau
    assert tau, "the paper form always has a τ in its settings"
    activation = training.activation or settings.activation
    settings = dataclasses.replace(settings, activation=activation)

    if isinstance(source, FittedSystem):
        network = system_network(source, training.fits, training.region, tau, settings.form, settings.activation)
    else:
        assert training.origin
        network = recording_network(
            training.origin, source.inputs, training.fits[0], training.region, tau, settings.form, settings.activation
        )
    return dataclasses.replace(
        network,
        settings=dataclasses.asdict(settings),
        neuron=training.neuron,
        population_sizes=training.population_sizes,
    )

"""Stage: a feedforward fit for each part of a system, by the trainer that the recipe names."""

import importlib
from dataclasses import replace

from threadpoolctl import threadpool_limits

from rnnsynth.errors import needing_torch
from rnnsynth.meter import processor_time
from rnnsynth.pipeline.products import Source
from rnnsynth.recordings.recording import Recording
from rnnsynth.recordings.stretches import Stretches
from rnnsynth.settings import Settings
from rnnsynth.training.samples import Samples, Training


def train(source: Source, samples: Samples | Stretches, settings: Settings) -> Training:
    """Return the fits, with the processor time that they took."""
    module = settings.trainer(isinstance(source, Recording))
    with needing_torch(f"recipe {settings.recipe}"):
        trainer = importlib.import_module(module)

    with threadpool_limits(1):  # BLAS rounds differently on more threads, and the same seed must give the same network
        began = processor_time()
        training = trainer.train(source, samples, settings)
    return replace(training, seconds=processor_time() - began)

"""All stages in one process, as the command line and the Python API run them."""

import dataclasses

from rnnsynth.analysis.comparison import Comparison
from rnnsynth.pipeline.carry import carried
from rnnsynth.pipeline.certify import certify
from rnnsynth.pipeline.dynamics import analyse_dynamics
from rnnsynth.pipeline.integrate import follow_orbits
from rnnsynth.pipeline.measure import measure
from rnnsynth.pipeline.products import Run
from rnnsynth.pipeline.sample import sample
from rnnsynth.pipeline.stress import stress as stress_stage
from rnnsynth.pipeline.synthesize import synthesize
from rnnsynth.pipeline.train import train
from rnnsynth.recordings.recording import Source
from rnnsynth.systems.system import System
from rnnsynth.training.settings import Settings


def run_stages(source: Source, settings: Settings, *, proofs: bool, dynamics: bool, stress: bool = False) -> Run:
    source = carried(source)
    samples = sample(source, settings)
    training = train(source, samples, settings)
    network = synthesize(source, training, settings)
    run = Run(source, training, network, follow_orbits(source, samples, network))
    if isinstance(source, System) and isinstance(run.orbits, Comparison):
        run = dataclasses.replace(
            run,
            proof=certify(source, network, run.orbits.times, settings, dynamics) if proofs else None,
            dynamics=analyse_dynamics(source, network, run.orbits, settings) if dynamics else None,
        )
    if stress:
        run = dataclasses.replace(run, stress=stress_stage(source, network, settings.seed))
    return run.with_metrics(measure(run, samples, settings))

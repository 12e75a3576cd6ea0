"""All stages in one process, as the command line and the Python API run them."""

import dataclasses

from rnnsynth.pipeline.certify import certify
from rnnsynth.pipeline.dynamics import analyse_dynamics
from rnnsynth.pipeline.integrate import follow_orbits
from rnnsynth.pipeline.measure import measure
from rnnsynth.pipeline.products import Findings, Run
from rnnsynth.pipeline.sample import sample
from rnnsynth.pipeline.synthesize import synthesize
from rnnsynth.pipeline.train import train
from rnnsynth.settings import Settings
from rnnsynth.systems.recording import Source
from rnnsynth.systems.system import System


def run_stages(source: Source, settings: Settings, *, proofs: bool, dynamics: bool) -> Run:
    samples = sample(source, settings)
    training = train(source, samples, settings)
    network = synthesize(source, samples, training, settings)
    orbits = follow_orbits(source, samples, network)
    proof, analysis = Findings(), Findings()
    if isinstance(source, System) and proofs:
        proof = certify(source, network, orbits, settings.proof_time_limit)
    if isinstance(source, System) and dynamics:
        analysis = analyse_dynamics(source, network, orbits, settings)
    metrics = measure(source, samples, training, network, orbits, settings, proof, analysis)
    return Run(source, training, dataclasses.replace(network, metrics=metrics), orbits, proof, analysis, metrics)

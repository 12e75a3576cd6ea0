"""The paper's study of a falling time constant."""

import dataclasses

import numpy as np

from rnnsynth.analysis.comparison import TauStudy
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.pipeline.integrate import reported_orbits
from rnnsynth.pipeline.sample import sample
from rnnsynth.pipeline.synthesize import synthesize
from rnnsynth.pipeline.train import train
from rnnsynth.settings import Settings
from rnnsynth.training.samples import Training

TAUS = (1e6, 1e5, 1e3, 1e2)


def study_tau(system: FittedSystem, training: Training, settings: Settings) -> TauStudy:
    """The paper form keeps its one fit at every τ. The exact form has the leak in its target, so it is fitted anew."""
    study: dict[str, list[tuple[float, np.ndarray]]] = {"paper": [], "exact": []}
    for tau in TAUS:
        exact = Settings(
            tau=tau, hidden_units=settings.hidden_units, activation=settings.activation, seed=settings.seed
        )
        refitted = train(system, sample(system, exact), exact)
        for fit, chosen in ((training, dataclasses.replace(settings, tau=tau)), (refitted, exact)):
            orbits = reported_orbits(system, synthesize(system, fit, chosen))
            study[chosen.form].append((tau, orbits.network))
    return TauStudy(orbits.true, study)

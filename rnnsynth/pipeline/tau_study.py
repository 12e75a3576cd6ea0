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
    """Return the orbits of both forms at each τ, from a training and settings of the paper form.

    That form keeps its one fit at every τ. The exact form has the leak in its target, so it is fitted anew.
    """
    forms: dict[str, list[tuple[float, np.ndarray]]] = {"paper": [], "exact": []}
    for tau in TAUS:
        paper_settings = dataclasses.replace(settings, tau=tau)
        exact_settings = Settings(
            tau=tau, hidden_units=settings.hidden_units, activation=settings.activation, seed=settings.seed
        )
        exact_training = train(system, sample(system, exact_settings), exact_settings)

        for form_training, form_settings in ((training, paper_settings), (exact_training, exact_settings)):
            network = synthesize(system, form_training, form_settings)
            orbits = reported_orbits(system, network)
            forms[form_settings.form].append((tau, orbits.network))
    return TauStudy(true=orbits.true, forms=forms)

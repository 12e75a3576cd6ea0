"""Events: repeated doses against their closed form, the SBML Test Suite's events at set times, and BioModels.

The data are laid out as for `models.py`, under `sbml_event_cases/` and `biomodels_events/`.
"""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import rnnsynth
from benchmarks.common import Row, timed
from benchmarks.models import biomodels, suite


def doses() -> Iterator[Row]:
    """One compartment with first-order absorption, whose response to a dose is Bateman's function."""
    plan = {"at": 2, "every": 12, "until": 60, "set": {"gut": "gut + 100"}}
    rates = {"gut": "-gut", "blood": "gut - 0.2 * blood"}
    network = rnnsynth.synthesize(rnnsynth.define_system(rates, events=[plan], initial_states=[0, 0], duration=72))
    orbit = network.simulate([0, 0], 72, step=0.125)
    since = (orbit.t[:, None] - np.arange(2, 61, 12)).clip(0)
    true = 125 * (np.exp(-0.2 * since) - np.exp(-since)).sum(axis=1)
    error = np.abs(orbit["blood"] - true).max() / np.ptp(true)
    yield Row("Five doses, error over the range", f"{error:.1e}; {network.hidden_units} units", "1e-5", error < 1e-5)
    many = [{"at": 0, "every": 0.01, "set": {"gut": "gut + 0.1"}}]
    seconds = timed(lambda: network.simulate([0, 0], 100, events=many, check=False))[1]
    yield Row("The cost of an event, over 10,000", f"{seconds / 10:.2f} ms")


def run() -> Iterator[Row]:
    yield from doses()
    if not (folder := os.environ.get("RNNSYNTH_DATA")):
        yield Row("Published models with events", "not run: set RNNSYNTH_DATA to their folder")
        return
    result, found = suite(Path(folder, "sbml_event_cases"), by_network=True)
    yield Row(
        "SBML Test Suite, by networks",
        result,
        "25 agree, none differ",
        len(found["agree"]) >= 25 and not found["differ"],
    )
    yield biomodels(Path(folder, "biomodels_events"), 16)

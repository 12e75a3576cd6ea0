import functools
import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MPLBACKEND="agg")

import pytest
from hypothesis import settings

import rnnsynth
import rnnsynth.runs.tracking  # switches MLflow's telemetry off before any test imports it

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def own_store():
    """Each test logs to its own folder. MLflow exports the URI that it is given, which later workflows would honour."""
    for name in ("MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_ID"):
        os.environ.pop(name, None)


@pytest.fixture(scope="session")
def example():
    """A shipped system's network under recipe precise at τ = 1, made once."""
    return functools.cache(lambda name: rnnsynth.synthesize(name, tau=1))

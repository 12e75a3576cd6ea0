"""The API, the command and the workflow give one network for one system and one set of settings."""

import json

import numpy as np
import pytest
from helpers import workflow

import rnnsynth
from rnnsynth.cli.main import main

SPEC = """equations: {x: v, v: (1 - x^2) * v - x}
domain: {x: [-3, 3], v: [-4, 4]}
initial_states: [[2, 0]]
duration: 7
hidden_units: 12
"""
RECIPES = {"paper": 12, "precise": 12, "robust": 12, "spiking": 200}  # and their widths
SETTINGS = {"time_limit": 1, "samples": 2000, "seed": 3}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
@pytest.mark.long
def test_three_ways_give_one_network(tmp_path):
    (tmp_path / "cycle.yaml").write_text(SPEC)
    off = [f"{stage}=false" for stage in ("proofs", "dynamics", "figures", "stress")]
    given = [f"{key}={value}" for key, value in SETTINGS.items()]
    workflow(tmp_path, "systems=cycle.yaml", f"recipes={','.join(RECIPES)}", *off, *given)
    for recipe, width in RECIPES.items():
        flags = [f"--{pair.replace('_', '-')}" for pair in given]
        files = [str(tmp_path / "cycle.yaml"), "-o", str(tmp_path / "command.npz")]
        assert main(["synthesize", *files, "--recipe", recipe, "--no-proofs", *flags]) == 0
        by_api = rnnsynth.synthesize(tmp_path / "cycle.yaml", recipe=recipe, proofs=False, **SETTINGS)
        by_command = rnnsynth.load(tmp_path / "command.npz")
        by_workflow = rnnsynth.load(tmp_path / f"results/{recipe}/cycle/network.npz")
        for other in (by_command, by_workflow):
            assert other.hidden_units == width and other.tau == by_api.tau
            for name in ("A", "B", "theta", "bias", "E"):
                np.testing.assert_array_equal(getattr(other, name), getattr(by_api, name))
        metrics = json.loads((tmp_path / f"results/{recipe}/cycle/metrics.json").read_text())
        assert metrics == by_command.metrics == by_api.metrics

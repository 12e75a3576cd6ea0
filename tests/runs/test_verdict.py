"""The kind of attractor, and the paper's claims on τ, against what the equations imply."""

import dataclasses

import numpy as np
import pytest
from helpers import fitted

import rnnsynth
from rnnsynth.choices import resolve_settings
from rnnsynth.pipeline.claims import Example, cycle_becomes_spiral, fixed_points_shift
from rnnsynth.pipeline.sample import sample
from rnnsynth.pipeline.train import train
from rnnsynth.runs.verdict import is_reproduced


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equations", "start", "kind"),
    [
        ({"x": "x - x^3", "y": "-y"}, [0.5, 1], "2 fixed points"),
        ({"x": "x - y - x*(x^2 + y^2)", "y": "x + y - y*(x^2 + y^2)"}, [0.5, 0], "limit cycle"),
        ({"x": "y", "y": "-x"}, [1, 0], "oscillation"),
        ({"x": "y", "y": "-x + y*z", "z": "1 - y^2"}, [0, 1.55, 0], "oscillation"),  # a torus of Nosé and Hoover
        ({"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"}, [-5, -7, 20], "chaos"),
    ],
)
def test_the_kind_of_attractor(equations, start, kind):
    domain = {"domain": {"x": [-2, 2], "y": [-2, 2]}} if len(start) == 2 else {}
    system = rnnsynth.define_system(equations, initial_states=[start], duration=20, **domain)
    metrics = rnnsynth.synthesize(system, proofs=False, dynamics=True).metrics
    assert metrics["attractor_true"] == metrics["attractor"] == kind


def test_both_conditions_are_needed():
    row = {"system": "lorenz", "status": "ok", "mse": 0.07, "attractor": "chaos", "attractor_true": "chaos"}
    assert is_reproduced(row) and is_reproduced(row | {"attractor_true": None}) is None
    assert is_reproduced(row | {"mse": 0.08}) is is_reproduced(row | {"attractor": "limit cycle"}) is False


def exactly(equations, outer, start):
    """The network A tanh(q), whose paper form is exactly q' = F(q) - q/τ since θ = 0."""
    domain = {name: [-3, 3] for name in equations}
    system = fitted(rnnsynth.define_system(equations, initial_states=[start], duration=40, domain=domain))
    settings = resolve_settings({"form": "paper", "hidden_units": len(start)})
    training = train(system, sample(system, settings), settings)
    inner = np.vstack([np.eye(len(start)), 0.1 * np.eye(len(start))])
    fit = dataclasses.replace(training.fits[0], A=np.array(outer), B=inner, theta=np.zeros(len(inner)))
    return Example(system, dataclasses.replace(training, fits=[fit]), settings)


@pytest.mark.slow
def test_claims_are_found_where_the_leak_puts_them():
    # x' = 0.05 x - 0.35 x³ near 0, so the wells' distance goes as √(0.05 - 1/τ): 11% less at τ = 100, and 1% at 1,000.
    wells = exactly({"x": "1.05*tanh(x) - 10*tanh(x/10)"}, [[1.05, -10]], [0.5])
    assert "at τ = 1e2, and not at 1e3" in fixed_points_shift(wells).evidence
    # The origin grows at 0.05, which a leak of 1/τ = 0.1 overcomes and one of 0.01 does not.
    equations = {
        "x": "1.05*tanh(x) - 10*tanh(x/10) - 10*tanh(y/10)",
        "y": "1.05*tanh(y) + 10*tanh(x/10) - 10*tanh(y/10)",
    }
    found = cycle_becomes_spiral(exactly(equations, [[1.05, 0, -10, -10], [0, 1.05, 10, -10]], [0.4, 0]))
    assert "at τ = 1e1, and not at 1e2" in found.evidence and found.holds == "at another τ"

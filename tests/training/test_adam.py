import numpy as np
import pytest
import torch

import rnnsynth
from rnnsynth.activations import ACTIVATIONS
from rnnsynth.choices import resolve_settings
from rnnsynth.pipeline.run import run_stages
from rnnsynth.training.adam import Adam
from rnnsynth.training.problem import Layer


@pytest.mark.parametrize(("name", "sigma"), [("tanh", torch.tanh), ("logistic", torch.sigmoid)])
def test_steps_match_autograd_and_torch_optim(name, sigma):
    rng = np.random.default_rng(0)
    start = Layer(rng.normal(size=(5, 3)), rng.normal(size=(5, 2)))
    ours = Adam(start, ACTIVATIONS[name], torch.device("cpu"))
    inner, outer = (torch.tensor(part, dtype=torch.float32, requires_grad=True) for part in start)
    theirs = torch.optim.Adam([inner, outer], 0.01)
    for _ in range(50):
        x = torch.tensor(rng.normal(size=(8, 3)), dtype=torch.float32)
        y = torch.tensor(rng.normal(size=(8, 2)), dtype=torch.float32)
        ours.step(x, y, 0.01)
        theirs.zero_grad()
        (sigma(x @ inner.T) @ outer - y).square().sum(dim=1).mean().backward()
        theirs.step()
    for mine, reference in zip(ours.layer, (inner, outer)):
        np.testing.assert_allclose(mine, reference.detach(), atol=1e-5)


def test_example_1_is_as_good_as_the_printed_weights():
    settings = resolve_settings({"recipe": "paper"})
    run = run_stages(rnnsynth.load_system("fixed_point"), settings, proofs=True, dynamics=False)
    network = run.network
    assert (network.form, network.tau, network.bias.any()) == ("paper", 1e6, False)
    assert network.metrics["e_max"] <= 0.0095 and network.metrics["mse"] <= 7.5e-6
    assert network.metrics["e_max"] <= network.metrics["e_max_proved"] <= 2 * network.metrics["e_max"]
    assert run.fit.fits[0].history[-1, 1] == pytest.approx(network.metrics["mse"], rel=0.1)


def test_the_seed_fixes_the_network_and_passes_improve_it():
    def trained(**settings):
        return rnnsynth.synthesize("fixed_point", recipe="paper", samples=4000, proofs=False, **settings)

    first = trained()
    assert np.array_equal(first.A, trained().A)
    assert not np.array_equal(first.A, trained(seed=1).A)
    assert trained(passes=4).metrics["mse"] < first.metrics["mse"]


def test_a_missing_gpu_is_named():
    with pytest.raises(rnnsynth.InputError, match="device: 'cuda:99' is not available"):
        rnnsynth.synthesize("fixed_point", recipe="paper", device="cuda:99")

import json

import h5py
import numpy as np
import pytest
import torch
from helpers import scipy_orbit, van_der_pol

import rnnsynth
from rnnsynth.activations import ACTIVATIONS
from rnnsynth.cli.main import main
from rnnsynth.training.robust import dale
from rnnsynth.training.robust.objective import Objective, Parameters

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")]


@pytest.fixture(scope="module")
def dale_network(tmp_path_factory):
    path = tmp_path_factory.mktemp("dale") / "net.npz"
    settings = {"recipe": "robust", "hidden_units": 100, "excitatory": 0.8, "tau": 0.6, "time_limit": 20}
    rnnsynth.synthesize("van_der_pol", **settings).save(path)
    return path


def small_problem(n=3):
    """Return an objective on 9 points with n states and one input, and a layer of 5 units."""
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(9, n, n))
    objective = Objective(
        x=np.column_stack([rng.normal(size=(9, n + 1)), np.ones(9)]),
        y=rng.normal(size=(9, n)),
        weights=np.full(9, 1 / 9),
        metric=roots @ roots.transpose(0, 2, 1),
        activation=ACTIVATIONS["softplus"],
        weight_variance=0.3,
        unit_variance=0.2,
        lesion_variance=0.1,
        output_variance=rng.random(n),
    )
    layer = Parameters(inner=rng.normal(size=(5, n + 2)), outer=rng.normal(size=(5, n)), constant=rng.normal(size=n))
    return objective, layer


def test_the_objective_and_its_gradient_are_the_formulas():
    objective, free = small_problem()
    signs = dale.signs_for(5, 0.6)
    tensors = [torch.tensor(array, requires_grad=True) for array in free]
    inner, outer, constant = tensors

    # The third state is the balance.
    B = torch.column_stack([inner[:, :2], inner[:, :2].norm(dim=1)])
    to_balance = torch.tensor(signs) * (outer[:, :2].norm(dim=1) + outer[:, 2].abs())
    A = torch.column_stack([outer[:, :2], to_balance]).T

    total = 0
    for x, y, M in zip(*map(torch.tensor, (objective.x, objective.y, objective.metric))):
        argument = B @ x[:3] + inner[:, 3:] @ x[3:]
        r = torch.nn.functional.softplus(argument)
        s = torch.sigmoid(argument)
        misfit = A @ r + constant - y
        output_norms = (A * (M @ A)).sum(0)
        argument_variances = 0.3 * (B @ A) ** 2 @ r**2 + 0.2 * (B**2).sum(1)
        passed_on = (s**2 * output_norms) @ argument_variances
        direct = (0.1 * output_norms + torch.tensor(objective.output_variance) @ A**2) @ r**2
        total = total + (misfit @ M @ misfit + passed_on + direct) / 9
    total.backward()

    loss, gradient = objective(dale.constrained(free, signs))
    assert loss == pytest.approx(total.item(), rel=1e-6)
    for ours, tensor in zip(dale.free_gradient(gradient, free, signs), tensors):
        np.testing.assert_allclose(ours, tensor.grad, rtol=1e-5, atol=1e-5)


def test_dales_law_and_the_errors_from_the_export_alone(dale_network, tmp_path):
    network = rnnsynth.load(dale_network)
    rnnsynth.export(network, tmp_path / "dense.npz")
    file = dict(np.load(tmp_path / "dense.npz"))
    W = file["W"]
    hidden = W[2:, 2:]
    assert W.shape == (102, 102) and not W[:, :2].any() and not file["K"].any() and file["activation"] == "softplus"
    assert (hidden[:, :80] >= 0).all() and (hidden[:, 80:] <= 0).all() and hidden.any(axis=0).all()
    assert json.loads(str(np.load(dale_network)["meta"]))["format_version"] == 2

    def orbit(weights, start, times):
        def rate(_, s):
            return weights @ np.logaddexp(0, s) + file["bias"] - s / file["tau"]

        return scipy_orbit(rate, file["init_matrix"] @ start + file["init_offset"], times, 1e-8)

    ours = network.simulate([2, 0], 7, hidden=True)
    np.testing.assert_allclose(orbit(W, [2, 0], ours.t), np.hstack([ours.states, ours.hidden]), atol=1e-4)

    rng = np.random.default_rng(0)
    cycle = scipy_orbit(van_der_pol, [2.0086, 0], np.linspace(0, 6.6633, 21))[:-1]
    times = np.linspace(0, 7, 50)
    faulty = [orbit(W * (1 + 0.1 * rng.standard_normal(W.shape)), start, times)[:, :2] for start in cycle]
    distances = np.array(faulty) - [scipy_orbit(van_der_pol, start, times) for start in cycle]
    rms_distances = np.sqrt((distances**2).sum(axis=2).mean(axis=1))
    error = np.median(rms_distances) / np.linalg.norm(cycle.std(axis=0))

    stress = rnnsynth.stress(network, horizon=7)
    assert error < 0.25
    assert 0.6 < stress["stress_weights_10pc"] / error < 1.6
    assert stress["stress_float32"] == pytest.approx(stress["stress_none"], rel=0.01)
    assert stress["stress_16_bits"] < stress["stress_4_bits"]
    assert stress["stress_units_1pc"] < stress["stress_units_10pc"]

    module = rnnsynth.to_torch(network)
    units = module.initial_state([2, 0])
    expected = W @ np.logaddexp(0, units.detach().numpy()) + file["bias"] - units.detach().numpy() / file["tau"]
    np.testing.assert_allclose(module(torch.tensor(0.0), units).detach(), expected, atol=1e-9)


def test_a_forced_system_is_one_network_without_k():
    network = rnnsynth.synthesize(
        "duffing", recipe="robust", hidden_units=120, activation="relu", time_limit=20, lesions=0.02, unit_noise=0.05
    )
    assert network.hidden_units == 120 and not network.E.any() and network.metrics["orbits_followed"]


def test_an_input_is_served_over_its_whole_range_and_not_only_at_the_specs_signal():
    spec = {"inputs": {"u": [-1, 1]}, "signals": {"u": "0.5"}, "initial_states": [[0]], "duration": 8}
    system = rnnsynth.define_system({"x": "-x + tanh(2 * x + u)"}, **spec)
    network = rnnsynth.synthesize(system, recipe="robust", hidden_units=40, time_limit=6, proofs=False)
    ours = network.simulate([0], 8, inputs={"u": -0.8})
    np.testing.assert_allclose(ours.states, scipy_orbit(lambda _, x: np.tanh(2 * x - 0.8) - x, [0], ours.t), atol=0.1)


def test_a_precise_network_says_how_little_it_tolerates(tmp_path, capsys):
    assert main(f"synthesize limit_cycle -o {tmp_path}/net.npz --no-proofs".split()) == 0
    assert "--recipe robust" in capsys.readouterr().out
    assert main(f"stress {tmp_path}/net.npz --json --figures {tmp_path}".split()) == 0
    stress = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert stress["stress_none"] < 1e-8
    assert stress["tolerated_weight_noise"] < 1e-3
    assert (tmp_path / "stress.png").exists()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"recipe": "robust", "excitatory": 0.8, "activation": "tanh"},
            "never negative.*Use activation softplus or relu",
        ),
        ({"excitatory": 0.8}, "recipe precise cannot use it. Use recipe robust"),
        ({"recipe": "paper", "weight_noise": 0.1}, "Use recipe robust"),
        ({"recipe": "robust", "form": "paper"}, "Use form exact"),
        ({"recipe": "robust", "tolerance": 1e-3}, "leave tolerance out"),
        ({"recipe": "robust", "excitatory": 80}, "excitatory: 80 cannot be used"),
    ],
)
def test_settings_that_cannot_go_together(settings, message):
    with pytest.raises(rnnsynth.InputError, match=message):
        rnnsynth.synthesize("fixed_point", **settings)


def test_spikes_are_poisson_counts_of_the_hidden_rates(dale_network, tmp_path):
    for name in "ab":
        assert main(f"spikes {dale_network} --trials 50 --bin 0.05 --duration 2 -o {tmp_path}/{name}.h5".split()) == 0
    with h5py.File(tmp_path / "a.h5") as file, h5py.File(tmp_path / "b.h5") as again:
        data = {key: value[()] for key, value in file.items()}
        np.testing.assert_array_equal(data["train_encod_data"], again["train_recon_data"])
    counts = data["train_encod_data"]
    truth = data["train_truth"] / data["conversion_factor"]
    assert counts.shape == (40, 40, 100) and data["valid_recon_data"].shape == (10, 40, 100)
    assert truth.mean() == pytest.approx(20 * 0.05, rel=0.05) and counts.mean() == pytest.approx(truth.mean(), rel=0.02)
    assert ((counts - truth) ** 2).mean() == pytest.approx(truth.mean(), rel=0.05)
    network = rnnsynth.load(dale_network)
    unbalanced = np.logaddexp(0, data["train_states"] @ network.B[:, :2].T + network.theta)
    assert np.corrcoef(unbalanced.ravel(), truth.ravel())[0, 1] > 0.97

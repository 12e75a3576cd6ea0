"""Circuits: the wiring that was asked for, the gradient against autograd, and runs against SciPy."""

import numpy as np
import pytest
import torch
from helpers import scipy_orbit

import rnnsynth
from rnnsynth.activations import ACTIVATIONS
from rnnsynth.circuits import Wiring, circuit_text
from rnnsynth.training.circuit.rollout import Batch, CircuitWeights, Faults, Integrator

pytestmark = pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")

AREAS = {
    "populations": {
        "sensory": {"units": 16, "sign": "excitatory", "tau": 0.2, "inputs": True},
        "motor": {"units": 16, "sign": "excitatory", "tau": 0.3, "readout": True},
        "I": {"units": 8, "sign": "inhibitory", "tau": 0.15},
    },
    "density": {"sensory->motor": 0.5, "sensory->I": 0.5, "motor->motor": 0.4, "motor->I": 0.5, "I->motor": 1},
}
SENSORY, MOTOR, INHIBITORY = slice(0, 16), slice(16, 32), slice(32, 40)
TWO_UNITS = {"populations": {"E": {"units": 2}}}


def lag():
    keys = {"inputs": {"u": [-1, 1]}, "signals": {"u": "sin(t)"}, "initial_states": [0.5], "duration": 8}
    return rnnsynth.define_system({"x": "u - x"}, **keys)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    path = tmp_path_factory.mktemp("circuit") / "net.npz"
    rnnsynth.synthesize(lag(), recipe="robust", circuit=AREAS, time_limit=8).save(path)
    return rnnsynth.load(path)


def dense_rate(network, u):
    dense = network.dense()

    def rate(t, s):
        rates = np.logaddexp(0, s + dense["W_in"][:, 0] * u)
        return dense["W"] @ rates + dense["W_add"][:, 0] * u + dense["bias"] - s / dense["tau"]

    return rate


def test_the_gradient_is_that_of_autograd_through_plain_rk4():
    torch.manual_seed(0)
    groups, size, m, n, k, steps, h = 2, 3, 5, 2, 1, 4, 0.1

    def normal(*shape):
        return torch.randn(shape, dtype=torch.float64)

    weights = CircuitWeights(
        normal(m, m + k), normal(m), normal(m, k), normal(n, m), normal(n), normal(m, n), normal(m)
    )
    faults = Faults(1 + normal(groups, m, m + k) / 5, 1 + normal(groups, n, m) / 5, normal(steps, groups, size, m))
    states, inputs = normal(steps + 1, groups, size, n), normal(2 * steps + 1, groups, size, k)
    batch = Batch(states, inputs, normal(groups, size, m), normal(groups, size, n), normal(groups, size, 1).sign() > 0)
    leaks, readout_tau, by_outputs = 1 + normal(m).abs(), 0.3, normal(steps + 1, groups, size, n)
    integrator = Integrator(ACTIVATIONS["softplus"].torch_form(), leaks, readout_tau, h)
    run = integrator.forward(weights, faults, batch)
    ours = integrator.gradient(run, faults, batch, by_outputs)

    V, bias, W_in, C, c, L, theta = leaves = [values.clone().requires_grad_() for values in vars(weights).values()]

    def rates(s, u):
        return torch.nn.functional.softplus(s + u @ W_in.T)

    def slope(s, u, step):
        drive = torch.cat([rates(s, u), u], -1) @ (V * faults.on_V).mT + bias
        return leaks * (drive - s) + faults.unit_noise[step]

    def read(s, u):
        return rates(s, u) @ (C * faults.on_C).mT + c

    s = batch.carried + batch.kicks @ L.T + batch.is_fresh * theta
    outputs = [states[0]]
    for step in range(steps):
        first, middle, last = inputs[2 * step : 2 * step + 3]
        before = read(s, first)
        k1 = slope(s, first, step)
        k2 = slope(s + h / 2 * k1, middle, step)
        k3 = slope(s + h / 2 * k2, middle, step)
        s = s + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(s + h * k3, last, step))
        lead = readout_tau * (read(s, last) - before) / h  # a leaky unit follows a ramp by that much behind
        outputs.append(read(s, last) - lead + (outputs[-1] - before + lead) * np.exp(-h / readout_tau))

    torch.testing.assert_close(run.outputs, torch.stack(outputs))
    theirs = torch.autograd.grad((torch.stack(outputs) * by_outputs).sum(), leaves)
    torch.testing.assert_close(tuple(vars(ours).values()), theirs)


def test_densities_are_kept_and_no_unit_reaches_itself():
    synapses = Wiring.from_text(circuit_text(AREAS)).synapses(np.random.default_rng(0))
    assert (synapses[MOTOR, SENSORY].sum(axis=1) == 8).all() and (synapses[MOTOR, MOTOR].sum(axis=1) == 6).all()
    assert not synapses[SENSORY].any() and not synapses.diagonal().any()


@pytest.mark.parametrize("suffix", [".npy", ".csv"])
def test_a_mask_is_read_beside_its_circuit(tmp_path, suffix):
    mask = np.array([[0, 3], [0, 1]])
    np.save(tmp_path / "mask.npy", mask)
    np.savetxt(tmp_path / "mask.csv", mask, delimiter=",")
    (tmp_path / "c.yaml").write_text(f"populations: {{E: {{units: 2}}}}\nmask: mask{suffix}\n")
    wiring = Wiring.from_text(circuit_text(tmp_path / "c.yaml"))
    assert wiring.synapses(np.random.default_rng(0)).tolist() == [[False, True], [False, True]]


@pytest.mark.parametrize(
    ("circuit", "message"),
    [
        (TWO_UNITS | {"mask": np.ones((3, 2))}, r"shape \(3, 2\).*2 × 2"),
        (TWO_UNITS | {"mask": "nowhere.npy"}, "nowhere.npy: cannot be read"),
        (TWO_UNITS | {"mask": np.ones((2, 2)), "density": 1}, "only one of them"),
        (TWO_UNITS | {"density": 0}, "no synapse"),
        (TWO_UNITS | {"density": 20}, "density"),
        (AREAS | {"density": {"sensory->motr": 0.5}}, "unknown population 'motr'.*motor"),
        (AREAS | {"density": {"motor->sensory": 0.5}}, "no path from the inputs"),
        ({"populations": {"E": {"units": 9, "tau": 100}}}, "far too slow"),
    ],
)
def test_a_circuit_that_cannot_work_is_refused(circuit, message):
    with pytest.raises(rnnsynth.InputError, match=message):
        rnnsynth.synthesize(lag(), recipe="robust", circuit=circuit)


@pytest.mark.parametrize("settings", [{}, {"recipe": "spiking"}, {"recipe": "robust", "excitatory": 0.8}])
def test_settings_that_a_circuit_cannot_take_are_refused(settings):
    with pytest.raises(rnnsynth.InputError, match="circuit"):
        rnnsynth.synthesize(lag(), circuit=AREAS, **settings)


@pytest.mark.slow
def test_the_export_has_the_wiring(network):
    dense = network.dense()
    hidden, readout = dense["W"][1:, 1:], dense["W"][0, 1:]
    assert dense["population"].tolist() == ["sensory"] * 16 + ["motor"] * 16 + ["I"] * 8
    np.testing.assert_allclose(dense["tau"][1:], [0.2] * 16 + [0.3] * 16 + [0.15] * 8)
    assert not dense["K"].any() and not dense["W"][:, 0].any()
    assert (hidden[:, :32] >= 0).all() and (hidden[:, INHIBITORY] <= 0).all()
    assert not hidden[SENSORY].any() and not hidden.diagonal().any()
    assert ((hidden[MOTOR, SENSORY] != 0).sum(axis=1) <= 8).all()
    assert readout[MOTOR].all() and not readout[SENSORY].any() and not readout[INHIBITORY].any()
    assert not dense["W_in"][17:].any() and not dense["W_add"][17:].any() and not dense["W_add"][0].any()


@pytest.mark.slow
def test_a_run_follows_the_closed_form_and_scipy_on_the_export(network):
    run = network.simulate([0.5], 4, inputs={"u": -0.4}, step=0.5)
    np.testing.assert_allclose(run["x"], -0.4 + 0.9 * np.exp(-run.t), atol=0.1)
    dense = network.dense()
    units = scipy_orbit(dense_rate(network, -0.4), dense["init_matrix"] @ [0.5] + dense["init_offset"], run.t, 1e-10)
    np.testing.assert_allclose(run["x"], units[:, 0], atol=1e-6)


@pytest.mark.slow
def test_its_fixed_point_is_where_scipy_comes_to_rest(network):
    (point,) = rnnsynth.fixed_points(network, inputs={"u": 0.3})
    rest = scipy_orbit(dense_rate(network, 0.3), network.dense()["init_offset"], [0, 60], 1e-10)[-1]
    assert point.stable and point.state[0] == pytest.approx(rest[0], abs=1e-6)


@pytest.mark.slow
def test_with_the_sensory_area_silent_the_input_does_nothing(network):
    silence = [{"units": "sensory", "silence": True}]
    runs = [network.simulate([0], 1, inputs={"u": u}, perturbations=silence, check=False) for u in (-1, 1)]
    np.testing.assert_allclose(runs[0]["x"], runs[1]["x"], atol=1e-6)

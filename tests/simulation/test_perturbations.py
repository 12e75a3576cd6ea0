"""Silenced and driven units, and runs that go on from others."""

import numpy as np
import pytest
from helpers import made, scipy_orbit

import rnnsynth

pytestmark = pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
PERTURBATIONS = [
    {"units": [0, 3], "from": 0.3, "until": 1.05, "silence": True},
    {"units": "I", "from": 0.7, "until": 1.5, "current": -0.4},
]


@pytest.fixture(scope="module")
def network():
    settings = {"recipe": "robust", "excitatory": 0.8, "hidden_units": 20, "time_limit": 2}
    return made({"x": "u - x"}, [0.5], 2, settings, inputs={"u": [-1, 1]}, noise={"x": 0.1})


@pytest.fixture(scope="module")
def spiking():
    return made({"x": "0.5 - x"}, [-0.5], 2, {"recipe": "spiking", "hidden_units": 30, "time_limit": 2, "time_unit": 1})


def test_a_perturbed_run_agrees_with_scipy(network):
    dense = network.dense()
    run = network.simulate(
        [0.5], 2, inputs={"u": "sin(t)"}, step=0.05, noise=False, hidden=True, perturbations=PERTURBATIONS
    )

    units = [dense["init_matrix"] @ [0.5] + dense["init_offset"]]
    rates = []
    for begin, end in zip(run.t, run.t[1:]):
        sends = np.ones(21)
        sends[[1, 4]] = not 0.3 < begin + 0.01 < 1.05
        current = -0.4 * (np.arange(21) > 16) * (0.7 < begin + 0.01 < 1.5)

        def outputs(t, s, sends=sends):
            return sends * np.logaddexp(0, s + dense["W_in"][:, 0] * np.sin(t))

        def rate(t, s, current=current, outputs=outputs):
            return (
                dense["W"] @ outputs(t, s)
                + dense["W_add"][:, 0] * np.sin(t)
                + dense["bias"]
                + current
                - s / dense["tau"]
            )

        rates.append(outputs(begin, units[-1])[1:])
        units.append(scipy_orbit(rate, units[-1], [begin, end])[-1])
    np.testing.assert_allclose(np.hstack([run.states, run.hidden]), units, atol=1e-8)
    np.testing.assert_allclose(run.rates[:-1], rates, atol=1e-8)
    assert run.error is None and "not checked" in run.note


def test_noisy_trials_have_the_perturbed_mean_and_share_their_noise(network):
    options = {"inputs": {"u": 0.2}, "step": 0.1, "check": False}
    mean = network.simulate([0.5], 2, noise=False, perturbations=PERTURBATIONS, **options)["x"]
    intact = network.simulate([0.5], 2, trials=500, **options)["x"]
    perturbed = network.simulate([0.5], 2, trials=500, perturbations=PERTURBATIONS, **options)["x"]
    np.testing.assert_allclose(perturbed.mean(axis=0), mean, atol=0.02)
    np.testing.assert_allclose(perturbed[:, :4], intact[:, :4], atol=1e-12)
    assert np.abs(intact.mean(axis=0) - mean).max() > 0.05


def test_a_run_goes_on_with_its_units_its_memory_and_its_clock(network):
    keys = {"events": [{"at": [1, 1.5], "set": {"x": "x + 1"}}], "angles": ["p"], "memory": 6}
    delayed = made({"x": "sin(t) - delay(x, 0.7)", "p": "5"}, [0.5, 0], 2, **keys)
    perturbed = {"inputs": {"u": "sin(t)"}, "noise": False, "perturbations": PERTURBATIONS}
    for net, start, options in ((delayed, [0.5, 0], {}), (network, [0.5], perturbed)):
        whole = net.simulate(start, 2, step=0.1, **options)
        second = net.simulate(net.simulate(start, 1, step=0.1, **options), 1, step=0.1, **options)
        np.testing.assert_allclose(second.t, whole.t[10:])
        np.testing.assert_allclose(second.states, whole.states[10:], atol=1e-7)

    first = network.simulate([0.5], 1, inputs={"u": 0}, trials=2)
    branches = network.simulate(first, 1, inputs={"u": ([1, 2], [0, 1])}, trials=3)
    np.testing.assert_allclose(branches["x"][:, 0], np.repeat(first["x"][:, -1], 3))
    assert abs(np.corrcoef(np.diff(first["x"][0]), np.diff(branches["x"][0]))[0, 1]) < 0.2


def test_spiking_neurons_are_silenced_and_driven_and_go_on(spiking):
    options = {"step": 0.1, "spikes": True, "hidden": True, "check": False}
    drive = [{"units": [2], "from": 0.5, "current": 40}]
    whole = spiking.simulate([-0.5], 2, perturbations=drive, **options)
    first = spiking.simulate([-0.5], 1, perturbations=drive, **options)
    second = spiking.simulate(first, 1, perturbations=drive, **options)
    np.testing.assert_allclose(np.append(first.spikes.times, second.spikes.times), whole.spikes.times, atol=1e-9)

    offset = whole.hidden[:, 2] - whole["x"] * spiking.B[2, 0] - spiking.theta[2]
    np.testing.assert_allclose(offset, -40 * spiking.tau * np.expm1(-(whole.t - 0.5).clip(0) / spiking.tau), atol=1e-9)
    late_spikes = ((whole.spikes.neurons == 2) & (whole.spikes.times > 1.5)).sum()
    assert late_spikes == pytest.approx(0.5 * whole.rates[15:, 2].mean(), rel=0.15)

    silent = spiking.simulate([-0.5], 1, perturbations={"units": range(30), "from": 0.5, "silence": True}, **options)
    assert silent.spikes.times.max() < 0.5 and not silent.rates[5:].any()
    rest = spiking.tau * spiking.constant[0]
    assert silent["x"][-1] == pytest.approx(rest + (silent["x"][5] - rest) * np.exp(-0.5 / spiking.tau))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"units": [20], "silence": True}, r"perturbations\[0\]: units: there is no hidden unit 20.*0 to 19"),
        ({"units": [-1], "silence": True}, "no hidden unit -1"),
        ({"units": [0.5], "silence": True}, "at least one index"),
        ({"units": "e", "silence": True}, "Did you mean 'E'"),
        ({"units": [0], "silenced": True}, "Did you mean 'silence'"),
        ({"units": [0]}, "does nothing"),
        ({"silence": True}, "`units` is missing"),
        ({"units": [0], "current": np.nan}, "Give a number"),
        ({"units": [0], "current": 1, "from": 1, "until": 1}, "not after"),
        ({"units": [0], "current": 1, "from": 3}, "outside the run"),
        ("silence", "Give a mapping"),
    ],
)
def test_mistakes_are_explained(network, entry, message):
    with pytest.raises(rnnsynth.InputError, match=message):
        network.simulate([0.5], 2, inputs={"u": 0}, perturbations=[entry])


def test_a_run_goes_on_only_where_nothing_is_lost(network, spiking):
    first = network.simulate([0.5], 1, inputs={"u": 0}, events=[])
    with pytest.raises(rnnsynth.InputError, match="events: the earlier run was given this"):
        network.simulate(first, 1, inputs={"u": 0})
    with pytest.raises(rnnsynth.InputError, match="another network"):
        spiking.simulate(first, 1)

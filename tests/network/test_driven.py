import dataclasses

import numpy as np
import pytest
from helpers import lorenz, made, scipy_orbit

import rnnsynth
from rnnsynth.network.dense import dense_weights
from rnnsynth.network.origin import Origin


def duffing(t, q):
    return [q[1], -0.1 * q[1] - 0.25 * (q[0] + 0.05 * q[0] ** 3) + 0.625 * np.cos(t)]


def test_the_force_must_reach_the_hidden_units(example):
    network = example("duffing")
    orbit = network.simulate([1, 0], 40)
    true = scipy_orbit(duffing, [1, 0], orbit.t)
    assert network.hidden_units == 14
    assert np.abs(orbit.states[:, :2] - true).max() < 1e-6

    # As the paper prints it, the force reaches the four outputs alone.
    dense = dense_weights(network)
    printed_K = np.vstack([dense["K"][:4], np.zeros((14, 18))])

    def as_printed(_, s):
        return -s + dense["W"] @ np.tanh(s) + printed_K @ s + dense["bias"]

    start = network.start(orbit.states[:1])[0]
    lost = scipy_orbit(as_printed, start, orbit.t, 1e-8)
    assert np.abs(lost[:, :2] - true).max() > 0.5


def sine(t):
    return 0.5 + 0.5 * np.sin(t / 3)


# Each current as it is given to `simulate`, and as a function for SciPy.
SIGNALS = {
    "step": ("0.8 * heaviside(t - 30.01)", lambda t: 0.8 * (t >= 30.01)),
    "ramp": (([0, 100], [0, 1.5]), lambda t: 0.015 * t),
    "sine": (sine, sine),
    "file": ("current.csv", lambda t: np.interp(t, [0, 50, 100], [0, 1, 0.2])),
}


@pytest.mark.parametrize("kind", SIGNALS)
def test_fitzhugh_nagumo_follows_unseen_currents(example, tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "current.csv").write_text("t,I\n0,0\n50,1\n100,0.2\n")
    given, current = SIGNALS[kind]
    orbit = example("fitzhugh_nagumo").simulate([-1.2, -0.6], 100, inputs={"I": given})

    def rate(t, q):
        v, w = q
        return [v - v**3 / 3 - w + current(t), 0.08 * (v + 0.7 - 0.8 * w)]

    true = scipy_orbit(rate, [-1.2, -0.6], orbit.t)
    assert (np.abs(orbit.states - true) < 1e-3 * np.ptp(true, axis=0)).all()


def test_inputs_and_time_may_enter_in_any_way():
    system = rnnsynth.define_system(
        {"x": "-u * x + cos(t - x)"}, inputs={"u": [0, 2]}, domain={"x": [-3, 3]}, initial_states=[1], duration=6
    )
    network = rnnsynth.synthesize(system)
    orbit = network.simulate([1], 6, inputs={"u": "1 + sin(3 * t)"})
    assert network.B_in.shape[1] == 2 and network.B_in.any(axis=0).all()
    true = scipy_orbit(lambda t, x: -(1 + np.sin(3 * t)) * x + np.cos(t - x), [1], orbit.t)
    np.testing.assert_allclose(orbit.states, true, atol=1e-4)
    with pytest.raises(rnnsynth.InputError, match="input u: no signal"):
        network.simulate([1], 6)
    with pytest.warns(rnnsynth.RnnsynthWarning, match="u = 30 is outside"):
        network.simulate([1], 6, inputs={"u": 30})


def test_saved_networks_couple_without_retraining(example, tmp_path):
    example("van_der_pol").save(tmp_path / "a.npz")
    other = rnnsynth.synthesize(rnnsynth.load_system("van_der_pol", {"mu": 0.5}), tau=0.2, proofs=False)
    links = {"a_v": "0.3 * (b_x - a_x)", "b_v": "0.3 * (a_x - b_x)"}
    rnnsynth.couple({"a": rnnsynth.load(tmp_path / "a.npz"), "b": other}, links).save(tmp_path / "pair.npz")
    pair = rnnsynth.load(tmp_path / "pair.npz")

    def rate(_, q):
        x, v, y, w = q
        return [v, (1 - x**2) * v - x + 0.3 * (y - x), w, 0.5 * (1 - y**2) * w - y + 0.3 * (x - y)]

    orbit = pair.simulate([2, 0, -1, 1], 30)
    np.testing.assert_allclose(orbit.states, scipy_orbit(rate, [2, 0, -1, 1], orbit.t), atol=1e-6)
    assert rnnsynth.certify(pair)["e_max_proved"] < 1e-7


def test_a_readout_infers_a_state_that_was_not_given(example):
    times = np.arange(2000) * 0.01
    x, _, z = scipy_orbit(lorenz, [-5, -7, 20], times).T
    new_x, _, new_z = scipy_orbit(lorenz, [3, 5, 15], times).T
    readout = rnnsynth.fit_readout(example("lorenz"), times, {"x": x}, z)
    assert readout.held_out_error < 0.02
    assert np.abs(readout.predict(times, {"x": new_x}) - new_z)[500:].max() < 0.5


@pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
@pytest.mark.slow
def test_a_coupled_orbit_that_leaves_a_members_tube_is_warned_of(tmp_path):
    rates = {"x": "-x + y / (1 + z^2)", "y": "-y + x * z / (1 + y^2) + 0.5", "z": "-z + tanh(x * y) + 0.3"}
    a = made(rates, [1, 0, 0], 6, {"time_limit": 10})
    b = made({"s": "-0.1 * s"}, [2], 6)
    assert a.metrics["region"] == "tube"
    rnnsynth.couple({"a": a, "b": b}, {"a_z": "b_s"}).save(tmp_path / "net.npz")
    with pytest.warns(rnnsynth.RnnsynthWarning, match=r"at t = 0\.0\d+, a_z = .* is outside the tube"):
        rnnsynth.load(tmp_path / "net.npz").simulate([1, 0, 0, 2], 6)
    for name, start in (("x", [0.9, 0, 0]), ("y", [1, -0.03, 0]), ("z", [1, 0, 0.1])):
        with pytest.warns(rnnsynth.RnnsynthWarning, match=f"at t = 0, {name} = .* is outside the tube"):
            dataclasses.replace(a, origin=Origin()).simulate(start, 1e-3)  # without equations, the region is all

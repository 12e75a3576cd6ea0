"""Events at set times, against closed forms."""

import numpy as np
import pytest
from helpers import made, run, scipy_orbit

import rnnsynth
from rnnsynth.compiled.loader import NotCompiled
from rnnsynth.expressions.conditions import changes
from rnnsynth.solvers import native
from rnnsynth.systems.signals import parsed
from rnnsynth.truth.experiment import Experiment

pytestmark = pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
DOSES = {"at": 2, "every": 12, "until": 60, "set": {"gut": "gut + dose"}}


def system(events, equations=None, start=(1,), duration=4, **keys):
    return rnnsynth.define_system(
        equations or {"x": "0"}, events=events, initial_states=[start], duration=duration, **keys
    )


def rows(problem, times):
    """Return the true orbit (times, states) from the problem's first start."""
    experiment = Experiment(problem, problem.cases[0].treatment, problem.duration)
    return experiment.orbits(problem.initial_states[:1], np.array(times, float)).states[0]


def test_a_condition_that_switches_too_often_is_refused_at_once():
    with pytest.raises(rnnsynth.InputError, match="when"):
        system([{"when": "sin(1e6 * t) > 0", "set": {"x": "x + 1"}}])


def bateman(times, doses, amount):
    """Return the amount in the blood after doses into the gut at those times, for the rates of `body`."""
    since = (times[:, None] - np.array(doses)).clip(0)
    return amount / 0.8 * (np.exp(-0.2 * since) - np.exp(-since)).sum(axis=1)


@pytest.fixture(scope="module")
def body():
    return made({"gut": "-gut", "blood": "gut - 0.2 * blood"}, [0, 0], 72, parameters={"dose": 100}, events=[DOSES])


def test_repeated_doses_match_their_closed_form(body):
    orbit = body.simulate([0, 0], 72, step=0.1)
    true = bateman(orbit.t, np.arange(2, 61, 12), 100)
    np.testing.assert_allclose(orbit["blood"], true, atol=1e-6 * np.ptp(true))
    assert orbit["gut"][19] == pytest.approx(0, abs=1e-5)
    assert orbit["gut"][20] == pytest.approx(100)
    assert body.metrics["orbits_followed"]
    assert body.metrics["domain"]["gut"][1] > 100


def test_one_network_serves_other_plans(body, tmp_path):
    orbit = body.simulate([0, 0], 30, events=[{"at": [0, 7.5], "set": {"gut": "gut + dose / 2"}}])
    np.testing.assert_allclose(orbit["blood"], bateman(orbit.t, [0, 7.5], 50), atol=1e-4)
    assert np.abs(body.simulate([0, 0], 30, events=[]).states).max() < 1e-4
    body.save(tmp_path / "net.npz")
    (tmp_path / "plan.yaml").write_text("events:\n  - {at: 1, every: 3, set: {gut: gut + 20}}\n")
    run(tmp_path, "simulate", "net.npz", "--events", "plan.yaml", "--duration", 100, "-o", "out.csv")
    t, _, blood = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1).T
    np.testing.assert_allclose(blood, bateman(t, np.arange(1, 101, 3), 20), atol=1e-4)
    with pytest.raises(rnnsynth.InputError, match="cannot set 'dose'.*`vary`"):
        body.simulate([0, 0], 30, events=[{"at": 1, "set": {"dose": 3}}])


def test_a_row_that_rounding_puts_before_an_event_comes_after_it():
    counter = system([{"at": 0.3, "every": 0.3, "set": {"x": "x + 1"}}])
    assert rows(counter, np.arange(11) * 0.3)[:, 0].tolist() == list(range(1, 12))


@pytest.mark.parametrize("compiled", [True, False])
def test_a_stiff_orbit_stops_at_its_events(monkeypatch, compiled):
    def refuse(*_):
        raise NotCompiled

    if not compiled:
        monkeypatch.setattr(native, "solve", refuse)
    stiff = system([{"at": [1, 2], "set": {"x": "2 * x"}}], {"x": "-x", "y": "1e6 * (x - y)"}, (1, 1))
    np.testing.assert_allclose(rows(stiff, [0, 1, 2, 3])[-1], 4 * np.exp(-3), rtol=1e-5)


def test_the_values_are_those_just_before_and_events_go_in_order():
    events = [{"at": 1, "set": {"x": "y", "y": "x"}}, {"at": 1, "set": {"x": "10 * x + t"}}]

    def values_after_events():
        return rows(system(events, {"x": "0", "y": "0"}, (1, 2)), [0, 1])[-1].tolist()

    assert values_after_events() == [21, 1]
    events[1] |= {"priority": 1}
    assert values_after_events() == [2, 11]
    events[0] |= {"from_trigger": True}
    assert values_after_events() == [2, 1]


@pytest.mark.parametrize(
    "condition, rises",
    [
        ("t == 2", [2]),
        ("(t >= 0.55) * (mod(t, 0.1) == 0) * (t < 0.95)", [0.6, 0.7, 0.8, 0.9]),
        ("1 <= t <= 1.000001", [1]),
        ("sin(pi * t) <= -0.5", [7 / 6, 19 / 6]),
        ("t < 3", []),
        ("t >= 0", [0]),
        ("t >= 4", [4]),
    ],
)
def test_a_condition_on_time_turns_true_where_it_should(condition, rises):
    np.testing.assert_allclose(changes(parsed(condition).program, 4).rises, rises, rtol=1e-13)


def test_a_strict_condition_leaves_the_row_at_its_time_as_it_was():
    assert rows(system([{"when": "t > 2", "set": {"x": 5}}]), [0, 2, 2.001])[:, 0].tolist() == [1, 1, 5]


def test_a_parameter_that_is_set_from_a_state_becomes_a_state(tmp_path):
    made({"x": "-k * x"}, [2], 2, parameters={"k": 1}, events=[{"at": 1, "set": {"k": "x"}}]).save(tmp_path / "n.npz")
    orbit = rnnsynth.load(tmp_path / "n.npz").simulate([2], 2)
    assert orbit["k"][-1] == pytest.approx(2 / np.e, abs=1e-5)
    assert orbit["x"][-1] == pytest.approx(2 / np.e * np.exp(-2 / np.e), abs=1e-5)


def test_a_varied_dose_at_the_start_and_a_varied_rate_that_an_event_halves():
    events = [{"at": 0, "set": {"x": "x + dose"}}, {"at": 1, "set": {"k": "k / 2"}}]
    varied = {"dose": [1, 3], "k": [1, 2]}
    network = made({"x": "-k * x"}, [0], 2, parameters={"dose": 2, "k": 1}, vary=varied, events=events)
    orbit = network.simulate([0], 2, parameters={"dose": 2.5, "k": 1.8})
    assert network.metrics["orbits_followed"]
    assert network.metrics["domain"]["k"] == [0.5, 2]
    assert orbit["x"][[0, -1]] == pytest.approx([2.5, 2.5 * np.exp(-2.7)], abs=1e-4)


def test_events_on_a_logarithm_an_angle_and_a_function():
    network = made({"x": "-x"}, [1], 2, logarithms=["x"], events=[{"at": 1, "set": {"x": "x + 3"}}])
    assert network.simulate([1], 2)["x"][-1] == pytest.approx(np.exp(-2) + 3 / np.e, rel=1e-5)
    network = made({"a": "2"}, [20], 5, angles=["a"], events=[{"at": 0, "every": 0.5, "set": {"a": "a + 2"}}])
    assert network.simulate([20], 5, step=5)["a"] == pytest.approx([22, 52], abs=1e-4)
    with pytest.raises(rnnsynth.InputError, match="'a' is an angle"):
        network.simulate([20], 5, events=[{"at": 1, "set": {"a": 0}}])
    network = made(lambda t, y: -y, [1], 2, events=[{"at": 1, "set": {"y0": 2}}])
    assert network.simulate([1], 2)["y0"][-1] == pytest.approx(2 / np.e, abs=1e-5)


@pytest.mark.slow
def test_noisy_trials_jump():
    network = made({"x": "-x"}, [0], 2, noise={"x": 0.2}, events=[{"at": 1.03, "set": {"x": "3 * x + 1"}}])
    ends = network.simulate([0], 2, step=2, trials=4000)["x"][:, -1]
    variance = -0.02 * (9 * np.expm1(-2.06) * np.exp(-1.94) + np.expm1(-1.94))
    assert network.metrics["orbits_followed"]
    assert ends.mean() == pytest.approx(np.exp(-0.97), abs=0.012)
    assert ends.var() == pytest.approx(variance, rel=0.08)


@pytest.mark.slow
def test_spiking_neurons_jump_here_and_in_brian2():
    from rnnsynth.exporters.brian import import_brian2

    settings = {"recipe": "spiking", "hidden_units": 60, "time_limit": 10, "time_unit": 0.3}
    network = made({"x": "-x"}, [1], 4, settings, events=[{"at": 1.5, "set": {"x": "x + 0.8"}}])
    orbit = network.simulate([1], 3, step=0.01, spikes=True)
    true = np.exp(-orbit.t) + np.where(orbit.t >= 1.5, 0.8 * np.exp(1.5 - orbit.t), 0)
    assert np.abs(orbit["x"] - true).max() < 0.06
    assert orbit.spikes.times.max() > 2.9

    brian = import_brian2()
    brian.prefs.codegen.target = "numpy"
    circuit = rnnsynth.to_brian2(network, [1], duration=2)
    circuit.run(0.6 * brian.second)
    assert circuit["orbit"].s[0][-1] == pytest.approx(true[200], abs=0.06)


@pytest.mark.slow
def test_an_orbit_that_crosses_a_jump_of_the_field_is_followed():
    network = made(
        {"x": "k - x", "y": "(x >= 0.5) - y"},
        [0, 0],
        4,
        {"time_limit": 25},
        parameters={"k": 0},
        events=[{"at": 1, "set": {"k": 1}}],
    )
    true = scipy_orbit(lambda t, y: 1 - y, [0], np.array([1 + np.log(2), 4]))[-1, 0]
    assert network.simulate([0, 0], 4)["y"][-1] == pytest.approx(true, abs=1e-5)


def test_a_jump_that_no_matrix_holds_is_left_out_of_the_export_with_a_warning(tmp_path):
    network = made({"x": "-x"}, [1], 2, events=[{"at": 1, "set": {"x": "x^2"}}])
    with pytest.warns(rnnsynth.RnnsynthWarning, match="not affine"):
        rnnsynth.export(network, tmp_path / "dense.npz")
    dense = np.load(tmp_path / "dense.npz")
    assert "event_matrix" not in dense
    assert dense["event_times"] == [1]


@pytest.mark.parametrize(
    "event, message",
    [
        ({"when": "x > 2", "set": {"x": 0}}, r"events\[0\].when: it depends on the state 'x'"),
        ({"at": "x", "set": {"x": 0}}, "depends on the state 'x'"),
        ({"at": "k", "set": {"k": 0}}, "'k', which is no constant"),
        ({"at": 0, "every": 1e-9, "set": {"x": 0}}, "limit of 100,000 events"),
        ({"when": "mod(t, 1e-5) == 0", "set": {"x": 0}}, "limit of 100,000 events"),
        ({"at": -1, "set": {"x": 0}}, "negative"),
        ({"at": 1, "every": 0, "set": {"x": 0}}, "every: '0' is zero"),
        ({"at": 1, "until": 3, "set": {"x": 0}}, "`until` ends those repeats"),
        ({"set": {"x": 0}}, "give either `at`"),
        ({"at": 1, "set": {"y": 0}}, "'y' is no state and no parameter"),
        ({"at": 1, "set": {"u": 0}}, "under `signals`"),
        ({"at": 1, "set": {"k": "log(1 - t)"}}, "sets k to -inf at t = 1"),
        ({"at": 1, "set": {"x": "delay(x, 1)"}}, "only `equations` may have"),
        ({"at": 1, "every": 1, "after": 2, "from_trigger": True, "set": {"x": "x"}}, "triggered again"),
        ({"at": 1, "sets": {"x": 0}}, "Did you mean 'set'"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(event, message):
    with pytest.raises(rnnsynth.InputError, match=message):
        system([event], parameters={"k": 1}, inputs={"u": [0, 1]})

"""Constant delays, against closed forms and the method of steps in SciPy."""

import math

import numpy as np
import pytest
from helpers import made, run
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import rnnsynth
from rnnsynth.analysis.reference import reference_orbits
from rnnsynth.fitted.rewrites.memory import Memory
from rnnsynth.pipeline.draw import _drawings
from rnnsynth.pipeline.rewrite import as_fitted
from rnnsynth.pipeline.run import run_stages
from rnnsynth.pipeline.sample import find_domain
from rnnsynth.settings import Settings
from rnnsynth.truth.experiment import Experiment

pytestmark = pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
GROWTH = lambertw(0.5).real  # x' = x(t - 1) / 2 has the solution exp(GROWTH t)


def from_one(t):
    """Return the solution of x' = -x(t - 1) from the history 1."""
    return sum((-1) ** k * (t - k + 1).clip(0) ** k / math.factorial(k) for k in range(12))


def by_steps(rate, lag, history, end):
    """Return the solution of x' = rate(x, x(t - lag)) as a function of time, by the method of steps in SciPy."""

    def next_piece(past, begin):
        def field(t, x):
            return rate(x, past(t - lag))

        span = (begin, begin + lag)
        return solve_ivp(field, span, np.ravel(past(begin)), "DOP853", dense_output=True, rtol=1e-12, atol=1e-13).sol

    pieces = [history]
    for begin in np.arange(0, end, lag):
        pieces.append(next_piece(pieces[-1], begin))

    def solution(t):
        index = np.clip(math.ceil(t / lag), 0, len(pieces) - 1)
        return np.ravel(pieces[index](t))[0]

    return np.vectorize(solution)


def mackey_glass_rate(x, delayed):
    return 0.2 * delayed / (1 + delayed**10) - 0.1 * x


def test_the_memory_is_the_pade_approximant():
    M, b = Memory(variable="x", lag=2.0, history=None, order=2).equations
    s = 0.3 + 0.4j
    pade = (1 - 2 * s / 3) / (1 + 4 * s / 3 + 4 * s**2 / 6)
    assert np.linalg.solve(s * np.eye(2) - M, b)[0] == pytest.approx(pade)


def test_the_audits_reference_is_the_closed_form():
    system = rnnsynth.define_system(
        {"x": "-delay(x, 1)"}, initial_states=[1], duration=6, events=[{"at": 2.5, "set": {"x": "x + 2"}}]
    )
    orbit = system.simulate([1], 6, step=0.1)
    response_to_event = np.where(orbit.t >= 2.5, 2 * from_one(orbit.t - 3.5), 0)
    np.testing.assert_allclose(orbit["x"], from_one(orbit.t) + response_to_event, atol=1e-9)

    (past,) = Experiment(system, system.cases[0].treatment, 6).orbits(system.initial_states, orbit.t).pasts
    assert past["x"](np.array([-0.5, 0.25])) == pytest.approx([1, 0.75])


@pytest.fixture(scope="module")
def mackey_glass():
    return made({"x": "0.2 * delay(x, 17) / (1 + delay(x, 17)^10) - 0.1 * x"}, [1.2], 500, {"proofs": True})


@pytest.mark.slow
def test_mackey_glass(mackey_glass):
    true = by_steps(mackey_glass_rate, 17, lambda t: 1.2, 900)
    orbit = mackey_glass.simulate([1.2], 500)
    metrics = mackey_glass.metrics
    error = np.abs(orbit["x"] - true(orbit.t)).max() / np.ptp(orbit["x"])
    assert orbit.states.shape == (2001, 1)
    assert mackey_glass.hidden_units <= 200
    assert not mackey_glass.E.any()
    assert error < 1e-3
    assert metrics["audit_error"] == pytest.approx(error, rel=0.2)
    assert metrics["orbits_followed"]
    assert "finite memory" in metrics["proved_for"]
    assert metrics["e_max"] <= metrics["e_max_proved"]

    later = mackey_glass.simulate([true(800)], 84, history={"x": lambda t: true(800 + t)})
    assert abs(later["x"][-1] - true(884)) < 1e-5 * orbit["x"].std()

    t = np.arange(780, 850, 0.1)
    prediction = mackey_glass.predict({"t": t, "x": true(t)}, warmup=200)
    np.testing.assert_allclose(prediction["x"], true(t), atol=1e-5)
    with pytest.raises(rnnsynth.InputError, match="warm-up is shorter than the lag"):
        mackey_glass.predict({"t": t, "x": true(t)}, warmup=50)


def test_the_audit_sees_a_memory_that_is_too_short():
    metrics = made({"x": "-delay(x, 1)"}, [1], 5, memory=3).metrics
    assert metrics["orbit_relative_error"] < 1e-4 < 3e-3 < metrics["audit_error"]
    assert not metrics["orbits_followed"]
    assert "set a `memory` above 3" in metrics["warnings"][0]


@pytest.mark.parametrize("activation", ["tanh", "logistic", "softplus", "relu"])
def test_a_smooth_history_needs_a_short_memory(activation, tmp_path):
    history = {"x": f"exp({float(GROWTH)!r} * t)"}
    settings = {"activation": activation}
    made({"x": "delay(x, 1) / 2"}, [1], 3, settings, history=history, max_memory=8).save(tmp_path / "n.npz")
    network = rnnsynth.load(tmp_path / "n.npz")
    orbit = network.simulate([1], 3)
    np.testing.assert_allclose(orbit["x"], np.exp(GROWTH * orbit.t), rtol=1e-5)
    assert network.system["memory"] <= 8
    assert network.states == ("x",)


@pytest.fixture(scope="module")
def dead_time():
    return made({"y": "(delay(u, 5) - y) / 0.5"}, [0], 100, inputs={"u": [-1, 1]})


@pytest.mark.slow
def test_a_memory_is_sized_for_steps_and_not_for_the_specs_sine(dead_time):
    step = dead_time.simulate([0], 30, inputs={"u": "t > 10"}, step=0.01)
    true = -np.expm1(-2 * (step.t - 15).clip(0))
    assert np.abs(step["y"] - true).max() < 0.01
    assert dead_time.simulate([0], 7.55, inputs={"u": "sin(10 * t)"})["y"][-1] == pytest.approx(-0.165, abs=1e-3)


@pytest.mark.slow
def test_a_run_that_is_too_fast_for_the_memory_is_warned_of(dead_time):
    with pytest.warns(rnnsynth.RnnsynthWarning, match="too fast for the memory that stands for the delay"):
        dead_time.simulate([0], 8, inputs={"u": "sin(200 * t)"})


@pytest.mark.slow
@pytest.mark.parametrize("first", [20, 0])
def test_a_short_warm_up_invents_no_past(dead_time, mackey_glass, first):
    t = first + 0.02 * np.arange(600)
    with pytest.raises(rnnsynth.InputError, match=r"warm-up is shorter than the lag of delay\(u, 5\)"):
        dead_time.predict({"t": t, "u": np.sin(t), "y": 0.3 + 0 * t})
    with pytest.raises(rnnsynth.InputError, match=r"warm-up is shorter than the lag of delay\(x, 17\)"):
        mackey_glass.predict({"t": t, "x": 0.9 + 0 * t})


@pytest.mark.slow
def test_a_memory_is_not_sized_at_rest():
    rates = {"x": "v", "v": "-x - 0.3 * v + 0.2 * delay(x, 30)"}
    network = made(rates, [0, 0], 100, domain={"x": [-2, 2], "v": [-2, 2]})
    assert network.simulate([1, 0], 36.2)["v"][-1] == pytest.approx(0.206, abs=1e-3)


@pytest.mark.slow
def test_mackey_glass_from_another_start(mackey_glass):
    true = by_steps(mackey_glass_rate, 17, lambda t: 0.6, 500)
    orbit = mackey_glass.simulate([0.6], 500)
    assert np.abs(orbit["x"] - true(orbit.t)).max() / np.ptp(orbit["x"]) < 1e-3
    assert orbit.trusted_until == 500


def test_a_chain_of_pieces_holds_a_history_and_is_stored(tmp_path):
    history = {"x": f"exp({float(GROWTH)!r} * t)"}
    made({"x": "delay(x, 1) / 2"}, [1], 3, history=history, memory=12, memory_piece=4).save(tmp_path / "n.npz")
    network = rnnsynth.load(tmp_path / "n.npz")
    orbit = network.simulate([1], 3)
    np.testing.assert_allclose(orbit["x"], np.exp(GROWTH * orbit.t), rtol=1e-5)
    assert "in 3 pieces" in network.metrics["rewrites"][0]
    assert '"format_version": 4' in str(np.load(tmp_path / "n.npz")["meta"])


def test_a_tiny_lag_is_audited_with_little_work():
    system = rnnsynth.define_system(
        {"x": "0.2 + x * (1 - delay(x, 1e-9) / 6) * (x - 1)"}, initial_states=[3], duration=10
    )
    experiment = Experiment(system, system.cases[0].treatment, 10)
    experiment.orbits(system.initial_states, np.linspace(0, 10, 2001))
    metrics = rnnsynth.synthesize(system, proofs=False).metrics
    assert experiment.meter.used < 0.2
    assert metrics["orbits_followed"]
    assert metrics["audit_error"] < 1e-5


def test_too_many_memories_are_refused_at_once():
    rate = " + ".join(f"delay(x, {1 + lag / 200})" for lag in range(200))
    with pytest.raises(rnnsynth.InputError, match="the 200 delays need .* latent states"):
        rnnsynth.define_system({"x": rate}, memory=256, initial_states=[1], duration=5)


def test_a_width_counts_the_memory():
    assert made({"x": "-delay(x, 1)"}, [1], 3, {"hidden_units": 20}, memory=8).hidden_units == 20
    with pytest.raises(rnnsynth.InputError, match="takes 9 units, so 9 are too few"):
        made({"x": "-delay(x, 1)"}, [1], 3, {"hidden_units": 9}, memory=8)


def test_a_delay_of_a_logarithm_and_of_an_expression_in_time():
    history = {"x": "exp(t^2 / 2)"}  # the solution itself, for which log x = t^2 / 2
    rate = "x * (t + delay(log(x) - t^2 / 2, 0.5) + delay(delay(log(x), 0.25), 0.5) - (t - 0.75)^2 / 2)"
    orbit = made({"x": rate}, [1], 2, logarithms=["x"], history=history).simulate([1], 2)
    np.testing.assert_allclose(orbit["x"], np.exp(orbit.t**2 / 2), rtol=1e-5)


def test_a_delayed_input_has_had_its_first_value(tmp_path):
    keys = {"inputs": {"u": [-1, 1]}, "signals": {"u": "cos(t)"}, "memory": 12}
    made({"x": "delay(u, 1)"}, [0], 3, **keys).save(tmp_path / "n.npz")
    run(tmp_path, "simulate", "n.npz", "--input", "u=cos(t) / 2", "-o", "a.csv")
    run(tmp_path, "simulate", "n.npz", "--input", "u=cos(t)", "--history", "u=cos(t)", "-o", "b.csv")
    t, without_history = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1).T
    _, with_history = np.loadtxt(tmp_path / "b.csv", delimiter=",", skiprows=1).T
    np.testing.assert_allclose(2 * without_history, np.where(t < 1, t, 1 + np.sin(t - 1)), atol=1e-4)
    np.testing.assert_allclose(with_history, np.sin(t - 1) + np.sin(1), atol=1e-5)

    network = rnnsynth.load(tmp_path / "n.npz")
    rnnsynth.export(network, tmp_path / "dense.npz")
    dense = np.load(tmp_path / "dense.npz")
    start = dense["init_offset"] + dense["init_inputs"] @ (0.5 - dense["inputs_at_start"])
    orbit = network.simulate([0], 1, inputs={"u": 0.5}, hidden=True)
    np.testing.assert_allclose(start[1:], orbit.hidden[0], atol=1e-14)


@pytest.mark.slow
def test_noise_with_a_delay_has_the_known_variance():
    """Küchler & Mensch (1992): σ² (1 + sin bτ) / (2 b cos bτ)."""
    network = made({"x": "-0.6 * delay(x, 1)"}, [0.2], 3, noise={"x": 0.1}, domain={"x": [-1, 1]}, memory=14)
    ends = network.simulate([0], 8, step=8, trials=1200)["x"][:, -1]
    assert network.metrics["orbits_followed"]
    assert ends.var() == pytest.approx(0.01 * (1 + np.sin(0.6)) / (1.2 * np.cos(0.6)), rel=0.1)


@pytest.mark.slow
def test_hutchinsons_hopf_point_is_at_half_pi():
    network = made({"x": "r * x * (1 - delay(x, 1))"}, [0.9], 30, parameters={"r": 1.5}, vary={"r": [1, 1.7]}, memory=8)
    (hopf,) = rnnsynth.bifurcations(network)["network"]
    assert (hopf["value"], hopf["period"]) == pytest.approx((np.pi / 2, 4), abs=1e-6)


@pytest.mark.parametrize(
    "rate, keys, message",
    [
        ("-delay(x, 1 + x)", {}, "equations.x: the lag of a delay depends on x, and a delay that varies"),
        ("-delay(x, t / 2)", {}, "depends on t"),
        ("-delay(x, k)", {"parameters": {"k": 1}, "vary": {"k": [1, 2]}}, "depends on k"),
        ("-delay(x, -1)", {}, "looks ahead"),
        ("-x + 0.5 * derivative(delay(x, 1), t)", {"history": {"x": "1 + t"}}, "derivative"),
        ("-delay(x)", {}, "takes 2 argument"),
        ("-delay(x, 1)", {"history": {"y": 1}}, "history: 'y' is no state"),
        ("-delay(x, 1)", {"history": {"x": "x"}}, "history.x: 'x' may depend on t"),
        ("-delay(x, 1)", {"history": {"x": "sqrt(t + 0.5)"}}, "history.x: x is not a finite number"),
        ("delay(w, 1)", {"wiener": ["w"]}, "white noise cannot be delayed"),
        ("delay(x, 1) * w", {"wiener": ["w"]}, "size of a noise cannot be delayed"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(rate, keys, message):
    with pytest.raises(rnnsynth.InputError, match=message):
        made({"x": rate}, [1], 2, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["robust", "spiking"])
def test_a_recipe_for_faults_fits_a_short_memory(recipe):
    network = made({"x": "-delay(x, 1)"}, [1], 6, {"recipe": recipe, "hidden_units": 100, "time_limit": 10})
    orbit = network.simulate([1], 3)
    assert network.system["memory"] <= 4
    assert network.hidden_units == 100
    assert np.abs(orbit["x"] - from_one(orbit.t)).max() < 0.15


def test_the_error_figure_does_not_pass_the_memory_off_as_the_delay():
    system = rnnsynth.define_system({"x": "-delay(x, 1)"}, memory=4, initial_states=[1], duration=5)
    results = run_stages(system, Settings(), proofs=False, dynamics=False)
    figure = Figure()
    _drawings(results)["error"](figure)

    error = np.abs(results.orbits.true[0, :, 0] - from_one(results.orbits.times)).max() / 1.5
    title = " ".join(figure.axes[0].get_title().split())
    assert "finite memory" in title
    stated_error = float(title.split("error is ")[1].split()[0])
    assert stated_error == pytest.approx(error, rel=0.1)


def test_a_wild_first_step_after_a_memory_has_rested_is_rejected():
    """The size of that step's error estimate overflows, which must not be taken for an error of 0."""
    rates = {
        "x": "-0.42 * x + 0.97 * (x * x / (1 + x**2)) - 0.5 * x + delay(u, 1.86)",
        "y": "-1.01 * y + 0.27 * (y * x / (1 + y**2))",
        "p": "1.58 - 0.5 * sin(p) + 0.3 * x",
    }
    keys = {"inputs": {"u": [-1, 1]}, "signals": {"u": "0.8 * sin(1.13 * t)"}, "angles": ["p"], "memory": 48}
    system = as_fitted(rnnsynth.define_system(rates, initial_states=[[-0.41, -0.97, 1.97]], duration=10, **keys))
    assert reference_orbits(system, find_domain(system)) is not None

"""`fixed_points` and the stage `dynamics`, on networks whose resting places are known."""

import itertools

import numpy as np
import pytest
from helpers import made
from scipy.optimize import fsolve
from scipy.special import lambertw

import rnnsynth

pytestmark = pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
DALE = {"recipe": "robust", "excitatory": 0.8}


@pytest.mark.slow
def test_a_flip_flop_under_dales_law_has_27():
    keys = {"inputs": {f"u{x}": [-1, 1] for x in "abc"}, "domain": dict.fromkeys("abc", [-1.5, 1.5])}
    settings = DALE | {"time_limit": 12, "hidden_units": 120}
    network = made({x: f"{x} - {x}^3 + u{x}" for x in "abc"}, [1, -0.2, 0.3], 10, settings, **keys)
    points = rnnsynth.fixed_points(network, inputs=dict.fromkeys(network.inputs, 0))
    corners = [tuple(np.round(point.state).astype(int).tolist()) for point in points]
    assert sorted(corners) == sorted(itertools.product((-1, 0, 1), repeat=3))

    dense = network.dense()
    for point, corner in zip(points, corners):
        assert (point.eigenvalues.real > 0).sum() == corner.count(0) and point.stable == (0 not in corner)

        def rate(s):
            return dense["W"] @ np.logaddexp(0, s) + dense["bias"] - s / dense["tau"]

        units = fsolve(rate, dense["init_matrix"] @ point.state + dense["init_offset"], xtol=1e-12)
        np.testing.assert_allclose(units[:3], point.state, atol=1e-7)
        np.testing.assert_allclose(np.logaddexp(0, units[3:]), point.rates, atol=1e-6)
        largest = np.linalg.eigvals(dense["W"] / (1 + np.exp(-units))).real.max() - 1 / dense["tau"]
        assert point.eigenvalues[0].real == pytest.approx(largest, abs=1e-5)


@pytest.mark.slow
def test_a_recorded_plant_has_its_wells_and_its_folds():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-0.9, 0.9, 100), 20)
    y = np.full(len(u), 0.5)
    for row in range(len(u) - 1):
        state = y[row]
        for _ in range(10):
            state += 0.01 * (state - state**3 + u[row])
        y[row + 1] = state
    table = {"t": 0.1 * np.arange(len(u)), "u": u, "y": y + 0.01 * rng.standard_normal(len(u))}
    recording = rnnsynth.load_recording(table, inputs=["u"])
    network = rnnsynth.synthesize(recording, time_limit=10, dynamics=True, bifurcations=True)

    points = rnnsynth.fixed_points(network, {"u": 0})
    assert [point["y"] for point in points] == pytest.approx([-1, 0, 1], abs=0.06)
    assert [point.stable for point in points] == [True, False, True]
    assert network.metrics["fixed_points"] == 3 and network.metrics.get("fixed_points_true") is None
    folds = network.metrics["bifurcations"]["network"]
    assert [fold["value"] for fold in folds] == pytest.approx([-0.385, 0.385], abs=0.04)
    assert "fold" in network.summary() and rnnsynth.bifurcations(network).system is None


def test_a_delay_has_the_eigenvalues_of_its_equation():
    network = made({"x": "-delay(x, 1)"}, [1], 10, {"dynamics": True}, domain={"x": [-2, 2]})
    (point,) = rnnsynth.fixed_points(network)
    assert point.stable and point.eigenvalues[0] == pytest.approx(lambertw(-1), abs=1e-4)
    assert network.metrics["fixed_points"] == network.metrics["fixed_points_true"] == 1
    assert network.metrics["largest_exponent"] == pytest.approx(lambertw(-1).real, abs=0.1)


def test_coupled_networks_and_a_varied_parameter():
    keys = {"parameters": {"p": 1}, "vary": {"p": [-1, 1]}, "domain": {"x": [-1.5, 1.5]}}
    cell = made({"x": "p*x - x^3"}, [0.5], 5, **keys)
    assert len(rnnsynth.fixed_points(cell, parameters={"p": -1})) == 1
    both = rnnsynth.couple({"a": cell, "b": cell}, {"b_x": "0.1 * (a_x - b_x)"})
    points = rnnsynth.fixed_points(both)
    assert (len(points), sum(point.stable for point in points)) == (9, 4)
    assert list(points.to_dataframe().columns) == ["a_x", "b_x", "type", "stable", "eigenvalue"]


@pytest.mark.parametrize(
    ("equations", "types", "slow"),
    [
        ({"x": "0", "y": "x/2 - y"}, ["line attractor"], []),
        ({"x": "x*(0.5 - x^2 - y^2)", "y": "y*(0.5 - x^2 - y^2)"}, ["unstable node", "ring attractor"], []),
        ({"x": "0", "y": "x*y"}, ["line attractor", "unstable line", "neutral line"], []),
        ({"x": "0.01 + x^2", "y": "-y"}, [], [[0, 0]]),
        ({"x": "-x^3", "y": "-y"}, ["non-hyperbolic"], []),
        ({"x": "sin(12*x)", "y": "-y"}, ["stable node", "saddle"] * 3 + ["stable node"], []),
    ],
)
def test_lines_and_slow_points_are_reported_as_such(equations, types, slow):
    network = made(equations, [-0.9, 0.1], 4, domain=dict.fromkeys("xy", [-1, 1]))
    points = rnnsynth.fixed_points(network)
    assert {point.type for point in points} == set(types)
    assert sum(not point.dimension for point in points) == sum(
        "line" not in kind and "ring" not in kind for kind in types
    )
    np.testing.assert_allclose([point.state for point in points.slow_points], slow, atol=1e-3)
    for line in (point for point in points if point.type == "ring attractor"):
        np.testing.assert_allclose(np.linalg.norm(line.points, axis=1), 0.5**0.5, atol=1e-3)


@pytest.mark.slow
def test_a_rough_ring_is_one_ring():
    network = rnnsynth.synthesize(
        "ring_attractor", time_limit=14, hidden_units=100, dynamics=True, proofs=False, **DALE
    )
    assert [point.type for point in rnnsynth.fixed_points(network) if point.stable] == ["ring attractor"]
    assert network.metrics["fixed_points"] == network.metrics["fixed_points_true"] == 2


def test_a_driven_integrator_is_one_slow_line():
    network = made(
        {"x": "y - x + u", "y": "x - y"}, [0, 0], 10, domain=dict.fromkeys("xy", [-1, 1]), inputs={"u": [-1, 1]}
    )
    points = rnnsynth.fixed_points(network, {"u": 0.01})
    assert points == [] and [point.type for point in points.slow_points] == ["slow line"]
    (line,) = rnnsynth.fixed_points(network, {"u": 0})
    np.testing.assert_allclose(network.simulate(line, 1, inputs={"u": 0}).states[-1], line.state, atol=1e-4)


def test_mistakes_are_explained():
    driven = made({"x": "u - x"}, [0], 2, inputs={"u": [-1, 1]})
    for network, inputs, message in (
        (driven, None, "input u: no value was given"),
        (driven, {"v": 1}, "no input or varied parameter 'v'"),
        (driven, {"u": "sin(t)"}, "cannot be held"),
        (driven, [0.2], "Give a mapping"),
        (made({"x": "sin(t) - x"}, [0], 2), None, "changes in time"),
        (rnnsynth.load_system("lorenz"), None, "needs a network"),
    ):
        with pytest.raises(rnnsynth.InputError, match=message):
            rnnsynth.fixed_points(network, inputs)
    with pytest.warns(rnnsynth.RnnsynthWarning, match="u = 3 is outside"):
        rnnsynth.fixed_points(driven, {"u": 3})


@pytest.mark.slow
def test_a_search_with_too_few_starts_for_its_points_says_so():
    """Five separate wells have 3^5 fixed points."""
    names = [f"x{index}" for index in range(5)]
    equations = {name: f"{name} - {name}^3" for name in names}
    domain = dict.fromkeys(names, (-1.5, 1.5))
    system = rnnsynth.define_system(equations, domain=domain, initial_states=[[0.5] * 5], duration=3)
    points = rnnsynth.fixed_points(rnnsynth.synthesize(system, proofs=False, dynamics=False))
    assert 200 < len(points) <= 3**5 and "may be more" in str(points)

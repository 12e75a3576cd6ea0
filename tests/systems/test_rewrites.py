"""The maps between the user's variables and the fitted ones, and the names that they give."""

import numpy as np
import pytest
import sympy
from helpers import scipy_orbit

import rnnsynth
from rnnsynth.fitted.rewrites.angle import Angle
from rnnsynth.fitted.rewrites.base import Coordinate
from rnnsynth.fitted.rewrites.coordinates import COORDINATES, Coordinates
from rnnsynth.fitted.rewrites.logarithm import Logarithm
from rnnsynth.fitted.rewriting import rewritten
from rnnsynth.systems.noise import ITO

pytestmark = pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")


@pytest.mark.parametrize("kind", [Coordinate, *COORDINATES.values()])
def test_states_and_regions_map_both_ways(kind):
    coordinates = Coordinates(states=("a", "x"), inputs=("u",), rewrites=(kind("x"),))
    x = np.linspace([5, 0.5], [6, 2.5], 9)
    y = coordinates.forward(x)
    assert y.shape[1] == len(coordinates.outputs)
    np.testing.assert_allclose(coordinates.restore(y), x)

    box = coordinates.forward_box(np.array([[5, 6], [0.5, 2.5]]))
    assert (y >= box[:, 0]).all()
    assert (y <= box[:, 1]).all()

    limits = coordinates.restore_box(np.vstack([box, [-1, 1]]))
    assert (x >= limits[:2, 0] - 1e-15).all()
    assert (x <= limits[:2, 1] + 1e-15).all()
    assert limits[2].tolist() == [-1, 1]

    assert Coordinates.of_fitted(coordinates.outputs, ("u",), coordinates.rewrites) == coordinates


def test_noise_is_mapped_by_the_chain_rule():
    noise = {"noise": {"p": "0.3", "n": "0.5 * sqrt(n)"}, "angles": ["p"], "logarithms": ["n"]}
    fitted = rewritten(rnnsynth.define_system({"p": "1", "n": "0"}, initial_states=[[0, 1]], duration=1, **noise))
    assert fitted.rewrites == (Angle("p"), Logarithm("n"))

    p, n = sympy.symbols("p n")
    outputs = sympy.Matrix([sympy.cos(p), sympy.sin(p), sympy.log(n)])
    exact = outputs.jacobian([p, n]) * sympy.diag(0.3, sympy.sqrt(n) / 2)

    point = np.array([[np.cos(2), np.sin(2), np.log(3), 0]])  # p = 2, n = 3 and t = 0
    G = np.zeros((3, 2))
    for term in fitted.noise:
        if term.source != ITO:
            G[term.state, term.source] = term.size(point[:, term.columns]).item()
    np.testing.assert_allclose(G, np.array(exact.subs({p: 2, n: 3}), dtype=float))


def test_a_name_says_nothing_about_what_a_variable_is(tmp_path):
    times = np.arange(200) * 0.1
    response = scipy_orbit(lambda t, x: np.sin(t) - x, [0], times)[:, 0]
    table = {"t": times, "(u)": np.sin(times), "log(x)": response}
    rnnsynth.synthesize(rnnsynth.load_recording(table, inputs=["(u)"]), time_limit=3).save(tmp_path / "net.npz")
    network = rnnsynth.load(tmp_path / "net.npz")
    pair = rnnsynth.couple({"a": network, "b": network}, {})
    pair.save(tmp_path / "pair.npz")
    orbit = rnnsynth.load(tmp_path / "pair.npz").simulate([-0.5, 0], 1, inputs={"a_(u)": 0, "b_(u)": 0.5})
    assert orbit.names == ("a_log(x)", "b_log(x)")
    np.testing.assert_allclose(orbit.states[-1], [-0.5 / np.e, 0.5 - 0.5 / np.e], atol=0.01)


def test_coupled_states_get_their_labels_and_answer_to_their_bare_names_too(tmp_path):
    def made(equations, start, **spec):
        system = rnnsynth.define_system(equations, initial_states=[start], duration=2, **spec)
        return rnnsynth.synthesize(system, proofs=False, tau=1, tolerance=1e-7)

    rotor = made({"p": "2 - sin(p)"}, [0], angles=["p"])
    spring = made({"x''": "-x"}, [1, 0], domain={"x": [-2, 2]})
    rnnsynth.couple({"a": rotor, "b": spring}, {"x'": "-0.1 * x'"}).save(tmp_path / "net.npz")
    network = rnnsynth.load(tmp_path / "net.npz")
    assert network.states == ("a_p", "b_x", "b_x'")

    def coupled_rates(_, states):
        p, x, velocity = states
        return [2 - np.sin(p), velocity, -x - 0.1 * velocity]

    orbit = network.simulate({"p": 0, "b_x": 1, "b_x'": 0}, 5)
    true = scipy_orbit(coupled_rates, [0, 1, 0], orbit.t)
    np.testing.assert_allclose(np.transpose([orbit["p"], orbit["b_x"], orbit["x'"]]), true, atol=1e-4)
    twice = rnnsynth.couple({"a": rotor, "b": rotor}, {}).simulate([0, 0], 5)
    np.testing.assert_allclose([twice["a_p"], twice["b_p"]], [true[:, 0]] * 2, atol=1e-4)

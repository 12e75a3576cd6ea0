"""Seeded random systems with several features at once, against SciPy on rates that SymPy has parsed."""

import numpy as np
import pytest
import sympy
from helpers import made, scipy_orbit

import rnnsynth

SIGNAL, DURATION = "0.7 * cos(1.3 * t)", 4


def random_system(rng):
    """A phase p, an amount n and a plain state x. Each feature is there or not by the toss of a coin."""

    def maybe(text):
        return f" + {rng.uniform(-0.5, 0.5):.2f} * {text}" * (rng.random() < 0.5)

    equations = {
        "p": f"{rng.uniform(1, 3):.2f}{maybe('sin(p)')}{maybe('x')}",
        "n": f"n * (1 - n{maybe('x')}{maybe('sin(2 * t)')})",
        "x": f"-x{maybe('cos(p)')}{maybe('n')}{maybe('u')}{maybe('u * x')}{maybe('cos(3 * t)')}",
    }
    keys = {
        "angles": ["p"],
        "logarithms": ["n"],
        "noise": {"n": "0.05 * n", "p": "0.05", "x": "0.02 * (1 + sin(t))"},
        "forcing": {"equations": {"f": "-f"}, "initial_state": [0.5], "drives": {"x": "f"}},
    }
    chosen = {key: value for key, value in keys.items() if rng.random() < 0.6}
    return equations, chosen | {"inputs": {"u": [-1, 1]}, "signals": {"u": SIGNAL}}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
@pytest.mark.parametrize("seed", range(8))
def test_a_random_system(seed, tmp_path):
    rng = np.random.default_rng(seed)
    (equations, keys), start = random_system(rng), [rng.uniform(-9, 9), rng.uniform(0.1, 2), rng.uniform(-1, 1)]
    made(equations, start, DURATION, {"tolerance": 1e-5, "time_limit": 10}, **keys).save(tmp_path / "net.npz")
    network = rnnsynth.load(tmp_path / "net.npz")
    orbit = network.simulate(start, DURATION, inputs={"u": SIGNAL}, noise=False)

    texts = [equations["p"], equations["n"], f"{equations['x']} + f", "-f"]
    rates = [sympy.sympify(text, {"n": sympy.Symbol("n")}).subs("u", sympy.sympify(SIGNAL)) for text in texts]
    rate = sympy.lambdify([sympy.Symbol("t"), sympy.symbols("p n x f")], rates)
    true = scipy_orbit(rate, [*start, 0.5 * ("forcing" in keys)], orbit.t)[:, : len(orbit.names)]
    error = (np.abs(orbit.states - true) / np.ptp(true, axis=0)).max()
    assert network.metrics["orbits_followed"] and 0.9 * error - 1e-8 <= network.metrics["audit_error"] < 1e-3

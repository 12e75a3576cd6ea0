"""The audit notices what measuring against the rewritten system cannot."""

import numpy as np
import pytest
import sympy
from helpers import made, scipy_orbit

import rnnsynth
from rnnsynth.cli.main import main
from rnnsynth.pipeline import rewrite
from rnnsynth.systems import build, rewriting
from rnnsynth.systems.noise import ITO
from rnnsynth.systems.rewrites.angle import Angle
from rnnsynth.systems.rewrites.logarithm import Logarithm
from rnnsynth.systems.rewrites.smoothing import Smoothing

pytestmark = pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
QUICK = {"tolerance": 1e-5, "time_limit": 10}
ANGLE = {"p": "2 - sin(p)"}, [0], 5, {"angles": ["p"]}
LOGARITHM = {"x": "x * (1 - x)"}, [0.1], 5, {"logarithms": ["x"]}
NOISY = {"x": "-0.1 * x"}, [1], 5, {"logarithms": ["x"], "noise": {"x": "0.5 * x"}}


def scaled(function):
    return lambda *arguments: function(*arguments) * sympy.Rational(101, 100)


def turning(restoring):
    return lambda self, y, pace: [a + b / 50 for a, b in zip(restoring(self, y, pace), (-y[1], y[0]))]


def doubled_terms(split):
    def broken(rates, time):
        rates, terms = split(rates, time)
        return rates, {2 * term: symbol for term, symbol in terms.items()}

    return broken


def halved_input(split):
    def broken(rates, symbol, column):
        found = split(rates, symbol, column)
        column /= 2
        return found

    return broken


# The system, and the part that is broken with what is made of it.
BROKEN = {
    "an angle's field": (ANGLE, Angle, "restoring_rates", turning),
    "an angle's turns": (ANGLE, Angle, "restore_orbits", lambda _: lambda self, y, starts: self.restore(y)),
    "a logarithm's field": (LOGARITHM, Logarithm, "substitute", scaled),
    "a logarithm's way back": (LOGARITHM, Logarithm, "restore", lambda old: lambda *given: old(*given) + 0.01),
    "Itô's term": (NOISY, rewriting, "_noise", lambda old: lambda *given: [e for e in old(*given) if e[1] != ITO]),
    "the noise": (NOISY, rewriting, "_noise", lambda old: lambda *given: [(*e[:2], 2 * e[2]) for e in old(*given)]),
    "a smoothing": (
        ({"h": "-sqrt(h)"}, [1], 3, {"smoothing": 1e-5}),
        Smoothing,
        "apply",
        lambda old: lambda self, *given: old(Smoothing(0.1), *given),
    ),
    "a term in t": (({"x": "sin(t) - x"}, [0], 5, {}), build, "split_timed", doubled_terms),
    "an added input": (({"x": "u - x"}, [0], 5, {"inputs": {"u": [-1, 1]}}), build, "_split_additive", halved_input),
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_rewrite_is_noticed(name, monkeypatch):
    (equations, start, duration, spec), owner, attribute, broken = BROKEN[name]
    monkeypatch.setattr(owner, attribute, broken(getattr(owner, attribute)))
    metrics = made(equations, start, duration, QUICK, **spec).metrics
    assert metrics["orbit_relative_error"] < 1e-3 < metrics["audit_error"] and not metrics["orbits_followed"]
    assert "against the equations as they are written" in metrics["warnings"][0]


def test_an_automatic_rewrite_that_fails_the_audit_is_left_out(monkeypatch):
    system = rnnsynth.define_system({"p": "2 - sin(p)"}, initial_states=[0], duration=200)
    assert rewrite.as_fitted(system).states == ("cos(p)", "sin(p)")
    monkeypatch.setattr(Angle, "restoring_rates", turning(Angle.restoring_rates))
    assert rewrite.as_fitted(system).states == ("p",)


def test_the_audit_error_is_that_of_simulate_against_scipy():
    network = made({"x": "x * (1 - x)"}, [0.01], 10, {"hidden_units": 2, "time_limit": 2}, logarithms=["x"])
    orbit = network.simulate([0.01], 10)
    true = scipy_orbit(lambda _, x: x * (1 - x), [0.01], orbit.t)
    assert network.metrics["audit_error"] == pytest.approx(np.abs(orbit.states - true).max() / np.ptp(true), rel=0.01)


def test_a_smoothing_that_the_user_made_too_wide_is_not_followed():
    metrics = made({"x": "-sign(x)"}, [1], 2, QUICK, smoothing=0.2).metrics
    assert metrics["audit_error"] > 0.01 and "narrower `smoothing`" in metrics["warnings"][0]


def test_the_command_says_what_was_rewritten_and_what_the_proofs_are_for(tmp_path, capsys):
    (spec := tmp_path / "s.yaml").write_text("equations: {N: N * (1 - N / 1e6)}\ninitial_states: [1]\nduration: 25\n")
    assert main(["synthesize", str(spec), "-o", str(tmp_path / "net.npz"), "--logarithms", "N"]) == 0
    assert "Rewritten: N is fitted as log(N)." in (said := capsys.readouterr().out) and "Audit" in said
    assert main(["certify", str(tmp_path / "net.npz")]) == 0
    for text in (said, capsys.readouterr().out):
        assert "Proved for log(N) in place of N: the orbits" in text and "Proved:" not in text

"""The audit notices what measuring against the rewritten system cannot."""

from dataclasses import replace

import numpy as np
import pytest
import sympy
from helpers import made, scipy_orbit

import rnnsynth
from rnnsynth.cli.main import main
from rnnsynth.fitted import lowering, rewriting
from rnnsynth.fitted.rewrites.angle import Angle
from rnnsynth.fitted.rewrites.base import Coordinate, Rewrite
from rnnsynth.fitted.rewrites.logarithm import Logarithm
from rnnsynth.fitted.rewrites.memory import Memory
from rnnsynth.fitted.rewrites.schedule import Schedule, SetParameter
from rnnsynth.fitted.rewrites.smoothing import Smoothing
from rnnsynth.fitted.rewrites.time_term import TimeTerm
from rnnsynth.fitted.rewrites.varied import Varied
from rnnsynth.pipeline import rewrite
from rnnsynth.systems.noise import ITO
from rnnsynth.systems.signals import Jumps, Sampled, constant, parsed

pytestmark = pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
QUICK = {"tolerance": 1e-5, "time_limit": 10}
ANGLE = {"p": "2 - sin(p)"}, [0], 5, {"angles": ["p"]}
LOGARITHM = {"x": "x * (1 - x)"}, [0.1], 5, {"logarithms": ["x"]}
NOISY = {"x": "-0.1 * x"}, [1], 5, {"logarithms": ["x"], "noise": {"x": "0.5 * x"}}


def scaled(function):
    return lambda *arguments: function(*arguments) * sympy.Rational(101, 100)


def turning(restoring):
    def broken(self, y, pace):
        along_circle = (-y[1], y[0])
        return [rate + push / 50 for rate, push in zip(restoring(self, y, pace), along_circle)]

    return broken


def doubled_terms(split):
    def broken(rates, time):
        rates, terms = split(rates, time)
        return rates, {2 * term: symbol for term, symbol in terms.items()}

    return broken


def halved_input(split):
    def broken(rates, symbol, column):
        result = split(rates, symbol, column)
        column /= 2
        return result

    return broken


def larger_jumps(drive):
    def broken(self, *arguments):
        right = drive(self, *arguments)
        apply = right.jumps.apply
        right.jumps = Jumps(right.jumps.times, lambda index, y: y + 1.5 * (apply(index, y) - y))
        return right

    return broken


def larger_settings(drive):
    def broken(self, *arguments):
        right = drive(self, *arguments)
        right.signals = [
            replace(signal, values=signal.values * [1, 1.5]) if isinstance(signal, Sampled) else signal
            for signal in right.signals
        ]
        return right

    return broken


def larger_defaults(missing):
    def broken(self, given):
        return {name: constant(1.5 * signal(np.zeros(1))[0]) for name, signal in missing(self, given).items()}

    return broken


def longer_lag(equations):
    return property(lambda self: equations.fget(replace(self, lag=1.5 * self.lag)))


SET_PARAMETER = {"x": "-k * x"}, [1], 4, {"parameters": {"k": 0.5}, "events": [{"at": 2, "set": {"k": 1}}]}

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
    "a term in t": (({"x": "sin(t) - x"}, [0], 5, {}), lowering, "split_timed", doubled_terms),
    "a plain state": (
        ({"p": "2 - sin(p)", "x": "sin(p) - x"}, [0, 0], 5, {"angles": ["p"]}),
        Coordinate,
        "substitute",
        scaled,
    ),
    "a dose": (({"x": "-x"}, [1], 4, {"events": [{"at": 2, "set": {"x": "x + 1"}}]}), Schedule, "drive", larger_jumps),
    "a set parameter's new value": (SET_PARAMETER, Schedule, "drive", larger_settings),
    "a set parameter's first value": (SET_PARAMETER, SetParameter, "missing_signals", larger_defaults),
    "a varied default": (
        ({"x": "-k * x"}, [1], 4, {"parameters": {"k": 0.5}, "vary": {"k": [0, 1]}}),
        Varied,
        "missing_signals",
        larger_defaults,
    ),
    "the signal of a term in t": (
        ({"x": "sin(t) - x"}, [0], 5, {}),
        TimeTerm,
        "missing_signals",
        lambda _: lambda self, given: {self.text: parsed(f"1.5 * {self.text}")},
    ),
    "a memory": (({"x": "-delay(x, 1)"}, [1], 4, {"memory": 24}), Memory, "equations", longer_lag),
    "an added input": (({"x": "u - x"}, [0], 5, {"inputs": {"u": [-1, 1]}}), lowering, "_split_additive", halved_input),
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_rewrite_is_noticed(name, monkeypatch):
    (equations, start, duration, spec), owner, attribute, broken = BROKEN[name]
    assert made(equations, start, duration, QUICK, **spec).metrics["orbits_followed"]
    monkeypatch.setattr(owner, attribute, broken(getattr(owner, attribute)))
    metrics = made(equations, start, duration, QUICK, **spec).metrics
    assert metrics["orbit_relative_error"] < 1e-3 < metrics["audit_error"]
    assert not metrics["orbits_followed"]
    assert "against the equations as they are written" in metrics["warnings"][0]


def test_every_kind_of_rewrite_is_broken_above():
    def kinds(base):
        return {kind for child in base.__subclasses__() for kind in (child, *kinds(child))}

    ours = {kind for kind in kinds(Rewrite) if kind.__module__.startswith("rnnsynth.")}
    assert ours == {owner for _, owner, _, _ in BROKEN.values() if isinstance(owner, type)}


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
    spec = tmp_path / "s.yaml"
    spec.write_text("equations: {N: N * (1 - N / 1e6)}\ninitial_states: [1]\nduration: 25\n")
    assert main(["synthesize", str(spec), "-o", str(tmp_path / "net.npz"), "--logarithms", "N"]) == 0
    said = capsys.readouterr().out
    assert "Rewritten: N is fitted as log(N)." in said
    assert "Audit" in said

    assert main(["certify", str(tmp_path / "net.npz")]) == 0
    for text in (said, capsys.readouterr().out):
        assert "Proved for log(N) in place of N: the orbits" in text and "Proved:" not in text

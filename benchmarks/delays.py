"""Delay equations from the literature, against jitcdde (Ansmann 2018), which shares nothing with our solvers."""

import contextlib
import sys
import tempfile
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

import rnnsynth
from benchmarks.common import Row, timed


class Model(NamedTuple):
    equations: dict[str, str]
    start: list[float]  # the history too
    duration: float


MACKEY_GLASS = {"x": "0.2 * delay(x, 17) / (1 + delay(x, 17)^10) - 0.1 * x"}
MODELS = {
    "Hutchinson's logistic equation": Model({"n": "1.8 * n * (1 - delay(n, 1))"}, [0.1], 40),
    "Nicholson's blowflies": Model({"n": "8 * delay(n, 15) * exp(-delay(n, 15)) - 0.175 * n"}, [0.5], 300),
    "Ikeda's ring cavity": Model({"x": "-x + 4 * sin(delay(x, 2))"}, [0.5], 20),
    "Suarez and Schopf's El Niño oscillator": Model({"T": "T - T^3 - 0.75 * delay(T, 6)"}, [0.55], 80),
    "Two neurons with delayed coupling": Model(
        {
            "a": "-a - 2 * tanh(delay(a, 0.5)) + tanh(delay(b, 2))",
            "b": "-b - 2 * tanh(delay(b, 0.5)) - 2.5 * tanh(delay(a, 2))",
        },
        [0.3, -0.2],
        40,
    ),
    "Monk's Hes1 clock": Model(
        {"m": "1 / (1 + (delay(p, 18.5) / 100)^5) - 0.03 * m", "p": "m - 0.03 * p"}, [3, 100], 800
    ),
    "Kermack-McKendrick with two lags": Model(
        {
            "s": "-s * delay(i, 1) + delay(i, 10)",
            "i": "s * delay(i, 1) - i",
            "r": "i - delay(i, 10)",
        },
        [5, 0.1, 1],
        40,
    ),
}


def peer_orbit(model: Model, times: np.ndarray) -> np.ndarray:
    import jitcdde
    import symengine

    states = list(model.equations)
    now = {name: jitcdde.y(index) for index, name in enumerate(states)}
    names: dict[str, Any] = {name: getattr(symengine, name) for name in ("exp", "sin", "tanh")} | now
    names["delay"] = lambda state, lag: jitcdde.y(list(now.values()).index(state), jitcdde.t - lag)
    peer = jitcdde.jitcdde([eval(text.replace("^", "**"), names) for text in model.equations.values()], verbose=False)
    peer.constant_past(model.start)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # setuptools must not see our project
        peer.compile_C(simplify=False)
    peer.set_integration_parameters(atol=1e-12, rtol=1e-11, first_step=1e-6, min_step=1e-13, max_step=times[1])
    peer.adjust_diff(shift_ratio=1e-8)
    return np.array([model.start, *map(peer.integrate, times[1:])])


def measured(model: Model) -> tuple[float, Any, float]:
    """The largest error over a state's range, the network, and the seconds."""
    system = rnnsynth.define_system(model.equations, initial_states=[model.start], duration=model.duration)
    network, seconds = timed(lambda: rnnsynth.synthesize(system))
    orbit = network.simulate(model.start, model.duration)
    true = peer_orbit(model, orbit.t)
    print(network.metrics["rewrites"], network.metrics["audit_error"], network.metrics["warnings"], file=sys.stderr)
    return float((np.abs(orbit.states - true) / np.ptp(true, axis=0)).max()), network, seconds


def on_the_attractor(network: Any) -> Iterator[Row]:
    """From 20 histories along a long orbit of the peer: the RMS error 84 time units on, over the deviation."""
    times = np.arange(0, 3100, 0.01)
    true = peer_orbit(Model(MACKEY_GLASS, [1.2], times[-1]), times)[:, 0]
    errors = []
    for row in range(100_000, 300_000, 10_000):
        history = CubicSpline(times[row - 1710 : row + 10] - times[row], true[row - 1710 : row + 10])
        errors.append(network.simulate([true[row]], 84, history={"x": history})["x"][-1] - true[row + 8400])
    error = np.sqrt(np.mean(np.square(errors))) / true[100_000:].std()
    yield Row("Mackey-Glass on its attractor, after 84, over the deviation", f"{error:.1e}", "1e-5", error < 1e-5)


def run() -> Iterator[Row]:
    error, network, seconds = measured(Model(MACKEY_GLASS, [1.2], 500))
    result, met = (
        f"{error:.1e}; {network.hidden_units} units; {seconds:.0f} s",
        error < 1e-3 and network.hidden_units <= 200,
    )
    yield Row("Mackey-Glass from 1.2 until t = 500, over the range", result, "1e-3; 200; 120 s", met and seconds < 120)
    yield from on_the_attractor(network)
    for name, model in MODELS.items():
        error, network, seconds = measured(model)
        result = f"{error:.1e}; {network.hidden_units} units; {seconds:.0f} s" + "; flagged" * (
            not network.metrics["orbits_followed"]
        )
        yield Row(name, result, "1e-3", error < 1e-3)

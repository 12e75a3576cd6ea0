"""The defaults on textbook models, against SciPy's orbits."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import sympy
from scipy.integrate import solve_ivp

import rnnsynth
from benchmarks.common import OUTPUT, Row, timed
from benchmarks.textbook_models import MODELS
from rnnsynth.files import write_csv

TARGET = 1e-4  # of each state's range


class Result(NamedTuple):
    model: str
    error: float
    orbits_followed: bool
    tolerance_met: bool
    hidden_units: int
    seconds: float


def rates_of(name: str) -> dict[str, str]:
    return dict(map(str.strip, line.split(":")) for line in MODELS[name][0].split(";"))


def sympy_rate(rates: dict[str, str]) -> Callable[[float, np.ndarray], list[float]]:
    """By SymPy's parser, so that the reference owes nothing to ours."""
    names = {name: sympy.Symbol(name) for name in ("t", *rates)}
    known = names | {"sigmoid": lambda x: 1 / (1 + sympy.exp(-x))}
    t, *states = names.values()
    return sympy.lambdify([t, states], [sympy.sympify(text, known) for text in rates.values()])


def measure(name: str) -> Result:
    warnings.simplefilter("ignore")
    rates, (_, start, duration) = rates_of(name), MODELS[name]
    system = rnnsynth.define_system(rates, name=name, initial_states=[start], duration=duration)
    network, seconds = timed(lambda: rnnsynth.synthesize(system, proofs=False))
    orbit = network.simulate(start, system.duration, step=system.duration / 3000)
    atol = 1e-16 * network.region.half[: len(start)]
    true = solve_ivp(sympy_rate(rates), orbit.t[[0, -1]], start, "DOP853", orbit.t, rtol=1e-13, atol=atol).y.T
    error, metrics = float((np.abs(orbit.states - true) / np.ptp(true, axis=0)).max()), network.metrics
    result = Result(name, error, metrics["orbits_followed"], metrics["tolerance_met"], network.hidden_units, seconds)
    print(name, f"{error:.1e}", *result[2:5], f"{seconds:.1f} s", file=sys.stderr, flush=True)
    return result


def run() -> Iterator[Row]:
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        results = list(pool.map(measure, MODELS))
    write_csv(OUTPUT / "textbooks.csv", Result._fields, results)
    missed = [each for each in results if not each.error <= TARGET]
    share = 1 - len(missed) / len(results)
    yield Row(f"{len(results)} textbook models: followed to 1e-4 of each range", f"{share:.0%}", "95%", share >= 0.95)
    listed = ", ".join(f"{each.model} ({each.error:.0e})" for each in missed) or "none"
    yield Row("The others", listed, "`orbits_followed` false", not any(each.orbits_followed for each in missed))
    yield Row("The field's tolerance is met too", f"{np.mean([each.tolerance_met for each in results]):.0%}")
    seconds, widths = np.array([(each.seconds, each.hidden_units) for each in results]).T
    yield Row(
        "Median and longest time; median width",
        f"{np.median(seconds):.1f} s, {seconds.max():.0f} s; {np.median(widths):.0f}",
    )

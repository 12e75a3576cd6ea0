"""The defaults on textbook models, against SciPy's orbits."""

import os
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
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


def system_of(name: str) -> rnnsynth.System:
    equations, start, duration = MODELS[name]
    rates = dict(map(str.strip, line.split(":")) for line in equations.split(";"))
    return rnnsynth.define_system(rates, name=name, initial_states=[start], duration=duration)


def measure(name: str) -> Result:
    warnings.simplefilter("ignore")
    system = system_of(name)
    network, seconds = timed(lambda: rnnsynth.synthesize(system, proofs=False))
    start = system.initial_states[0]
    orbit = network.simulate(start, system.duration, step=system.duration / 3000)

    def rate(t: float, y: np.ndarray) -> np.ndarray:
        return system.rate(np.append(y, [t] * len(system.inputs))[None])[0]

    atol = 1e-16 * network.region.half[: len(start)]
    true = solve_ivp(rate, orbit.t[[0, -1]], start, "DOP853", orbit.t, rtol=1e-13, atol=atol).y.T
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

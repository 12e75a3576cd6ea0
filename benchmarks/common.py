"""What the sections share."""

import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import rnnsynth
from rnnsynth.fitted.lowering import plain_system
from rnnsynth.systems.regions import Region

OUTPUT = Path("results/benchmarks")
LORENZ_EXPONENT = 0.906
POLYNOMIAL_SYSTEMS = ("limit_cycle", "van_der_pol", "rossler", "lorenz")
# A child starts with its parent's peak memory, so commands are measured from a small process of their own.
_METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print("", used.ru_utime + used.ru_stime, used.ru_maxrss, file=sys.stderr)
"""


class Row(NamedTuple):
    measure: str
    result: str
    target: str = ""
    met: Any = None


class Usage(NamedTuple):
    seconds: float
    processor_seconds: float
    megabytes: float
    output: str


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def usage(command: Sequence[str], folder: str) -> Usage:
    """Of a command and all its children."""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", _METER, *command], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr[-3000:])
    processor_seconds, kilobytes = map(float, done.stderr.split()[-2:])
    return Usage(time.perf_counter() - start, processor_seconds, kilobytes / 1024, done.stdout + done.stderr)


def scipy_orbit(rate: Callable[..., Any], start: Any, times: np.ndarray, tolerance: float = 1e-13) -> np.ndarray:
    return solve_ivp(rate, times[[0, -1]], start, "DOP853", times, rtol=tolerance, atol=tolerance).y.T


def lorenz_rate(_: float, q: np.ndarray) -> list[float]:
    return [10 * (q[1] - q[0]), q[0] * (28 - q[2]) - q[1], q[0] * q[1] - 8 / 3 * q[2]]


def lorenz_starts(count: int, seed: int) -> np.ndarray:
    """Independent points on the attractor."""
    rough = np.random.default_rng(seed).normal([0, 0, 25], 5, (count, 3))
    return np.array([scipy_orbit(lorenz_rate, start, np.array([0, 20.0]), 1e-6)[-1] for start in rough])


def valid_time(times: np.ndarray, true: np.ndarray, predicted: np.ndarray, exponent: float) -> float:
    """Lyapunov times until the error passes half the RMS distance from the mean: the median over the orbits."""
    spread = np.linalg.norm(true.reshape(-1, true.shape[-1]).std(axis=0))
    close = np.linalg.norm(true - predicted, axis=2) <= 0.5 * spread
    return exponent * float(np.median(times[np.maximum(np.cumprod(close, axis=1).sum(axis=1) - 1, 0)]))


def held_out(system: rnnsynth.System) -> tuple[Region, np.ndarray, np.ndarray]:
    """The domain, and the points and rates on which a peer's E_max is sampled."""
    fitted = plain_system(system)
    region = Region(*fitted.ranges.T)
    points = region.covering(20_000, np.random.default_rng(2016))
    return region, points, fitted.field(points)

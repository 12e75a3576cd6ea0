"""Records of a few dozen noisy rows. Each network is scored without noise, from another start or on another input."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import rnnsynth
from benchmarks.common import Row

_NOISE = 0.04  # of each state's standard deviation
_WARMUP = 5
DRAWS = range(2)


@dataclass(frozen=True)
class Short:
    rate: Callable[[np.ndarray, float], list[float]]
    starts: tuple[list[float], list[float]]  # of the training and the test record
    measured: int  # the first states
    rows: int
    step: float
    is_driven: bool = False

    def record(self, start: list[float], noise: float, rng: np.random.Generator) -> pd.DataFrame:
        u = np.repeat(rng.uniform(-1, 1, self.rows), rng.integers(1, 5, self.rows))[: self.rows]
        path = [np.array(start, float)]
        for level in u[:-1]:
            solution = solve_ivp(
                lambda _, q, level: self.rate(q, level), (0, self.step), path[-1], args=[level], rtol=1e-8
            )
            path.append(solution.y[:, -1])
        states = np.array(path)[:, : self.measured]
        states += noise * states.std(axis=0) * rng.normal(size=states.shape)
        table = pd.DataFrame(states).add_prefix("y").assign(t=self.step * np.arange(self.rows))
        return table.assign(u=u) if self.is_driven else table


RECORDS = {
    "Predator and prey": Short(
        lambda q, _: [q[0] * (0.55 - 0.028 * q[1]), q[1] * (0.026 * q[0] - 0.84)], ([30, 5], [24, 9]), 2, 24, 1.0
    ),
    "A damped spiral": Short(lambda q, _: [q[1], -q[0] - 0.25 * q[1]], ([1, 0], [0, 0.7]), 2, 36, 0.5),
    "Van der Pol": Short(lambda q, _: [q[1], (1 - q[0] ** 2) * q[1] - q[0]], ([0.5, 0], [1.5, 1]), 2, 48, 0.4),
    "A pendulum, by its angle": Short(lambda q, _: [q[1], -np.sin(q[0]) - 0.1 * q[1]], ([2, 0], [1.6, 0]), 1, 48, 0.6),
    "A driven resonance": Short(lambda q, u: [q[1], u - q[0] - 0.5 * q[1]], ([0, 0], [0, 0]), 1, 40, 0.7, True),
    "A driven tank": Short(lambda q, u: [1.2 + u - q[0] * abs(q[0])], ([1], [1]), 1, 40, 0.4, True),
    "A saturating drive": Short(lambda q, u: [np.tanh(3 * u) - q[0]], ([0], [0]), 1, 48, 0.5, True),
}


def error_of(short: Short, draw: int) -> tuple[float, str]:
    """Return the mean RMS error over each state's deviation, and the method."""
    rng = np.random.default_rng(draw)
    train = short.record(short.starts[0], _NOISE, rng)
    test = short.record(short.starts[1], 0.0, rng)
    network = rnnsynth.synthesize(rnnsynth.load_recording(train, inputs=["u"] if short.is_driven else []))
    errors = network.predict(test, warmup=_WARMUP).errors["network"]
    shares = [error / test[name].std() for name, error in errors.items()]
    return float(np.mean(shares)), network.metrics.get("identification", "")


def run() -> Iterator[Row]:
    for name, short in RECORDS.items():
        began = time.process_time()
        results = [error_of(short, draw) for draw in DRAWS]
        shown = ", ".join(f"{error:.2g} ({method})" for error, method in results)
        yield Row(f"{name}, {short.rows} rows: NRMSE", f"{shown}; {time.process_time() - began:.0f} s")

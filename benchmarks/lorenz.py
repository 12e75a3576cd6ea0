"""How long the Lorenz network follows a high-precision reference, and how quickly it is simulated."""

import decimal
from collections.abc import Callable, Iterator

import numpy as np

import rnnsynth
from benchmarks.common import LORENZ_EXPONENT, Row, lorenz_starts, scipy_orbit, timed, valid_time
from rnnsynth.exporters.dense import dense_weights

STEP = 0.02


def reference(starts: np.ndarray, steps: int, digits: int, order: int) -> np.ndarray:
    """(orbits, steps + 1, 3), by Taylor series in decimal arithmetic."""
    with decimal.localcontext(prec=digits):
        state = np.vectorize(decimal.Decimal)(starts.T.astype(object))
        path, h, beta = [state.astype(float)], decimal.Decimal(str(STEP)), decimal.Decimal(8) / 3
        for _ in range(steps):
            series = np.empty((3, order + 1, len(starts)), dtype=object)
            series[:, 0] = state
            x, y, z = series
            for k in range(order):
                xz, xy = ((x[: k + 1] * other[k::-1]).sum(axis=0) for other in (z, y))
                series[:, k + 1] = np.array([10 * (y[k] - x[k]), 28 * x[k] - xz - y[k], xy - beta * z[k]]) * (
                    h / (k + 1)
                )
            state = series.sum(axis=1)
            path.append(state.astype(float))
    return np.transpose(path, (2, 0, 1))


def batch_speed(network: rnnsynth.Network) -> Row:
    starts, times, dense = lorenz_starts(1000, 2), np.linspace(0, 5, 51), dense_weights(network)
    true = reference(starts[:20], 250, 30, 24)[:, ::5]

    def rate(_: float, units: np.ndarray) -> np.ndarray:
        return dense["W"] @ np.tanh(units) + dense["bias"] - units / network.tau

    def loop(count: int, tolerance: float) -> np.ndarray:
        return np.array([scipy_orbit(rate, start, times, tolerance)[:, :3] for start in network.start(starts[:count])])

    def batch(count: int, tolerance: float) -> np.ndarray:
        return network.simulate(starts[:count], 5, step=0.1, tolerance=tolerance).states

    def error(paths: np.ndarray) -> float:
        return float(np.median(np.abs(paths[:20] - true).max(axis=(1, 2))))

    def seconds(solver: Callable[[int, float], np.ndarray]) -> float:
        """At the loosest tolerance that reaches the goal."""
        tolerance = next(each for each in 10.0 ** np.arange(-8, -13.1, -0.25) if error(solver(20, each)) <= goal)
        return timed(lambda: solver(1000, tolerance))[1]

    goal = 2 * error(loop(20, 1e-13))  # rounding in the dense W keeps the loop from doing better
    quick, slow = seconds(batch), seconds(loop)
    result = f"{quick:.1f} s against {slow:.0f} s: {slow / quick:.0f} times faster, both within {goal:.0e}"
    return Row(
        "1,000 orbits to t = 5, against a `solve_ivp` loop on the dense W", result, "15 times", slow / quick >= 15
    )


def run() -> Iterator[Row]:
    starts, steps = lorenz_starts(20, 1), 2250
    times, true = np.arange(steps + 1) * STEP, reference(starts, steps, 40, 32)
    gap = np.abs(reference(starts, steps, 34, 26) - true).max()
    yield Row(
        f"Reference: 40 against 34 digits, over {times[-1] * LORENZ_EXPONENT:.0f} Lyapunov times",
        f"they differ by {gap:.0e}",
    )
    for tau in (0.1, 1e6, 1):
        network = rnnsynth.synthesize("lorenz", tau=tau, proofs=False)
        valid = valid_time(times, true, network.simulate(starts, times[-1], step=STEP).states, LORENZ_EXPONENT)
        yield Row(
            f"Valid time at τ = {tau:g}, m = 60, median of 20 starts", f"{valid:.1f} Lyapunov times", "23", valid >= 23
        )
    single = network.metrics["e_max_float32"]
    yield Row("E_max with float32 weights", f"{single:.1e}", "1e-2", single < 1e-2)
    yield batch_speed(network)

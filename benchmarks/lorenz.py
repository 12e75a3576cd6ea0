"""How long the Lorenz network follows a high-precision reference."""

import decimal
from collections.abc import Iterator

import numpy as np

import rnnsynth
from benchmarks.common import LORENZ_EXPONENT, Row, lorenz_starts, valid_time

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


def run() -> Iterator[Row]:
    starts, steps = lorenz_starts(100, 1), 2250  # the median of 20 scatters by half a Lyapunov time
    times, true = np.arange(steps + 1) * STEP, reference(starts, steps, 40, 32)
    gap = np.abs(reference(starts[:20], steps, 34, 26) - true[:20]).max()
    yield Row(
        f"Reference: 40 against 34 digits, over {times[-1] * LORENZ_EXPONENT:.0f} Lyapunov times",
        f"they differ by {gap:.0e}",
    )
    for tau in (0.1, 1e6, 1):
        network = rnnsynth.synthesize("lorenz", tau=tau, proofs=False)
        valid = valid_time(times, true, network.simulate(starts, times[-1], step=STEP).states, LORENZ_EXPONENT)
        yield Row(
            f"Valid time at τ = {tau:g}, m = 60, median of 100 starts", f"{valid:.1f} Lyapunov times", "23", valid >= 23
        )
    single = network.metrics["e_max_float32"]
    yield Row("E_max with float32 weights", f"{single:.1e}", "1e-2", single < 1e-2)

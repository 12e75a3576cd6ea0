"""Networks from recordings, beside a reservoir on the same data."""

from collections.abc import Iterator

import numpy as np
from reservoirpy.datasets import santafe_laser

import rnnsynth
from benchmarks.common import LORENZ_EXPONENT, Row, lorenz_rate, lorenz_starts, scipy_orbit, valid_time
from benchmarks.echo_state import WARMUP, best_reservoir
from rnnsynth.analysis.invariants.autonomous import Autonomous
from rnnsynth.analysis.invariants.lyapunov import lyapunov_spectrum

STEP = 0.01


def delayed(series: np.ndarray, rows: np.ndarray, network: rnnsynth.Network, step: float) -> np.ndarray:
    lag = round(network.metrics["embedding_delay"] / step)
    return series[rows[:, None] - lag * np.arange(network.size)]


def lorenz() -> Iterator[Row]:
    rng, times, ahead = np.random.default_rng(0), np.arange(10_000) * STEP, np.arange(2801) * STEP
    clean = scipy_orbit(lorenz_rate, lorenz_starts(1, 0)[0], times)
    past = np.array([scipy_orbit(lorenz_rate, start, times[: WARMUP + 1]) for start in lorenz_starts(20, 1)])
    true = np.array([scipy_orbit(lorenz_rate, start, ahead, 3e-14) for start in past[:, -1]])
    noisy, kept = clean + 0.01 * clean.std(axis=0) * rng.standard_normal(clean.shape), rng.random(len(times)) > 0.3
    for label, data, rows, target in (
        ("no noise", clean, ..., 16),
        ("1% noise", noisy, ..., 5),
        ("30% missing", clean, kept, 10),
    ):
        network = rnnsynth.synthesize(rnnsynth.load_recording(np.column_stack([times, data])[rows]), hidden_units=60)
        ours = valid_time(ahead, true, network.simulate(true[:, 0], ahead[-1], step=STEP).states, LORENZ_EXPONENT)
        filled = np.column_stack([np.interp(times, times[rows], column[rows]) for column in data.T])
        theirs = best_reservoir(filled, lambda forecast: valid_time(ahead, true, forecast(past, 2800), LORENZ_EXPONENT))
        yield Row(
            f"Lorenz, {label}: valid time",
            f"ours {ours:.1f}, reservoir {theirs:.1f}",
            f"{target}, and ahead",
            ours >= max(target, theirs),
        )

    network = rnnsynth.synthesize(rnnsynth.load_recording({"t": times, "x": clean[:, 0]}), hidden_units=60)
    free = network.simulate(delayed(clean[:, 0], np.array([500]), network, STEP)[0], 1000, step=0.05).states
    spectrum = lyapunov_spectrum(
        Autonomous(network.output_field, network.output_jacobian, network.region, network.coordinates), free, 100, 30
    )
    exponent, wing, reach = spectrum.exponents[0], (free[10_000:, 0] > 0).mean(), np.abs(free[:, 0]).max()
    result = f"largest exponent {exponent:.3f}; {wing:.0%} of the time on one wing; x within ±{reach:.1f}"
    met = abs(exponent / LORENZ_EXPONENT - 1) <= 0.15 and 0.3 < wing < 0.7 and reach < 22
    yield Row("Lorenz from x alone, free for 1,000 time units", result, "0.906 ± 15%", met)


def santa_fe() -> Iterator[Row]:
    series = np.ravel(santafe_laser()).astype(float)
    known, rows = series[:8000], np.linspace(8300, len(series) - 101, 50).astype(int)
    true = series[rows[:, None] + np.arange(101)]
    past = series[rows[:, None] + np.arange(-WARMUP, 1), None]
    records = [{"intensity": np.append(each, np.full(100, np.nan))} for each in past]
    forecasts = []
    for options in ({}, {"embedding": "auto"}):
        network = rnnsynth.synthesize(rnnsynth.load_recording({"intensity": known}, step=1, **options))
        forecasts.append(np.array([network.predict(each, warmup=WARMUP + 1)["intensity"][WARMUP:] for each in records]))
    for steps in (1, 10, 100):

        def error(predicted: np.ndarray, steps: int = steps) -> float:
            return float(np.sqrt(np.mean((predicted[:, 1 : steps + 1] - true[:, 1 : steps + 1]) ** 2)) / known.std())

        theirs = -best_reservoir(known[:, None], lambda forecast, steps=steps: -error(forecast(past, steps)[..., 0]))
        yield Row(
            f"Santa Fe laser: NRMSE over {steps} step(s), 50 held-out starts",
            f"ours {error(forecasts[0]):.3f}, with an embedding {error(forecasts[1]):.3f}, reservoir {theirs:.3f}",
        )


def run() -> Iterator[Row]:
    yield from lorenz()
    yield from santa_fe()

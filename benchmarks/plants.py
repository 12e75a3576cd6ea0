"""Measured and simulated plants, with the defaults and only the inputs named.

The measured records are read from the folder that RNNSYNTH_DATA names; docs/benchmarks.md says where to get them.
"""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.signal import find_peaks

import rnnsynth
from benchmarks.common import Row, timed
from benchmarks.simulated_plants import PLANTS

SEEDS = range(3)
MEASURED = {"tanks": {"test": 0.39}, "silverbox": {"test_multisine": 0.30e-3, "test_arrow": 0.70e-3}}


def shown(values: list[float]) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


def driven(folder: Path) -> Iterator[Row]:
    for name, targets in MEASURED.items():
        recording = rnnsynth.load_recording(folder / f"{name}_train.csv", inputs=["u"])
        networks, seconds = zip(*(timed(lambda: rnnsynth.synthesize(recording, seed=seed)) for seed in SEEDS))  # noqa: B023
        for record, target in targets.items():
            errors = [network.predict(folder / f"{name}_{record}.csv", warmup=50).errors for network in networks]
            ours = [each["network"]["y"] for each in errors]
            result = f"{shown(ours)}; linear {errors[0]['linear']['y']:.3g}; up to {max(seconds):.0f} s"
            yield Row(f"{name}, {record}: RMS error for each seed", result, f"{target:g}", np.median(ours) <= target)


def beats(signal: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean rows between R peaks, and the mean wave around them."""
    peaks = find_peaks(signal, height=2.5, distance=50)[0]
    whole = peaks[(peaks > 200) & (peaks < len(signal) - 400)]
    return float(np.diff(peaks).mean()), signal[whole[:, None] + np.arange(-200, 400)].mean(axis=0)


def ecg(folder: Path) -> Iterator[Row]:
    test = np.load(folder / "ecg_test.npy")
    period, wave = beats(test[:, 0])
    for seed in SEEDS:
        network, seconds = timed(lambda: rnnsynth.synthesize(folder / "ecg_train.npy", seed=seed))  # noqa: B023
        own_period, own_wave = beats(network.simulate(test[0], len(test) - 1, step=1).states[:, 0])
        rate, likeness = period / own_period, np.corrcoef(wave, own_wave)[0, 1]
        result = f"{rate:.3f}; {likeness:.3f}; {seconds:.0f} s"
        yield Row(
            f"ECG, seed {seed}: rate over the test's; correlation of the waves", result, "1 ± 0.1", abs(rate - 1) < 0.1
        )


def simulated() -> Iterator[Row]:
    for name, plant in PLANTS.items():
        network = rnnsynth.synthesize(rnnsynth.load_recording(plant.record(0), inputs=plant.input_names))
        errors = network.predict(plant.record(100), warmup=plant.warmup).errors
        ours, linear = (list(errors[key].values()) for key in ("network", "linear"))
        yield Row(name, f"{shown(ours)}; linear {shown(linear)}", "below it", all(np.less(ours, linear)))


def run() -> Iterator[Row]:
    if folder := os.environ.get("RNNSYNTH_DATA"):
        yield from driven(Path(folder))
        yield from ecg(Path(folder))
    else:
        yield Row("Measured records", "not run: set RNNSYNTH_DATA to their folder")
    yield from simulated()

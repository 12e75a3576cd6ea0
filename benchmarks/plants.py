"""Measured and simulated plants, with the defaults and only the inputs named.

The measured records are read from the folder that RNNSYNTH_DATA names;
docs/method/benchmarks.md says where to get them.
"""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import find_peaks

import rnnsynth
from benchmarks.common import Row, timed
from benchmarks.simulated_plants import PLANTS

SEEDS = range(3)
MEASURED = {
    "tanks": {"test": 0.345},
    "silverbox": {"test_multisine": 0.22e-3, "test_arrow": 0.57e-3},
    "emps": {"test": 5e-3},
    "wiener_hammerstein": {"test": 0.5e-3},
    "robot_arm": {"test": 0.0105},
    "winding": {"test": 0.28},
}


def shown(values: list[float]) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


def score(errors: dict[str, float], test: pd.DataFrame) -> float:
    """The RMS error; for several outputs, the mean of each one's over its standard deviation."""
    return float(np.mean([error / (test[name].std() if len(errors) > 1 else 1) for name, error in errors.items()]))


def driven(folder: Path) -> Iterator[Row]:
    for name, targets in MEASURED.items():
        path = folder / f"{name}_train.csv"
        recording = rnnsynth.load_recording(path, inputs=list(pd.read_csv(path, nrows=1).filter(regex="^u")))
        networks, seconds = zip(*(timed(lambda: rnnsynth.synthesize(recording, seed=seed)) for seed in SEEDS))  # noqa: B023
        for record, target in targets.items():
            test = pd.read_csv(folder / f"{name}_{record}.csv")
            errors = [network.predict(test, warmup=20 if name == "emps" else 50).errors for network in networks]
            ours = [score(each["network"], test) for each in errors]
            result = f"{shown(ours)}; linear {score(errors[0]['linear'], test):.3g}; up to {max(seconds):.0f} s"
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

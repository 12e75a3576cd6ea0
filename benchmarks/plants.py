"""Measured and simulated plants, with the defaults and only the inputs named.

The measured records are read from the folder that RNNSYNTH_DATA names, or from folders within it.
docs/method/benchmarks.md says where to get them.
"""

import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import find_peaks

import rnnsynth
from benchmarks import arx
from benchmarks.common import Row, timed
from benchmarks.simulated_plants import PLANTS

SEEDS = range(3)
_MOST_SECONDS = 180  # of processor time for one network
# For each plant, the rows of its warm-up, and the most that each of its test records or trials may err by.
MEASURED = {
    "mirror": (100, [0.0425]),
    "furnace": (50, [0.42]),
    "ballbeam": (50, [0.052]),
    "drives": (10, [0.096, 0.09]),
    "dryer": (50, [0.08]),
    "cstr": (50, [0.012]),
    "exchanger": (50, [0.4]),
    "steamgen": (50, [0.13]),
    "robot_arm": (50, [0.0105]),
    "winding": (50, [0.29]),
    "emps": (20, [6e-3]),
    "wiener_hammerstein": (50, [0.38e-3]),
    "tanks": (50, [0.39]),
    "silverbox": (50, [0.7e-3, 0.3e-3]),  # the arrow, and then the multisine
}


def shown(values: list[float]) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


def _test_trials(folder: Path, name: str) -> list[pd.DataFrame]:
    tables = [pd.read_csv(path) for path in sorted(folder.rglob(f"{name}_test*.csv"))]
    return [part for table in tables for _, part in table.groupby(table.get("trial", np.zeros(len(table))))]


def _score(errors: dict[str, float], test: pd.DataFrame) -> float:
    """Return the RMS error. For several outputs it is the mean of each one's over its standard deviation."""
    if len(errors) == 1:
        return next(iter(errors.values()))
    return float(np.mean([error / test[name].std(ddof=0) for name, error in errors.items()]))


def scoreboard(folder: Path, name: str) -> Iterator[Row]:
    warmup, limits = MEASURED[name]
    train = pd.read_csv(next(folder.rglob(f"{name}_train.csv")))
    recording = rnnsynth.load_recording(train, inputs=list(train.filter(regex="^u")))
    networks = []
    seconds = 0.0
    for seed in SEEDS:
        began = time.process_time()
        networks.append(rnnsynth.synthesize(recording, seed=seed))
        seconds = max(seconds, time.process_time() - began)
    peer = arx.best_arx(arx.trials_of(train))
    methods = "/".join(dict.fromkeys(network.metrics["identification"] for network in networks))

    for number, (test, limit) in enumerate(zip(_test_trials(folder, name), limits, strict=True), 1):
        errors = [network.predict(test, warmup=warmup).errors for network in networks]
        ours = [_score(by_model["network"], test) for by_model in errors]
        [(inputs, outputs)] = arx.trials_of(test)
        theirs = arx.score(peer.free_run(inputs, outputs, warmup), outputs, warmup)
        result = f"{shown(ours)} ({methods}); our baseline {_score(errors[0]['linear'], test):.3g}; ARX {theirs:.3g}"
        is_met = np.median(ours) <= limit and seconds <= _MOST_SECONDS
        yield Row(f"{name}, test {number}: RMS error for each seed", f"{result}; {seconds:.0f} s", f"{limit:g}", is_met)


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
        for name in MEASURED:
            yield from scoreboard(Path(folder), name)
        yield from ecg(Path(folder))
    else:
        yield Row("Measured records", "not run: set RNNSYNTH_DATA to their folder")
    yield from simulated()

"""Whether the methods `lotka_volterra` and `rhythm` help on records that they were not written for."""

from collections.abc import Iterator

import numpy as np
from scipy.signal import find_peaks

import rnnsynth
from benchmarks.common import Row, scipy_orbit

# Each has its rates, the starts of the training and the test record, and the time between rows.
POPULATIONS = {
    "Two competitors": (lambda _, q: q * ([0.8, 0.6] - np.array([[1, 0.6], [0.4, 0.9]]) @ q), [0.02, 0.1], [0.1, 0.03], 0.5),
    "An epidemic": (lambda _, q: [-0.6 * q[0] * q[1], (0.6 * q[0] - 0.2) * q[1]], [0.99, 0.01], [0.85, 0.03], 1.0),
    "A predator that sates": (
        lambda _, q: [q[0] * (1 - q[0] / 4 - q[1] / (1 + 0.3 * q[0])), q[1] * (q[0] / (1 + 0.3 * q[0]) - 0.7)],
        [3.0, 0.3], [0.6, 2.0], 0.5,
    ),
}  # fmt: skip
# One beat, from the rows since it began.
BEATS = {
    "Bursts of three spikes": lambda since: sum(np.exp(-(((since - at) / 2) ** 2)) * size for at, size in ((0, 1), (9, 0.6), (19, 0.4))),
    "A pulse with a slow tail": lambda since: np.exp(-np.abs(since) / 14) / (1 + np.exp(-np.clip(since, -50, 50))),
}  # fmt: skip
_ROWS, _PERIOD = 35, 110


def populations() -> Iterator[Row]:
    for name, (rate, start, other, step) in POPULATIONS.items():
        times, found = np.arange(_ROWS) * step, {}
        counts = scipy_orbit(rate, start, times) * np.random.default_rng(0).lognormal(0, 0.05, (_ROWS, 2))
        true = scipy_orbit(rate, other, times)
        for method in ("lotka_volterra", "state_space", "field", "auto"):
            recording = rnnsynth.load_recording(np.column_stack([times, counts]))
            network = rnnsynth.synthesize(recording, identification=method)
            errors = network.predict(np.column_stack([times, true]), warmup=4).errors["network"]
            found[method] = np.mean(np.array(list(errors.values()), float) / true.std(axis=0))
        result = ", ".join(f"{method} {error:.2g}" for method, error in found.items())
        yield Row(f"{name}, {_ROWS} noisy rows: NRMSE from another start", result)


def rhythms() -> Iterator[Row]:
    for name, beat in BEATS.items():
        rng, found = np.random.default_rng(0), {}
        since = np.arange(5000.0)[:, None] - np.cumsum(rng.normal(_PERIOD, 0.04 * _PERIOD, 50))
        signal = beat(since).sum(axis=1) + rng.normal(0, 0.01, len(since))
        for method in ("rhythm", "state_space", "field"):
            try:
                network = rnnsynth.synthesize(rnnsynth.load_recording({"v": signal}, step=1), identification=method)
            except rnnsynth.InputError:  # the method has no model for it
                found[method] = np.nan
                continue
            free = network.simulate([0] * len(network.states), 4000, step=1)["v"][700:]
            found[method] = len(find_peaks(free, 0.7 * signal.max(), distance=40)[0]) * _PERIOD / len(free)
        result = ", ".join(f"{method} {rate:.2f}" for method, rate in found.items())
        yield Row(f"{name}: beats of a free run, over the record's", result)


def run() -> Iterator[Row]:
    yield from populations()
    yield from rhythms()

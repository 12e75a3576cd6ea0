"""Plants of known equations, measured in part and with noise. Each gives a training record and a fresh test record."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

Rate = Callable[[np.ndarray, np.ndarray], list[float]]
_SUBSTEPS = 20


@dataclass(frozen=True)
class Simulated:
    rate: Rate
    start: tuple[float, ...]
    measured: int  # the first states
    rows: int  # of each trial
    step: float
    inputs: int = 1
    smoothing: float = 0  # of the inputs, in rows. With none they are steps, held for 1 to 30 rows
    noise: float = 0.02  # of each state's standard deviation
    trials: int = 1
    warmup: int = 50

    def _signals(self, rng: np.random.Generator) -> np.ndarray:
        if not self.smoothing:
            return np.repeat(rng.uniform(-1.7, 1.7, (self.rows, self.inputs)), rng.integers(1, 30, self.rows), 0)
        values = gaussian_filter1d(rng.standard_normal((self.rows, self.inputs)), self.smoothing, axis=0)
        return values / values.std(axis=0)

    def _trial(self, rng: np.random.Generator) -> np.ndarray:
        u, h = self._signals(rng)[: self.rows], self.step / _SUBSTEPS
        path = [np.array(self.start) * rng.uniform(0.8, 1.2, len(self.start))]
        for before, after in zip(u, u[1:] if self.smoothing else u[:-1]):
            x = path[-1]
            for part in range(_SUBSTEPS):
                now = before + (part + 0.5) / _SUBSTEPS * (after - before)
                x = x + h * np.array(self.rate(x + h / 2 * np.array(self.rate(x, now)), now))
            path.append(x)
        return np.column_stack([np.arange(self.rows) * self.step, np.array(path)[:, : self.measured], u])

    def record(self, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        table = np.concatenate([self._trial(rng) for _ in range(self.trials)])
        states = table[:, 1 : 1 + self.measured]
        states += self.noise * states.std(axis=0) * rng.standard_normal(states.shape)
        frame = pd.DataFrame(table, columns=["t", *(f"y{i}" for i in range(self.measured)), *self.input_names])
        return frame.assign(trial=np.arange(self.trials).repeat(self.rows))

    @property
    def input_names(self) -> list[str]:
        return [f"u{i}" for i in range(self.inputs)]


PLANTS = {
    "motor with friction, by its angle": Simulated(
        lambda x, u: [x[1], u[0] - x[1] - 0.5 * np.tanh(20 * x[1])], (0, 0), 1, 3000, 0.1, noise=0.002
    ),
    "motor with friction, by its speed": Simulated(
        lambda x, u: [3 * x[1] - x[0] - np.tanh(20 * x[0]), 4 * (u[0] - x[1] - 0.3 * x[0])], (0, 0), 1, 1500, 0.05
    ),
    "resonance behind a saturation": Simulated(
        lambda x, u: [x[1], np.clip(u[0], -0.6, 0.6) - x[0] - 0.2 * x[1]], (0, 0), 1, 3000, 0.4, smoothing=1.5
    ),
    "predator and prey, 25 rows": Simulated(
        lambda x, _: [x[0] * (0.55 - 0.028 * x[1]), x[1] * (0.026 * x[0] - 0.84)], (32, 6), 2, 25, 1, 0, 0, 0.1, 1, 5
    ),
    "heater, 300 rows": Simulated(
        lambda x, u: [x[1] - x[0], 0.5 * ((u[0] + 2) ** 2 - x[1] - 0.1 * x[1] ** 2)], (3, 3), 1, 300, 0.25
    ),
    "two inputs and two outputs": Simulated(
        lambda x, u: [x[2] - x[0] * (1 + x[1] ** 2), np.tanh(2 * u[1]) - x[1] + 0.5 * x[0] * u[0], u[0] - x[2]],
        (0, 0, 0), 2, 1500, 0.2, inputs=2, smoothing=4,
    ),
    "pendulum, 60 short trials": Simulated(
        lambda x, u: [x[1], 0.25 * u[0] - np.sin(x[0]) - 0.4 * x[1]], (1.8, 0), 1, 40, 0.3, 1, 3, 0.02, 60, 10
    ),
}  # fmt: skip

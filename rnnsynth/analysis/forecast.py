"""How a network fitted to a recording forecasts the held-out stretch, and where it goes in the long run."""

from dataclasses import dataclass

import numpy as np

VALID_ERROR = 0.5  # of the data's RMS distance from its mean


@dataclass(frozen=True)
class Forecast:
    lead_times: np.ndarray  # (L,)
    errors: np.ndarray  # (starts, L): distance over the data's spread, with each state in its standard deviations
    times: np.ndarray  # of the first forecast
    recorded: np.ndarray  # (T, n)
    predicted: np.ndarray  # (T, n)
    free_run: np.ndarray  # (steps, n)
    free_duration: float
    stays_near: bool
    keeps_moving: bool
    failures: list[str]

    @property
    def valid_times(self) -> np.ndarray:
        """For each start, the last lead time before the error passes VALID_ERROR, or the longest one."""
        valid = np.cumprod(self.errors <= VALID_ERROR, axis=1).sum(axis=1)
        return self.lead_times[np.maximum(valid - 1, 0)]

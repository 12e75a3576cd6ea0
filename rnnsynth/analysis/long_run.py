"""Whether a long run looks like an undriven recording, once the two have drifted apart in phase."""

from dataclasses import dataclass

import numpy as np

LONG = 60  # time scales, from which a stretch has statistics worth comparing
_QUANTILES = np.linspace(0.005, 0.995, 100)
_WINDOWS = 4  # the spectrum's windows are this share of the stretch, which sets its lowest frequency
_PEAK, _REST, _FEWEST_EVENTS = 0.6, 0.25, 8  # the first two are shares of the way from the median to the peaks
# Within these a run matches. Halves of a stationary record of a few dozen cycles differ by about a third as much.
_LIMITS = {"spectrum": 0.3, "distribution": 0.25, "rate": np.log(1.2)}


def event_rows(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Where `values` rise towards the peaks of `like`, each time after coming back down; in fractional rows."""
    middle, peak = np.quantile(like, [0.5, _QUANTILES[-1]])
    high, low = middle + _PEAK * (peak - middle), middle + _REST * (peak - middle)
    rows = np.flatnonzero((values > high) | (values <= low))
    rows = rows[1:][np.diff((values[rows] > high).astype(int)) > 0]
    return rows - (values[rows] - high) / (values[rows] - values[rows - 1])


def spectrum(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in cycles a row, and each state's share of its power at them, by Welch's method."""
    from scipy.signal import welch

    frequencies, power = welch(states, nperseg=max(len(states) // _WINDOWS, 4), axis=0)
    return frequencies[1:], power[1:] / (power[1:].sum(axis=0) + 1e-300)


@dataclass(frozen=True)
class Distances:
    """Each is the largest over the states."""

    spectrum: float  # how far the power must move, in the logarithm of frequency (Wasserstein's distance)
    distribution: float  # how far the values must move, in standard deviations (the same)
    rate: float | None  # the logarithm of the ratio of the numbers of large peaks; None if the data have few

    @staticmethod
    def of(run: np.ndarray, data: np.ndarray) -> "Distances":
        """Both are (rows, states), at even steps."""
        if not np.isfinite(run).all():
            return Distances(np.inf, np.inf, None)
        (frequencies, ours), (_, theirs) = spectrum(run), spectrum(data)
        moved = np.diff(np.log(frequencies)) @ np.abs(np.cumsum(ours - theirs, axis=0))[:-1]
        shift = np.abs(np.quantile(run, _QUANTILES, axis=0) - np.quantile(data, _QUANTILES, axis=0)).mean(axis=0)
        counts = [[len(event_rows(each, column)) for each in (own, column)] for own, column in zip(run.T, data.T)]
        rates = [np.log(max(own, 0.5) / known) for own, known in counts if known >= _FEWEST_EVENTS]
        return Distances(
            float(moved.max()), float((shift / (data.std(axis=0) + 1e-300)).max()), max(rates, key=abs, default=None)
        )


@dataclass(frozen=True)
class LongRun:
    step: float
    run: np.ndarray  # (rows, states)
    data: np.ndarray
    distances: Distances
    excess: dict[str, float]  # each distance over what chance allows

    @staticmethod
    def of(times: np.ndarray, run: np.ndarray, data: np.ndarray) -> "LongRun":
        """Chance allows the usual limit, or more if the data's own halves differ by more."""
        even = np.linspace(times[0], times[-1], len(times))
        run, data = (np.column_stack([np.interp(even, times, column) for column in each.T]) for each in (run, data))
        half = len(data) // 2
        found, chance = vars(distances := Distances.of(run, data)), vars(Distances.of(data[:half], data[-half:]))
        excess = {key: abs(found[key] or 0) / max(limit, 1.5 * abs(chance[key] or 0)) for key, limit in _LIMITS.items()}
        return LongRun(even[1] - even[0], run, data, distances, excess)

    @property
    def mismatch(self) -> float:
        """Above 1 if the run does not match."""
        return max(self.excess.values())

    @property
    def complaint(self) -> str | None:
        names = {"spectrum": "spectrum", "distribution": "distribution of states", "rate": "rate of large peaks"}
        wrong = [names[key] for key, excess in self.excess.items() if excess > 1]
        return f"a long free run differs from the data in its {' and '.join(wrong)}" if wrong else None

"""Whether a long run looks like an undriven recording, once the two have drifted apart in phase.

Three statistics that know nothing of the phase are compared: the spectrum, the distribution of each state's values, and
the rate of large peaks.
"""

from dataclasses import dataclass

import numpy as np

LONG = 60  # time scales, from which a stretch has statistics worth comparing
_QUANTILES = np.linspace(0.005, 0.995, 100)  # of a distribution. The last stands for the height of the peaks
_WINDOWS = 4  # each of the spectrum's windows is the stretch over this, which sets its lowest frequency
_SHORTEST_WINDOW = 4  # rows

# Shares of the way from the median to the peaks. An event is a rise through the first after a fall below the second, so
# that noise about one threshold does not count as many events.
_PEAK = 0.6
_REST = 0.25
_FEWEST_EVENTS = 8  # in the data, below which their rate is not compared
_NO_EVENTS = 0.5  # the count that stands for none, and keeps a logarithm finite

# Within these a run matches. Halves of a stationary record of a few dozen cycles differ by about a third as much.
_SPECTRUM_LIMIT = 0.3
_DISTRIBUTION_LIMIT = 0.25
_RATE_LIMIT = np.log(1.2)
_CHANCE = 1.5  # times the distance between the data's own halves, which is allowed where it is more than the limit

_WORDS = {"spectrum": "spectrum", "distribution": "distribution of states", "rate": "rate of large peaks"}


def event_rows(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Return where `values` rise towards the peaks of `like`, each time after coming back down, in fractional rows."""
    median, peak = np.quantile(like, [0.5, _QUANTILES[-1]])
    high = median + _PEAK * (peak - median)
    low = median + _REST * (peak - median)

    # Among the rows that are high or low, an event is a high one after a low one.
    decided_rows = np.flatnonzero((values > high) | (values <= low))
    is_high = values[decided_rows] > high
    rows = decided_rows[1:][is_high[1:] & ~is_high[:-1]]

    # The line from the row before passes the threshold this much earlier.
    lead = (values[rows] - high) / (values[rows] - values[rows - 1])
    return rows - lead


def spectrum(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies (F,) in cycles a row, and each state's share (F, n) of its power, by Welch's method."""
    from scipy.signal import welch

    window = max(len(states) // _WINDOWS, _SHORTEST_WINDOW)
    frequencies, power = welch(states, nperseg=window, axis=0)
    total_power = power[1:].sum(axis=0) + 1e-300
    return frequencies[1:], power[1:] / total_power


def _spectrum_distance(run: np.ndarray, data: np.ndarray) -> float:
    """Return the largest ∫ |P_run - P_data| d log f of any state, where P is its share of power up to f."""
    frequencies, run_shares = spectrum(run)
    _, data_shares = spectrum(data)
    cumulative_gaps = np.abs(np.cumsum(run_shares - data_shares, axis=0))
    distances = np.diff(np.log(frequencies)) @ cumulative_gaps[:-1]
    return float(distances.max())


def _distribution_distance(run: np.ndarray, data: np.ndarray) -> float:
    """Return the largest mean distance between the quantiles of any state, in the data's standard deviations."""
    gaps = np.abs(np.quantile(run, _QUANTILES, axis=0) - np.quantile(data, _QUANTILES, axis=0))
    distances = gaps.mean(axis=0) / (data.std(axis=0) + 1e-300)
    return float(distances.max())


def _rate_distance(run: np.ndarray, data: np.ndarray) -> float | None:
    """Return log(the run's events / the data's) for the state where it is farthest from 0. None if all have few."""
    log_ratios = []
    for run_values, data_values in zip(run.T, data.T):
        run_events = len(event_rows(run_values, like=data_values))
        data_events = len(event_rows(data_values, like=data_values))
        if data_events >= _FEWEST_EVENTS:
            log_ratios.append(np.log(max(run_events, _NO_EVENTS) / data_events))
    return max(log_ratios, key=abs, default=None)


@dataclass(frozen=True)
class LongRunDistances:
    """How far a run's statistics are from the data's. Each distance is the largest over the states."""

    spectrum: float  # how far the power must move, in the logarithm of frequency (Wasserstein's distance)
    distribution: float  # how far the values must move, in standard deviations (the same)
    rate: float | None  # the logarithm of the ratio of the numbers of large peaks; None if the data have few

    @staticmethod
    def of(run: np.ndarray, data: np.ndarray) -> "LongRunDistances":
        """Compare a run with data. Both are (rows, states), at even steps."""
        if not np.isfinite(run).all():
            return LongRunDistances(spectrum=np.inf, distribution=np.inf, rate=None)
        return LongRunDistances(
            spectrum=_spectrum_distance(run, data),
            distribution=_distribution_distance(run, data),
            rate=_rate_distance(run, data),
        )


def _excess(distance: float | None, between_halves: float | None, limit: float) -> float:
    """Return the distance over what chance allows: the usual limit, or more if the data's halves differ by more."""
    allowed = max(limit, _CHANCE * abs(between_halves or 0))
    return abs(distance or 0) / allowed


def _resampled(values: np.ndarray, times: np.ndarray, new_times: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(new_times, times, column) for column in values.T])


@dataclass(frozen=True)
class LongRun:
    """A free run beside the data, on evenly spaced rows."""

    step: float
    run: np.ndarray  # (rows, states)
    data: np.ndarray  # (rows, states)
    distances: LongRunDistances
    excess: dict[str, float]  # each distance over what chance allows

    @staticmethod
    def of(times: np.ndarray, run: np.ndarray, data: np.ndarray) -> "LongRun":
        """Compare a run with data. Both are (rows, states) at those times, which need not be even."""
        even_times = np.linspace(times[0], times[-1], len(times))
        run = _resampled(run, times, even_times)
        data = _resampled(data, times, even_times)

        distances = LongRunDistances.of(run, data)
        half = len(data) // 2
        between_halves = LongRunDistances.of(data[:half], data[-half:])
        excess = {
            "spectrum": _excess(distances.spectrum, between_halves.spectrum, _SPECTRUM_LIMIT),
            "distribution": _excess(distances.distribution, between_halves.distribution, _DISTRIBUTION_LIMIT),
            "rate": _excess(distances.rate, between_halves.rate, _RATE_LIMIT),
        }
        return LongRun(step=even_times[1] - even_times[0], run=run, data=data, distances=distances, excess=excess)

    @property
    def mismatch(self) -> float:
        """The largest excess. It is above 1 if the run does not match."""
        return max(self.excess.values())

    @property
    def complaint(self) -> str | None:
        differences = [_WORDS[statistic] for statistic, excess in self.excess.items() if excess > 1]
        if not differences:
            return None
        return f"a long free run differs from the data in its {' and '.join(differences)}"

"""The time scale and the noise of a recording. A stretch has rows of time, `size` states and the inputs."""

import numpy as np

_REPEATED = 0.9  # the correlation above which two stretches of an input count as the same


def time_scale_in_rows(stretches: list[np.ndarray], size: int, noise: np.ndarray) -> float:
    """The lag at which the fastest state's autocorrelation has fallen to 3/4."""
    variance = np.concatenate(stretches)[:, 1 : 1 + size].var(axis=0)
    longest = max(map(len, stretches))
    for lag in np.unique(np.geomspace(1, max(longest // 3, 1), 80).astype(int)):
        moves = [
            (rows[lag:] - rows[:-lag])[:: 1 + len(rows) // 5000, 1 : 1 + size]
            for rows in stretches[:200]
            if len(rows) > lag
        ]
        if moves and ((np.concatenate(moves) ** 2).mean(axis=0) - 2 * noise**2 >= 0.5 * (variance - noise**2)).any():
            break
    return float(lag)


def estimate_noise(stretches: list[np.ndarray], size: int) -> np.ndarray:
    """From the highest divided differences, which a smooth orbit all but cancels and noise does not."""
    width = min(9, max(map(len, stretches)))
    windows = [
        np.lib.stride_tricks.sliding_window_view(rows, width, axis=0) for rows in stretches if len(rows) >= width
    ]
    stride = 1 + sum(map(len, windows)) // 5000
    window = np.concatenate([each[::stride] for each in windows])
    times = (window[:, 0] - window[:, 0, :1]) / np.ptp(window[:, 0], axis=1, keepdims=True)
    weights = 1 / (times[:, :, None] - times[:, None, :] + np.eye(width)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    noise = np.median(np.abs(np.einsum("wsk,wk->ws", window[:, 1 : 1 + size], weights)), axis=0) / 0.6745
    # The differences magnify an oscillation of only a few rows, but noise cannot be more than all that varies.
    deviations = np.concatenate(stretches)[:, 1 : 1 + size].std(axis=0)
    return np.minimum(noise, deviations)


def input_period(inputs: np.ndarray) -> int | None:
    """The number of rows after which the (N, k) inputs repeat themselves, if they do so at least once."""
    from scipy.signal import correlate

    values, count = (inputs - inputs.mean(axis=0)) / (inputs.std(axis=0) + 1e-300), len(inputs)
    products = sum(correlate(column, column, method="fft")[count - 1 :] for column in values.T)
    power = (values**2).sum(axis=1)
    overlap = np.cumsum(power)[::-1] + np.cumsum(power[::-1])[::-1]
    likeness = (2 * products / (overlap + 1e-300))[: int(count / 1.9)]
    alike = np.flatnonzero((likeness > _REPEATED) & (np.minimum.accumulate(likeness) < _REPEATED / 2))
    return int(alike[0] + likeness[alike[0] : alike[0] * 5 // 4 + 1].argmax()) if len(alike) else None

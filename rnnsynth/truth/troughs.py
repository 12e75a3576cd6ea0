"""States that are tiny beside the scale against which the solver counted their errors, and so have too few digits.

That is harmless where such a state stays tiny. Where it is the seed of later growth, as in an epidemic's second wave,
the orbit must be followed again with errors that are relative to the state's own size.
"""

from collections.abc import Callable

import numpy as np

RELATIVE = 1e-200  # a scale so small that the solver's error is relative to the state's size
_OVERRATED = 1e-4  # a state that stays below this share of its scale gets its largest size as its scale
_TROUGH = 1e-6  # of a state's largest size. Below it, fewer than seven digits are left
_REGROWN = 100  # times that trough, which is far above the solver's jitter
_PROBES = 24  # rows within troughs at which the field's stability is looked at

Jacobians = Callable[[np.ndarray, np.ndarray], np.ndarray]  # the numbers of orbits and of rows (N,) -> (N, n, n)


def _unstable_in_troughs(is_low: np.ndarray, jacobians: Jacobians) -> np.ndarray:
    """(n,): the states that are low at a row where the field, restricted to the low states, has a growing mode.

    Long steps understate such growth, so the orbit itself may not show it. `is_low` is (orbits, times, n).
    """
    is_unstable = np.zeros(is_low.shape[2], dtype=bool)
    numbers, rows = np.nonzero(is_low.any(axis=2))
    if not len(rows):
        return is_unstable
    probes = np.unique(np.linspace(0, len(rows) - 1, _PROBES).astype(int))
    numbers, rows = numbers[probes], rows[probes]
    for low, jacobian in zip(is_low[numbers, rows], jacobians(numbers, rows)):
        rates = np.linalg.eigvals(jacobian[np.ix_(low, low)])
        if rates.real.max() > 1e-9 * np.abs(rates).max():  # beyond the rounding of a neutral mode
            is_unstable |= low
    return is_unstable


def better_scale(states: np.ndarray, scale: np.ndarray, jacobians: Jacobians) -> np.ndarray:
    """(n,), from the (orbits, times, n) states that were found with the (n,) scale."""
    sizes = np.abs(np.nan_to_num(states))
    largest = sizes.max(axis=(0, 1))
    is_overrated = (largest > 0) & (largest < _OVERRATED * scale)

    # An orbit that merely crosses zero is near it at one row. One in a trough is there at two rows running.
    floor = _TROUGH * np.maximum(sizes.max(axis=1, keepdims=True), scale)
    is_low = (sizes > 0) & (sizes < floor)
    is_low[:, 1:] &= is_low[:, :-1].copy()
    is_low[:, 0] = False
    has_been_low = np.logical_or.accumulate(is_low, axis=1)
    grows_again = (has_been_low & (sizes > _REGROWN * floor)).any(axis=1)
    is_seed = (grows_again & (sizes[:, 0] > 0)).any(axis=0) | _unstable_in_troughs(is_low, jacobians)
    return np.where(is_seed, RELATIVE, np.where(is_overrated, largest, scale))

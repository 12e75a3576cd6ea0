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
_NEUTRAL = 1e-9  # of the largest eigenvalue. A growth rate below it is the rounding of a neutral mode

# The field's Jacobians (N, n, n), given the numbers (N,) of orbits and a row (N,) of each.
Jacobians = Callable[[np.ndarray, np.ndarray], np.ndarray]


def better_scale(states: np.ndarray, scale: np.ndarray, jacobians: Jacobians) -> np.ndarray:
    """Return the scale (n,) that suits the orbits (orbits, times, n), which were followed with the given one.

    A state that is a seed of growth gets RELATIVE. One that stays far below its scale gets its largest size, and any
    other keeps its scale.
    """
    sizes = np.abs(np.nan_to_num(states))
    largest = sizes.max(axis=(0, 1))
    is_overrated = (largest > 0) & (largest < _OVERRATED * scale)
    new_scale = np.where(is_overrated, largest, scale)

    trough_levels = _TROUGH * np.maximum(sizes.max(axis=1, keepdims=True), scale)  # (orbits, 1, n)
    in_trough = _rows_in_troughs(sizes, trough_levels)
    is_seed = _regrows(sizes, in_trough, trough_levels) | _is_unstable_in_trough(in_trough, jacobians)
    return np.where(is_seed, RELATIVE, new_scale)


def _rows_in_troughs(sizes: np.ndarray, trough_levels: np.ndarray) -> np.ndarray:
    """Return where (orbits, times, n) a state is in a trough.

    An orbit that merely crosses zero is near it at one row. One in a trough is there at two rows running.
    """
    is_low = (sizes > 0) & (sizes < trough_levels)
    in_trough = np.zeros_like(is_low)
    in_trough[:, 1:] = is_low[:, 1:] & is_low[:, :-1]
    return in_trough


def _regrows(sizes: np.ndarray, in_trough: np.ndarray, trough_levels: np.ndarray) -> np.ndarray:
    """Return which states (n,) rise out of a trough again, in an orbit in which they did not start from zero."""
    has_been_in_trough = np.logical_or.accumulate(in_trough, axis=1)
    rises_again = (has_been_in_trough & (sizes > _REGROWN * trough_levels)).any(axis=1)
    starts_nonzero = sizes[:, 0] > 0
    return (rises_again & starts_nonzero).any(axis=0)


def _is_unstable_in_trough(in_trough: np.ndarray, jacobians: Jacobians) -> np.ndarray:
    """Return which states (n,) are in a trough at a row where the field, restricted to such states, has a growing mode.

    Long steps understate such growth, so the orbit itself may not show it.
    """
    is_unstable = np.zeros(in_trough.shape[2], dtype=bool)
    orbits, rows = np.nonzero(in_trough.any(axis=2))
    if not len(rows):
        return is_unstable

    probes = np.unique(np.linspace(0, len(rows) - 1, _PROBES).astype(int))
    orbits = orbits[probes]
    rows = rows[probes]
    for is_low, jacobian in zip(in_trough[orbits, rows], jacobians(orbits, rows)):
        eigenvalues = np.linalg.eigvals(jacobian[np.ix_(is_low, is_low)])
        if eigenvalues.real.max() > _NEUTRAL * np.abs(eigenvalues).max():
            is_unstable |= is_low
    return is_unstable

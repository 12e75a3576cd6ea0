"""A start for the fit of modes, by vector fitting in the time domain (Gustavsen & Semlyen 1999; Grivet-Talocia 2003).

With trial poles a, both sides of σ(z) y = (σ H)(z) u are sums of first-order filters, where σ = 1 + Σ c_i / (z - a_i).
One linear regression gives c, and the zeros of σ are better poles. Unlike a descent, this moves poles far, and turns
real ones into complex ones. It needs no guess at a dead time or a time scale.
"""

from collections.abc import Callable

import numpy as np

from rnnsynth.numerics.modes import (
    FASTEST,
    Modes,
    allowed,
    as_complex,
    decays,
    operations,
    order_of,
    real_columns,
    responses,
    with_ones,
)
from rnnsynth.numerics.ridge import Ridge
from rnnsynth.numerics.state_space import Segments

_RELOCATIONS = 5  # after these the poles move less than the descent will move them
_DAMPING_RATIO = 0.2  # of the trial poles: wide enough that their bands leave no gap
_RIDGE = 1e-7  # of a column's size: it only keeps nearly equal filters from making the regression singular


def _trial_poles(order: int, segments: Segments) -> np.ndarray:
    """Spread evenly in the logarithm of frequency, over the band that the rows show."""
    high = 2 / segments.typical_step
    low = min(max(10 / segments.steps.sum(axis=1).max(), high / 300), high / 4)
    frequencies = np.geomspace(low, high, order + 1 - order % 2)[1::2]
    return np.append(frequencies * (1j - _DAMPING_RATIO), np.full(order % 2, -low))


def _without_starts(table: np.ndarray, poles: np.ndarray, segments: Segments) -> np.ndarray:
    """(S, R, columns) -> the fitted rows (N, columns), less what each segment's free decays explain."""
    used = segments.used[:, :, None]
    free, table = real_columns(decays(poles, segments), poles) * used, table * used
    free /= np.linalg.norm(free, axis=1, keepdims=True) + 1e-300
    gram = free.swapaxes(1, 2) @ free + 1e-10 * np.eye(free.shape[2])
    return (table - free @ np.linalg.solve(gram, free.swapaxes(1, 2) @ table))[segments.used > 0]


def _input_columns(poles: np.ndarray, segments: Segments, hold: bool) -> np.ndarray:
    """(S, R, (k + 1) n + 1): each filter of each input and of 1, and then a constant."""
    filtered = responses(poles, with_ones(segments)[..., None], segments.steps, hold)
    filtered[:, :, -1] *= poles == 0
    return np.dstack([real_columns(filtered, poles).reshape(*segments.steps.shape, -1), np.ones_like(segments.steps)])


def _scaled_ridge(design: np.ndarray) -> tuple[Ridge, np.ndarray]:
    sizes = np.linalg.norm(design, axis=0)
    sizes = np.maximum(sizes, 1e-6 * sizes.max() + 1e-300)
    return Ridge(design / sizes, _RIDGE), sizes


def _relocated(poles: np.ndarray, integrals: np.ndarray, segments: Segments, hold: bool) -> np.ndarray:
    """The outputs are filtered as if they were held, which makes the regression exact for evenly sampled rows."""
    every, p, step = np.append(poles, np.zeros(int(integrals.any()))), len(integrals), segments.typical_step
    known = segments.measured
    filtered = real_columns(responses(poles, known[..., None], segments.steps, hold=True), poles)
    own = np.concatenate([filtered, known[..., None]], axis=3).reshape(*segments.steps.shape, -1)
    table = _without_starts(np.dstack([own, _input_columns(every, segments, hold)]), every, segments)
    left = (
        _scaled_ridge(table[:, own.shape[2] :])[0].residual(table[:, : own.shape[2]]).reshape(-1, p, own.shape[2] // p)
    )
    left = (left / (np.linalg.norm(left[:, :, -1:], axis=0) + 1e-300)).reshape(-1, left.shape[2])
    ridge, sizes = _scaled_ridge(left[:, :-1])
    c = -ridge.solve(left[:, -1:])[:, 0] / sizes
    gains = real_columns(np.expm1(poles * step) / poles, poles)
    zeros = np.linalg.eigvals(real_matrix(np.exp(poles * step), poles) - np.outer(gains, c)).astype(complex)
    zeros = np.where((zeros.imag == 0) & (zeros.real <= 0), np.exp(-FASTEST), zeros)[zeros.imag >= 0]
    rates = np.log(zeros) / step
    return allowed(-np.abs(rates.real) * (1 - 1e-3 * np.arange(len(rates))) + 1j * rates.imag, segments)


def real_matrix(values: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """(n, n): what multiplying each mode by its value does to the `real_columns` of the modes."""
    basis = as_complex(np.eye(order_of(poles)), poles).conj()
    return real_columns(basis * values, poles).T


def with_residues(poles: np.ndarray, integrals: np.ndarray, segments: Segments, hold: bool) -> Modes:
    """The best model with those poles, and an integral in each output that is marked as one. A regression gives each
    pole a matrix from inputs to outputs, of which a mode keeps the largest singular value."""
    every, p = np.append(poles, np.zeros(int(integrals.any()))), len(integrals)
    table = _without_starts(np.dstack([segments.measured, _input_columns(every, segments, hold)]), every, segments)
    ridge, sizes = _scaled_ridge(table[:, p:])
    solved = (ridge.solve(table[:, :p]) / sizes[:, None]).T
    residues = as_complex(solved[:, :-1].reshape(p, -1, order_of(every)), every).transpose(2, 0, 1)
    own = [each if pole.imag else each.real for each, pole in zip(residues, poles)]
    C = np.transpose([np.linalg.svd(each[:, :-1])[0][:, 0] for each in own]).reshape(p, -1)
    B = np.einsum("pm,mpk->km", C.conj(), residues[: len(poles)])
    held = np.flatnonzero(integrals)
    B, C = np.hstack([B, residues[-1, held].T]), np.hstack([C, np.eye(p)[:, held]])
    return Modes(np.append(poles, np.zeros(len(held))), B, C.astype(complex), solved[:, -1], hold)


def vector_fit(
    order: int, integrals: np.ndarray, segments: Segments, hold: bool, charge: Callable[[float], None]
) -> Modes:
    """With `order` modes' states beside the integrals, which `integrals` (p,) marks among the outputs."""
    poles, signals = _trial_poles(order, segments), segments.inputs.shape[2] + 1 + len(integrals)
    unbroken = segments.unbroken()  # a filter of the outputs must not pass over rows that are held out
    for _ in range(_RELOCATIONS):
        poles = _relocated(poles, integrals, unbroken, hold)
    charge((_RELOCATIONS + 1) * operations(order, segments, order * signals))
    return with_residues(poles, integrals, segments, hold)

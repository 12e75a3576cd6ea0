"""Whether a record's inputs vary richly enough to show how the plant responds (Ljung 1999, section 13.2).

An input is persistently exciting of order r if r of its delayed copies are linearly independent. Each sine gives two.
A linear plant with n states has 2 n unknowns, so an input of a lower order leaves some of them open. A model can then
fit the record perfectly, and still be wrong for any other input.

Under feedback, a rich input is not enough. If nothing from outside moves the loop, the record fits the inverse of the
controller as well as it fits the plant (section 13.4).
"""

from collections.abc import Sequence

import numpy as np

from rnnsynth.errors import quote
from rnnsynth.recordings.scales import time_scale_in_rows

_COPIES = 16  # of an input
_SPACING = 3  # of its time scales between them, after which smooth noise has forgotten its value
_FAINT = 1e-3  # the share of the variance below which a mix of copies, or of inputs, counts as absent
_MOST_SINES = 3  # an input with more is taken to be rich enough
_FEWEST_STATES = 2  # that the inputs should be able to show, however few the model has
_INVOLVED = 0.1  # an input's weight in a faint mix of length 1, from which it is named
_CONTROLLER_ROWS = 4  # of outputs. A PID controller needs three, and may act a row late
_ROWS_PER_TERM = 5  # with fewer, a regression explains anything
_DETERMINED = 0.03  # of what an input's own past leaves open. Outputs that leave less have set it
_ROUNDING = 1e-12  # of a variance, so that two exact regressions count as equally good


def _independent_copies(values: np.ndarray, spacing: int) -> int:
    """Return the rank of the covariance of an input's copies, each delayed by `spacing` rows more than the last."""
    span = spacing * (_COPIES - 1) + 1
    if len(values) < span + _COPIES:  # too few rows to tell
        return _COPIES
    copies = np.lib.stride_tricks.sliding_window_view(values, span)[:, ::spacing]
    variances = np.linalg.eigvalsh(np.cov(copies.T))
    return int(np.sum(variances > _FAINT * variances.mean()))


def excitation_order(values: np.ndarray) -> int:
    """Return the order of an input (N,) that is not constant, up to the number of copies that are tried.

    Copies from neighbouring rows show a step, and those from far apart show a smooth input.
    """
    rows = np.column_stack([np.arange(len(values)), values])
    time_scale = int(time_scale_in_rows([rows], 1, np.zeros(1)))
    widest_spacing = max(len(values) // (2 * _COPIES), 1)
    wide_spacing = min(_SPACING * time_scale, widest_spacing)
    return max(_independent_copies(values, 1), _independent_copies(values, wide_spacing))


def _order_if_poor(stretches: list[np.ndarray]) -> int | None:
    """Return the sum of the orders of an input's stretches, or None as soon as that is ample."""
    total = 0
    seen: set[tuple[int, float]] = set()
    for values in stretches:
        if np.ptp(values) == 0:
            continue
        # Trials that repeat one experiment add nothing. The power of the steps tells one frequency from another.
        order = excitation_order(values)
        pace = float(f"{np.diff(values).std() / values.std():.1g}")
        if (order, pace) not in seen:
            seen.add((order, pace))
            total += order
        if total > 2 * _MOST_SINES:
            return None

    if total == 0:  # an input that differs only between the trials gives steps
        return None
    return total


def _tied_inputs(inputs: np.ndarray, names: np.ndarray) -> list[str] | None:
    """Return the names of the inputs in a mix that barely varies, or else None. Each column (N, k) must vary."""
    variances, mixes = np.linalg.eigh(np.corrcoef(inputs.T))
    if not variances[0] < _FAINT:
        return None
    is_involved = np.abs(mixes[:, 0]) > _INVOLVED
    return names[is_involved].tolist()


def excitation_doubts(stretches: list[np.ndarray], names: Sequence[str], states: int) -> list[str]:
    """Return a sentence for each way in which the inputs excite a model with that many states too little.

    Each stretch holds the inputs (N, k) of one unbroken part of the record.
    """
    pooled = np.concatenate(stretches)
    varies = np.ptp(pooled, axis=0) > 0
    doubts = []
    for column, name in enumerate(names):
        if not varies[column]:
            doubts.append(f"the input {quote(name)} never changes, so it excites nothing, and its effect is unknown")
            continue
        order = _order_if_poor([inputs[:, column] for inputs in stretches])
        if order is not None and order <= 2 * max(states, _FEWEST_STATES):
            doubts.append(
                f"the input {quote(name)} excites the plant too little: it holds no more than {(order + 1) // 2} "
                "sine(s). The network may fit this record well and be wrong for other inputs. Record steps or noise"
            )

    if varies.sum() > 1:
        tied = _tied_inputs(pooled[:, varies], np.array(names)[varies])
        if tied is not None:
            doubts.append(
                f"the inputs {' and '.join(quote(name) for name in tied)} move together, so they excite the plant "
                "too little to tell their effects apart. Record them moving separately"
            )
    return doubts


def _unexplained(target: np.ndarray, terms: np.ndarray) -> float:
    """Return the variance of `target` (N,) that least squares on the terms (N, K) and a constant leaves."""
    design = np.column_stack([terms, np.ones(len(terms))])
    weights = np.linalg.lstsq(design, target, rcond=None)[0]
    return float(np.var(target - design @ weights) + _ROUNDING * np.var(target))


def feedback_doubts(stretches: list[np.ndarray], size: int, names: Sequence[str]) -> list[str]:
    """Return a sentence for each input that the outputs alone seem to set.

    Each stretch holds `size` outputs and then the inputs. A PID controller with a fixed set point makes an input's
    change from row to row a linear function of the latest outputs. A smooth input is nearly such a function without
    any feedback, but then its own past predicts it about as well. A plant with a strong direct term cannot be told
    from such a loop.
    """
    usable = [rows for rows in stretches if len(rows) > _CONTROLLER_ROWS]
    if not usable:
        return []
    by_stretch = [np.lib.stride_tricks.sliding_window_view(rows, _CONTROLLER_ROWS + 1, axis=0) for rows in usable]
    windows = np.concatenate(by_stretch)  # (N, columns, rows), with the latest row last
    latest_outputs = windows[:, :size, 1:].reshape(len(windows), -1)
    if len(windows) < _ROWS_PER_TERM * latest_outputs.shape[1]:
        return []

    doubts = []
    for column, name in enumerate(names, size):
        change = windows[:, column, -1] - windows[:, column, -2]
        if np.ptp(change) == 0:
            continue
        own_past = windows[:, column, :-1]
        if _unexplained(change, latest_outputs) < _DETERMINED * _unexplained(change, own_past):
            doubts.append(
                f"the outputs all but determine the input {quote(name)}. That is harmless if it acts on them at once. "
                "But if a controller set it, the network may have learnt that controller's inverse and not the plant. "
                "Then record changes of the set point too"
            )
    return doubts

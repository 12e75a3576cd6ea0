"""The state of a least-squares linear model after a warm-up, as its Kalman filter gives it.

Such a model also describes the plant's disturbances. So its state is not fitted to a free run, but follows from the
rows by the same equations that predicted them in the fit.
"""

import numpy as np

from rnnsynth.network.origin import LinearModel
from rnnsynth.numerics.linear.models import START_SPREAD, ContinuousModel, with_ones

_SAME_STEP = 0.05  # the share by which the rows' step may differ from that for which the filter was made


def observed_state(linear: LinearModel, rows: np.ndarray, hold: bool) -> np.ndarray | None:
    """Return the state (n,) at the last of the rows, from the measured states before it and all inputs.

    Rows hold time, the measured states and the inputs. An empty cell is filled in from its neighbours. The result is
    None if the model has no filter, or if the rows have another step.
    """
    observer = linear.observer
    if observer is None or len(rows) < 2:
        return None
    times = rows[:, 0]
    steps = np.diff(times[-observer.rows_within(linear.window) - 1 :])
    if max(abs(np.median(steps) / observer.step - 1), abs(steps[-1] / observer.step - 1)) > _SAME_STEP:
        return None

    p = len(observer.scale)
    step = steps.sum() / np.round(steps / observer.step).clip(1).sum()
    count = min(observer.rows_within(linear.window), round((times[-1] - times[0]) / step))
    grid = times[-1] - step * np.arange(count, -1, -1)
    table = np.empty((len(grid), rows.shape[1] - 1))
    for column, values in enumerate(rows[:, 1:].T):
        is_known = np.isfinite(values)
        is_known[-1] &= column >= p
        if not is_known.any():
            return None
        table[:, column] = np.interp(grid, times[is_known], values[is_known])

    # The filter works on differences from the first row, with each measured state in units of its scale.
    n = len(linear.c)
    first_state = np.append(table[0, :p], np.zeros(n - p))
    scale = np.append(observer.scale, np.ones(n - p))
    outputs = (table[:, :p] - table[0, :p]) / observer.scale
    inputs = table[:, p:] - table[0, p:]
    D = linear.D.reshape(n, -1)
    first_rates = linear.F @ first_state + D @ table[0, p:] + linear.c
    F = linear.F * scale / scale[:, None]
    G = np.column_stack([D, first_rates]) / scale[:, None]
    model = ContinuousModel(F, G, np.eye(p, n), np.zeros(p), observer.gain, observer.noise, hold)

    sampled, from_ramp = model.sampled(step)
    state = sampled.states_after(outputs[None, :-1], inputs[None, :-1], START_SPREAD)[0]
    return first_state + scale * (state + from_ramp @ with_ones(inputs[-1]))

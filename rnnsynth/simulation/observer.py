"""The state of a least-squares linear model after a warm-up, as its Kalman filter gives it.

Such a model also describes the plant's disturbances. So its state is not fitted to a free run, but follows from the
rows by the same equations that predicted them in the fit.

Rows hold time, the p measured states and the k inputs. An empty cell is NaN.
"""

import numpy as np

from rnnsynth.network.origin import LinearModel, Observer
from rnnsynth.numerics.linear.models import START_SPREAD, ContinuousModel, with_ones

_SAME_STEP = 0.05  # the share by which the rows' step may differ from that for which the filter was made


def observed_state(linear: LinearModel, rows: np.ndarray, hold: bool) -> np.ndarray | None:
    """Return the state (n,) at the last of the rows, from the measured states before it and all inputs.

    An empty cell is filled in from its neighbours. The result is None if the model has no filter, if the rows have
    another step, or if a column is empty.
    """
    observer = linear.observer
    if observer is None or len(rows) < 2:
        return None
    times = rows[:, 0]
    window_steps = observer.rows_within(linear.window)
    step = _common_step(np.diff(times[-window_steps - 1 :]), observer.step)
    if step is None:
        return None

    step_count = min(window_steps, round((times[-1] - times[0]) / step))
    grid = times[-1] - step * np.arange(step_count, -1, -1)
    table = _resampled(rows, grid, len(observer.scale))
    if table is None:
        return None
    return _filtered_state(linear, observer, table, step, hold)


def _common_step(steps: np.ndarray, fitted_step: float) -> float | None:
    """Return the rows' mean step, in which a gap counts as several; or None if it is not the filter's step."""
    typical_mismatch = abs(np.median(steps) / fitted_step - 1)
    last_mismatch = abs(steps[-1] / fitted_step - 1)
    if max(typical_mismatch, last_mismatch) > _SAME_STEP:
        return None
    whole_steps = np.round(steps / fitted_step).clip(1)
    return steps.sum() / whole_steps.sum()


def _resampled(rows: np.ndarray, grid: np.ndarray, p: int) -> np.ndarray | None:
    """Return the measured states and inputs (len(grid), p + k) at the grid's times, or None if a column is empty."""
    table = np.empty((len(grid), rows.shape[1] - 1))
    for column, values in enumerate(rows[:, 1:].T):
        is_known = np.isfinite(values)
        if column < p:
            is_known[-1] = False  # the last row's states are to be predicted, so they must not be read
        if not is_known.any():
            return None
        table[:, column] = np.interp(grid, rows[is_known, 0], values[is_known])
    return table


def _filtered_state(linear: LinearModel, observer: Observer, table: np.ndarray, step: float, hold: bool) -> np.ndarray:
    """Return the state (n,) at the last row of the table.

    The filter works on differences from the first row (ω₀, u₀), with each measured state in units of its scale. For
    x = S⁻¹ (ω - ω₀) and S = diag(scale), the model reads

        x' = S⁻¹ F S x + S⁻¹ D (u - u₀) + S⁻¹ (F ω₀ + D u₀ + c)
    """
    n = len(linear.c)
    p = len(observer.scale)
    first_state = np.append(table[0, :p], np.zeros(n - p))
    first_inputs = table[0, p:]
    scale = np.append(observer.scale, np.ones(n - p))
    outputs = (table[:, :p] - table[0, :p]) / observer.scale
    inputs = table[:, p:] - first_inputs

    D = linear.D.reshape(n, -1)
    first_rates = linear.F @ first_state + D @ first_inputs + linear.c
    model = ContinuousModel(
        F=linear.F * scale / scale[:, None],
        G=np.column_stack([D, first_rates]) / scale[:, None],
        C=np.eye(p, n),
        offset=np.zeros(p),
        K=observer.gain,
        noise=observer.noise,
        hold=hold,
    )

    sampled, from_ramp = model.sampled(step)
    state = sampled.states_after(outputs[None, :-1], inputs[None, :-1], START_SPREAD)[0]
    return first_state + scale * (state + from_ramp @ with_ones(inputs[-1]))

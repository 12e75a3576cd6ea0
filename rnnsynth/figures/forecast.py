"""A network fitted to a recording: its predictions of held-out rows, and its long run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rnnsynth.analysis.forecast import VALID_ERROR, Forecast, Predicted, rms
from rnnsynth.analysis.long_run import LongRun, spectrum
from rnnsynth.figures.style import (
    ACCENT,
    MUTED,
    NETWORK,
    NETWORK_LINE,
    TRUE,
    TRUE_LINE,
    WIDTH,
    legend,
    literal,
    number,
    panels,
    start_figure,
)

_LINEAR_LINE: dict[str, Any] = {"color": ACCENT, "linewidth": 0.6}
_MOST_STATES = 3  # that fit on a page
_MOST_ROWS = 1500  # that can be told apart along an axis


def _draw_prediction(axes: Any, run: Predicted, column: int, name: str, time_origin: float = 0.0) -> None:
    """Draw one state as it was recorded and as it is predicted, from the last row of the warm-up."""
    held_out = run.held
    shown = slice(held_out.warmup - 1, held_out.warmup + _MOST_ROWS)
    times = held_out.rows[shown, 0] - time_origin
    recorded = held_out.rows[shown, 1 + column]

    axes.plot(times, recorded, **TRUE_LINE, label="held-out recording")
    if "linear" in run.paths:
        axes.plot(times, run.paths["linear"][shown, column], **_LINEAR_LINE, label="linear model")
    axes.plot(times, run.paths["network"][shown, column], **NETWORK_LINE, label="RNN")
    axes.set_ylabel(literal(name))


def _draw_error_growth(axes: Any, result: Forecast) -> None:
    """Draw the forecasts' errors against their lead time, and mark the median time for which they are valid."""
    shown = slice(1, _MOST_ROWS + 1)
    lead_times = result.lead_times[shown]
    errors = result.errors[:, shown]
    low, high = np.quantile(errors, [0.1, 0.9], axis=0)
    axes.fill_between(lead_times, low, high, color=NETWORK, alpha=0.2, linewidth=0)
    axes.plot(lead_times, np.median(errors, axis=0), color=NETWORK, label=f"median and 10-90% of {len(errors)} starts")

    axes.axhline(VALID_ERROR, color=MUTED, linestyle=":")
    valid_time = np.median(result.valid_times)
    relation = "≥" if valid_time >= result.lead_times[-1] else "="
    label = f"valid time {relation} {number(valid_time)}"
    axes.plot(min(valid_time, lead_times[-1]), VALID_ERROR, "v", color=ACCENT, label=label)
    axes.set(xlabel="lead time", ylabel="error / spread", yscale="log")


def draw_forecast(figure: Figure, title: str, names: Sequence[str], result: Forecast) -> None:
    """Draw the first forecast of the measured states with these `names`, and below it the errors of all forecasts."""
    count = min(len(names), _MOST_STATES)
    *state_axes, error_axes = panels(figure, title, count + 1, 1, (WIDTH, 2.8 + 1.1 * count), sharex=True)

    first = result.forecasts[0]
    end_of_warmup = first.held.rows[first.held.warmup - 1, 0]
    for column, axes in enumerate(state_axes):
        _draw_prediction(axes, first, column, names[column], end_of_warmup)
    _draw_error_growth(error_axes, result)
    legend(figure, 3)


def _rms_title(run: Predicted, column: int) -> str:
    errors = []
    for predictor in run.paths:
        error = rms([run], predictor)[column]
        errors.append(f"{predictor.replace('_', ' ')} {number(error)}")
    return f"RMS error: {', '.join(errors)}"


def _draw_residual(axes: Any, run: Predicted, column: int) -> None:
    """Draw one state's prediction minus its recording, after the warm-up."""
    times = run.held.rows[run.held.warmup :, 0]
    for predictor, line in (("linear", _LINEAR_LINE), ("network", NETWORK_LINE)):
        predicted, recorded = run.after_warmup(predictor)
        residual = predicted[:_MOST_ROWS, column] - recorded[:_MOST_ROWS, column]
        axes.plot(times[:_MOST_ROWS], residual, **line)
    axes.axhline(0, color=MUTED, linewidth=0.5)
    axes.set_ylabel("residual")


def _draw_test_run(figure: Figure, title: str, names: Sequence[str], run: Predicted) -> None:
    count = min(len(names), _MOST_STATES)
    size = (WIDTH, 1.2 + 2.6 * count)
    grid = panels(figure, title, 2 * count, 1, size, sharex=True, height_ratios=[2, 1] * count)
    for column, (state_axes, residual_axes) in enumerate(grid.reshape(count, 2)):
        _draw_prediction(state_axes, run, column, names[column])
        state_axes.set_title(_rms_title(run, column))
        _draw_residual(residual_axes, run, column)
    grid[-1].set_xlabel("time")


def _draw_long_run(figure: Figure, title: str, names: Sequence[str], long_run: LongRun) -> None:
    """Draw the first state of the run and of the data: its last rows, and its cumulative spectrum and distribution."""
    verdict = long_run.complaint or "a long free run looks like the data"
    start_figure(figure, f"{title}\n{verdict}", (WIDTH, 4.8))
    axes = figure.subplot_mosaic([["series", "series"], ["spectrum", "distribution"]])

    for states, color, label in ((long_run.data, TRUE, "recording"), (long_run.run, NETWORK, "RNN")):
        line: dict[str, Any] = {"color": color, "linewidth": 0.8, "label": label}
        values = np.nan_to_num(states[:, 0])
        times = long_run.step * np.arange(len(values))
        axes["series"].plot(times[-_MOST_ROWS:], values[-_MOST_ROWS:], **line)

        cycles_per_row, power = spectrum(values)
        axes["spectrum"].plot(cycles_per_row / long_run.step, np.cumsum(power), **line)
        axes["distribution"].plot(np.sort(values), np.linspace(0, 1, len(values)), **line)

    name = literal(names[0])
    axes["series"].set(xlabel="time, at the end of the run", ylabel=name)
    axes["spectrum"].set(xlabel="frequency", ylabel="share of the power below", xscale="log")
    axes["distribution"].set(xlabel=name, ylabel="share of the time below")


def draw_free_run(figure: Figure, title: str, names: Sequence[str], result: Forecast) -> None:
    """Draw the longest test stretch with its residual, or for a long undriven record the statistics of a long run."""
    if result.long_run:
        _draw_long_run(figure, title, names, result.long_run)
    else:
        _draw_test_run(figure, title, names, result.longest_test)
    legend(figure)

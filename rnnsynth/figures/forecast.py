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
)

_LINEAR_LINE: dict[str, Any] = {"color": ACCENT, "linewidth": 0.6}
_MOST_STATES, _MOST_ROWS = 3, 1500  # that can be told apart


def _draw_run(axes: Any, run: Predicted, column: int, name: str, origin: float = 0.0) -> None:
    shown = slice(run.held.warmup - 1, run.held.warmup + _MOST_ROWS)
    times = run.held.rows[shown, 0] - origin
    axes.plot(times, run.held.rows[shown, 1 + column], **TRUE_LINE, label="held-out recording")
    if "linear" in run.paths:
        axes.plot(times, run.paths["linear"][shown, column], **_LINEAR_LINE, label="linear model")
    axes.plot(times, run.paths["network"][shown, column], **NETWORK_LINE, label="RNN")
    axes.set_ylabel(literal(name))


def draw_forecast(figure: Figure, title: str, names: Sequence[str], result: Forecast) -> None:
    """`names` are the measured states."""
    count, first = min(len(names), _MOST_STATES), result.forecasts[0]
    *rows, growth = panels(figure, title, count + 1, 1, (WIDTH, 2.8 + 1.1 * count), sharex=True)
    for column, (axes, name) in enumerate(zip(rows, names)):
        _draw_run(axes, first, column, name, first.held.rows[first.held.warmup - 1, 0])
    leads, errors = result.lead_times[1 : _MOST_ROWS + 1], result.errors[:, 1 : _MOST_ROWS + 1]
    growth.fill_between(leads, *np.quantile(errors, [0.1, 0.9], axis=0), color=NETWORK, alpha=0.2, linewidth=0)
    growth.plot(leads, np.median(errors, axis=0), color=NETWORK, label=f"median and 10-90% of {len(errors)} starts")
    growth.axhline(VALID_ERROR, color=MUTED, linestyle=":")
    valid = np.median(result.valid_times)
    relation = "≥" if valid >= result.lead_times[-1] else "="
    growth.plot(min(valid, leads[-1]), VALID_ERROR, "v", color=ACCENT, label=f"valid time {relation} {number(valid)}")
    growth.set(xlabel="lead time", ylabel="error / spread", yscale="log")
    legend(figure, 3)


def _draw_test(figure: Figure, title: str, names: Sequence[str], run: Predicted) -> None:
    count = min(len(names), _MOST_STATES)
    grid = panels(figure, title, 2 * count, 1, (WIDTH, 1.2 + 2.6 * count), sharex=True, height_ratios=[2, 1] * count)
    times = run.held.rows[run.held.warmup :, 0][:_MOST_ROWS]
    for column, (name, above, below) in enumerate(zip(names, grid[::2], grid[1::2])):
        _draw_run(above, run, column, name)
        errors = {each: rms([run], each)[column] for each in run.paths}
        above.set_title(
            "RMS error: " + ", ".join(f"{each.replace('_', ' ')} {number(e)}" for each, e in errors.items())
        )
        for each, look in (("linear", _LINEAR_LINE), ("network", NETWORK_LINE)):
            below.plot(times, np.subtract(*run.after_warmup(each))[:_MOST_ROWS, column], **look)
        below.axhline(0, color=MUTED, linewidth=0.5)
        below.set_ylabel("residual")
    grid[-1].set_xlabel("time")


def _draw_long(figure: Figure, title: str, names: Sequence[str], found: LongRun) -> None:
    figure.set_size_inches(WIDTH, 4.8)
    figure.suptitle(literal(f"{title}\n{found.complaint or 'a long free run looks like the data'}"))
    axes, name = figure.subplot_mosaic("aa;bc"), literal(names[0])
    for states, color, label in ((found.data, TRUE, "recording"), (found.run, NETWORK, "RNN")):
        values = np.nan_to_num(states[:, 0])
        look: dict[str, Any] = {"color": color, "linewidth": 0.8, "label": label}
        axes["a"].plot(found.step * np.arange(len(values))[-_MOST_ROWS:], values[-_MOST_ROWS:], **look)
        frequencies, power = spectrum(values)
        axes["b"].plot(frequencies / found.step, np.cumsum(power), **look)
        axes["c"].plot(np.sort(values), np.linspace(0, 1, len(values)), **look)
    axes["a"].set(xlabel="time, at the end of the run", ylabel=name)
    axes["b"].set(xlabel="frequency", ylabel="share of the power below", xscale="log")
    axes["c"].set(xlabel=name, ylabel="share of the time below")


def draw_free_run(figure: Figure, title: str, names: Sequence[str], result: Forecast) -> None:
    """The longest test stretch with its residual; or for a long undriven record, the statistics of a long run."""
    if result.long_run:
        _draw_long(figure, title, names, result.long_run)
    else:
        _draw_test(figure, title, names, result.longest_test)
    legend(figure)

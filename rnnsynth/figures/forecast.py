"""A network fitted to a recording: its forecasts of the held-out stretch, and a long free run."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from rnnsynth.analysis.forecast import VALID_ERROR, Forecast
from rnnsynth.figures.orbits import state_space
from rnnsynth.figures.style import ACCENT, MUTED, NETWORK, NETWORK_LINE, TRUE, TRUE_LINE, WIDTH, legend, literal, panels


def draw_forecast(figure: Figure, title: str, names: Sequence[str], result: Forecast) -> None:
    """`names` are the measured states."""
    *rows, growth = panels(
        figure, title, min(len(names), 3) + 1, 1, (WIDTH, 2.8 + 1.1 * min(len(names), 3)), sharex=True
    )
    leads = result.times - result.times[0]
    for axes, name, recorded, predicted in zip(rows, names, result.recorded.T, result.predicted.T):
        axes.plot(leads, recorded, **TRUE_LINE, label="held-out recording")
        axes.plot(leads, predicted, **NETWORK_LINE, label="RNN forecast")
        axes.set_ylabel(literal(name))
    leads, errors = result.lead_times[1:], result.errors[:, 1:]
    growth.fill_between(leads, *np.quantile(errors, [0.1, 0.9], axis=0), color=NETWORK, alpha=0.2, linewidth=0)
    growth.plot(leads, np.median(errors, axis=0), color=NETWORK, label=f"median and 10-90% of {len(errors)} starts")
    growth.axhline(VALID_ERROR, color=MUTED, linestyle=":")
    valid = np.median(result.valid_times)
    relation = "≥" if valid >= leads[-1] else "="
    growth.plot(valid, VALID_ERROR, "v", color=ACCENT, label=f"valid time {relation} {valid:.3g}")
    growth.set(xlabel="lead time", ylabel="error / spread", yscale="log")
    legend(figure, 2)


def draw_free_run(figure: Figure, title: str, names: Sequence[str], result: Forecast) -> None:
    figure.set_size_inches(WIDTH, 3.7)
    figure.suptitle(literal(title))
    verdict = "stays near the data" if result.stays_near else "leaves the data"
    views = (
        (121, result.recorded, result.times, TRUE, "held-out recording"),
        (
            122,
            result.free_run,
            np.linspace(0, result.free_duration, len(result.free_run)),
            NETWORK,
            f"free run: {verdict}",
        ),
    )
    for place, states, times, color, heading in views:
        axes = state_space(figure, place, names if len(names) > 1 else ["t", *names])
        axes.plot(*(states.T[:3] if len(names) > 1 else (times, states[:, 0])), color=color, linewidth=0.5)
        axes.set_title(heading)

"""A recorded plant's residual checks and frequency response."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rnnsynth.analysis.residuals import Residuals
from rnnsynth.figures.style import MUTED, NETWORK, NETWORK_LINE, TRUE_LINE, WIDTH, draw_message, legend, literal, panels

_MOST_STATES, _MOST_INPUTS = 3, 5  # that fit on a page


def _draw_correlation(axes: Any, lags: np.ndarray, values: np.ndarray, limit: float) -> None:
    axes.axhspan(-limit, limit, color=MUTED, alpha=0.25, linewidth=0, label="99% of those of a perfect model")
    axes.plot(lags, values, ".-", color=NETWORK, linewidth=0.6, markersize=2.5, label="correlation of the residual")


def draw_residuals(
    figure: Figure, title: str, states: Sequence[str], inputs: Sequence[str], found: Residuals | None
) -> None:
    """A row for each state: its residual's autocorrelation, and its correlation with each input."""
    if found is None:
        draw_message(figure, title, "There is no free run that keeps in phase with the test rows.")
        return
    states, inputs = states[:_MOST_STATES], inputs[:_MOST_INPUTS]
    shape, later = (len(states), 1 + len(inputs)), found.lags > 0
    grid = panels(figure, title, *shape, (WIDTH, 1.2 + 1.5 * len(states)), sharex="col", sharey=True).reshape(shape)
    for row, (line, state) in enumerate(zip(grid, states)):
        _draw_correlation(line[0], found.lags[later], found.autocorrelation[later, row], found.white_limit)
        line[0].set_ylabel(literal(state))
        for column, axes in enumerate(line[1:]):
            _draw_correlation(axes, found.lags, found.with_inputs[:, row, column], found.input_limits[row, column])
    for top, bottom, name in zip(grid[0], grid[-1], ["itself", *inputs]):
        top.set_title(literal(f"with {name}"))
        bottom.set_xlabel("lag, in rows")
    legend(figure)


def draw_response(
    figure: Figure, title: str, states: Sequence[str], inputs: Sequence[str], found: Residuals | None
) -> None:
    """Bode's diagram from each input to each state. Both are estimated alike, from the test inputs."""
    if found is None or not found.responses:
        draw_message(figure, title, "A frequency response needs inputs, and a free run along the test rows.")
        return
    states, inputs = states[:_MOST_STATES], inputs[:_MOST_INPUTS]
    shape = 2 * len(states), len(inputs)
    grid = panels(figure, title, *shape, (WIDTH, 1.2 + 2.6 * len(states)), sharex=True).reshape(shape)
    for row, column in np.ndindex(len(states), len(inputs)):
        gain, phase = grid[2 * row : 2 * row + 2, column]
        for name, look, label in (("recording", TRUE_LINE, "test rows"), ("network", NETWORK_LINE, "RNN")):
            response = found.responses[name][:, row, column]
            gain.loglog(found.frequencies, np.abs(response), **look, label=label)
            phase.semilogx(found.frequencies, np.angle(response, deg=True), **look)
        gain.set_title(literal(f"{inputs[column]} → {states[row]}"))
        gain.tick_params(which="minor", labelleft=False)
        phase.set(yticks=[-180, 0, 180], ylim=(-190, 190))
        phase.tick_params(which="minor", labelbottom=False)
    for axes, label in zip(grid[:, 0], ["gain", "phase, degrees"] * len(states)):
        axes.set_ylabel(label)
    grid[-1, len(inputs) // 2].set_xlabel("frequency, in cycles per unit of time")
    legend(figure)

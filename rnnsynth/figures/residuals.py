"""A recorded plant's residual checks and frequency response."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rnnsynth.analysis.residuals import Residuals
from rnnsynth.figures.style import MUTED, NETWORK, NETWORK_LINE, TRUE_LINE, WIDTH, draw_message, legend, literal, panels

# As many as fit on a page.
_MOST_STATES = 3
_MOST_INPUTS = 5


def _draw_correlation(axes: Any, lags: np.ndarray, correlations: np.ndarray, limit: float) -> None:
    axes.axhspan(-limit, limit, color=MUTED, alpha=0.25, linewidth=0, label="99% of those of a perfect model")
    axes.plot(
        lags, correlations, ".-", color=NETWORK, linewidth=0.6, markersize=2.5, label="correlation of the residual"
    )


def _draw_correlations(row_of_axes: Any, residuals: Residuals, state: int) -> None:
    """Draw the autocorrelation of one state's residual, and then its correlation with each input."""
    first_axes, *input_axes = row_of_axes
    is_positive = residuals.lags > 0  # an autocorrelation is symmetric, and 1 at the lag 0
    autocorrelation = residuals.autocorrelation[is_positive, state]
    _draw_correlation(first_axes, residuals.lags[is_positive], autocorrelation, residuals.white_limit)

    for column, axes in enumerate(input_axes):
        correlations = residuals.with_inputs[:, state, column]
        _draw_correlation(axes, residuals.lags, correlations, residuals.input_limits[state, column])


def draw_residuals(
    figure: Figure, title: str, states: Sequence[str], inputs: Sequence[str], residuals: Residuals | None
) -> None:
    """Draw a row for each state: its residual's autocorrelation, and its correlation with each input."""
    if residuals is None:
        draw_message(figure, title, "There is no free run that keeps in phase with the test rows.")
        return

    states = states[:_MOST_STATES]
    partners = ["itself", *inputs[:_MOST_INPUTS]]
    size = (WIDTH, 1.2 + 1.5 * len(states))
    grid = panels(figure, title, len(states), len(partners), size, sharex="col", sharey=True)
    grid = grid.reshape(len(states), len(partners))

    for row, state in enumerate(states):
        _draw_correlations(grid[row], residuals, row)
        grid[row, 0].set_ylabel(literal(state))
    for column, partner in enumerate(partners):
        grid[0, column].set_title(literal(f"with {partner}"))
        grid[-1, column].set_xlabel("lag, in rows")
    legend(figure)


def _draw_bode(gain_axes: Any, phase_axes: Any, residuals: Residuals, state: int, input_column: int) -> None:
    """Draw the gain and the phase from one input to one state, of the recording and of the network."""
    for source, line, label in (("recording", TRUE_LINE, "test rows"), ("network", NETWORK_LINE, "RNN")):
        response = residuals.responses[source][:, state, input_column]
        gain_axes.loglog(residuals.frequencies, np.abs(response), **line, label=label)
        phase_axes.semilogx(residuals.frequencies, np.angle(response, deg=True), **line)

    gain_axes.tick_params(which="minor", labelleft=False)
    phase_axes.set(yticks=[-180, 0, 180], ylim=(-190, 190))
    phase_axes.tick_params(which="minor", labelbottom=False)


def draw_response(
    figure: Figure, title: str, states: Sequence[str], inputs: Sequence[str], residuals: Residuals | None
) -> None:
    """Draw Bode's diagram from each input to each state.

    The responses of the recording and of the network are estimated alike, from the test inputs.
    """
    if residuals is None or not residuals.responses:
        draw_message(figure, title, "A frequency response needs inputs, and a free run along the test rows.")
        return

    states = states[:_MOST_STATES]
    inputs = inputs[:_MOST_INPUTS]
    size = (WIDTH, 1.2 + 2.6 * len(states))
    grid = panels(figure, title, 2 * len(states), len(inputs), size, sharex=True).reshape(-1, len(inputs))
    gains = grid[0::2]
    phases = grid[1::2]

    for row, state in enumerate(states):
        for column, input_name in enumerate(inputs):
            _draw_bode(gains[row, column], phases[row, column], residuals, row, column)
            gains[row, column].set_title(literal(f"{input_name} → {state}"))
        gains[row, 0].set_ylabel("gain")
        phases[row, 0].set_ylabel("phase, degrees")
    grid[-1, len(inputs) // 2].set_xlabel("frequency, in cycles per unit of time")
    legend(figure)

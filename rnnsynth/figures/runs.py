"""The results of `simulate` and `predict` in other views than each state over time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from rnnsynth.figures.inside import draw_unit_curves
from rnnsynth.figures.orbits import name_axes
from rnnsynth.figures.style import NETWORK, NETWORK_LINE, SERIES, TRUE_LINE, WIDTH, legend, literal, panels
from rnnsynth.simulation.prediction import Prediction
from rnnsynth.simulation.results import Orbits
from rnnsynth.solvers.flow import Spikes

_MOST_RUNS = 100
_MOST_STATES = 6
_MOST_TRIALS = 8  # of a prediction


def _by_trial(orbits: Orbits, values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, len(orbits.t), values.shape[-1])[:_MOST_RUNS]


def draw_states_together(figure: Figure, orbits: Orbits) -> None:
    """Draw the first few states over time in one panel, each in its own colour."""
    (axes,) = panels(figure, "", 1, 1, (WIDTH, 3))
    states = _by_trial(orbits, orbits.states)
    look = {"linewidth": 1.2} if len(states) == 1 else {"linewidth": 0.6, "alpha": 0.6}
    for column, (name, color) in enumerate(zip(orbits.names[:_MOST_STATES], SERIES)):
        axes.plot(orbits.t, states[:, :, column].T, color=color, label=literal(name), **look)
    axes.set_xlabel("t")
    axes.margins(x=0)
    legend(figure)


def draw_paths(figure: Figure, orbits: Orbits, names: Sequence[str]) -> None:
    """Draw the orbits in the plane of two states, with a dot at each start."""
    (axes,) = panels(figure, "", 1, 1, (4.8, 4.6))
    x, y = (_by_trial(orbits, orbits[name][..., None])[:, :, 0] for name in names)
    axes.plot(x.T, y.T, color=NETWORK, linewidth=1.0 if len(x) < 5 else 0.6, alpha=0.8, zorder=3)
    axes.plot(x[:, 0], y[:, 0], "o", color=NETWORK, markersize=3, zorder=3)
    name_axes(axes, names)


def draw_rates(figure: Figure, orbits: Orbits) -> None:
    """Draw the hidden units' rates in the first trial."""
    rates = orbits[0].rates
    assert orbits.unit_outputs
    (axes,) = panels(figure, "The hidden units in one trial", 1, 1, (WIDTH, 3.2))
    draw_unit_curves(axes, orbits.t, rates, orbits.unit_outputs.populations, spikes=bool(orbits.unit_outputs.neuron))
    axes.set_xlabel("t")
    legend(figure)


def draw_spikes(figure: Figure, orbits: Orbits) -> None:
    """Draw the spikes of the first trial, with a row for each neuron."""
    spikes = orbits[0].spikes
    assert isinstance(spikes, Spikes)
    (axes,) = panels(figure, "The spikes of one trial", 1, 1, (WIDTH, 3.6))
    axes.plot(spikes.times, spikes.neurons, "|", color="black", markersize=1.5, markeredgewidth=0.4, rasterized=True)
    axes.set(xlabel="t", ylabel="neuron", xlim=(orbits.t[0], orbits.t[-1]))


def draw_prediction(figure: Figure, prediction: Prediction) -> None:
    """Draw each of the first few states as it was predicted, over what was measured."""
    names = prediction.names[:_MOST_STATES]
    grid = panels(figure, "Prediction", len(names), 1, (WIDTH, 1.2 + 1.4 * len(names)), sharex=True)
    labels = list(dict.fromkeys(prediction.trial.tolist()))[:_MOST_TRIALS]
    for column, axes in enumerate(grid):
        for label in labels:
            rows = np.flatnonzero(prediction.trial == label)
            rows = rows[np.argsort(prediction.t[rows], kind="stable")]
            if prediction.measured is not None:
                axes.plot(prediction.t[rows], prediction.measured[rows, column], **TRUE_LINE, label="measured")
            axes.plot(prediction.t[rows], prediction.states[rows, column], **NETWORK_LINE, label="RNN", zorder=3)
        axes.set_ylabel(literal(names[column]))
        axes.margins(x=0)
    grid[-1].set_xlabel("t")
    legend(figure)

"""A spiking network's raster, and the distributions of its rates and intervals."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rnnsynth.analysis.comparison import Comparison, Firing
from rnnsynth.figures.style import MUTED, NETWORK, NETWORK_LINE, TRUE_LINE, WIDTH, draw_message, legend, literal, panels
from rnnsynth.network.weights import Weights

# The most that are shown, so that single spikes stay visible.
_MOST_TURNS = 3
_MOST_NEURONS = 100
_MOST_OUTPUTS = 3

_NO_ORBIT = "There are no spikes to show, as the system's orbits failed."


def _neurons_by_direction(network: Weights, orbits: Comparison, output_count: int) -> np.ndarray:
    """Return the neurons' indices (m,), sorted by the direction of their encoders, the rows of B.

    The direction is an angle in the plane of the first and the last of the outputs shown, each in units of its spread.
    With a single output, the bias θ takes the place of the second.
    """
    spreads = orbits.true[..., :output_count].std(axis=(0, 1))
    encoders = network.B[:, :output_count] * spreads
    second = encoders[:, -1] if output_count > 1 else network.theta
    return np.argsort(np.arctan2(encoders[:, 0], second))


def _draw_spikes(axes: Any, firing: Firing, neurons: np.ndarray, end: float) -> None:
    """Draw the spikes up to t = `end`, with a row for every so many of the neurons in that order."""
    stride = math.ceil(len(neurons) / _MOST_NEURONS)
    shown = neurons[::stride]
    row_of_neuron = np.full(len(neurons), -1)  # -1 for one that is not shown
    row_of_neuron[shown] = np.arange(len(shown))

    rows = row_of_neuron[firing.spike_neurons]
    is_shown = (firing.spike_times <= end) & (rows >= 0)
    ticks = {"marker": "|", "s": 2, "linewidths": 0.3, "color": "black", "rasterized": True}
    axes.scatter(firing.spike_times[is_shown], rows[is_shown], **ticks)
    axes.set(xlim=(0, end), ylim=(-1, len(shown)), xlabel="t", ylabel=f"{len(shown)} of {len(neurons)} neurons")


def draw_raster(figure: Figure, title: str, network: Weights, orbits: Comparison) -> None:
    """Draw the first few turns of the first orbit: the outputs, and below them the spikes."""
    firing = orbits.firing
    if not firing:
        draw_message(figure, title, _NO_ORBIT)
        return

    names = network.coordinates.names[:_MOST_OUTPUTS]
    heights = [1] * len(names) + [3]
    size = (WIDTH, 1 + 0.8 * sum(heights))
    *output_axes, raster_axes = panels(figure, title, len(heights), 1, size, sharex=True, height_ratios=heights)

    end = min(_MOST_TURNS * firing.facts.spiking_horizon, orbits.times[-1])
    is_shown = orbits.times <= end
    times = orbits.times[is_shown]
    for column, axes in enumerate(output_axes):
        axes.plot(times, orbits.true[0, is_shown, column], **TRUE_LINE, label="true orbit")
        axes.plot(times, orbits.network[0, is_shown, column], **NETWORK_LINE, label="spiking network")
        axes.set_ylabel(literal(names[column]))

    neurons = _neurons_by_direction(network, orbits, len(names))
    _draw_spikes(raster_axes, firing, neurons, end)
    legend(figure)


def _interspike_intervals(firing: Firing) -> np.ndarray:
    """Return the times between each neuron's successive spikes, in milliseconds."""
    order = np.lexsort([firing.spike_times, firing.spike_neurons])  # by neuron, and then by time
    is_same_neuron = np.diff(firing.spike_neurons[order]) == 0
    intervals = np.diff(firing.spike_times[order])[is_same_neuron]
    return 1e3 * firing.facts.time_unit * intervals


def draw_firing(figure: Figure, title: str, network: Weights, orbits: Comparison) -> None:
    """Draw histograms of the neurons' mean rates, and of the intervals between their spikes."""
    firing = orbits.firing
    if not firing:
        draw_message(figure, title, _NO_ORBIT)
        return
    rate_axes, interval_axes = panels(figure, title, 1, 2, (WIDTH, 2.8))

    mean_rate = firing.facts.mean_rate
    rate_axes.hist(firing.rates, bins=25, color=NETWORK)
    rate_axes.axvline(mean_rate, color=MUTED, linestyle=":", label=f"mean, {mean_rate:.3g} Hz")
    rate_axes.set(xlabel="a neuron's mean rate on the attractor (Hz)", ylabel="neurons")

    intervals = _interspike_intervals(firing)
    if len(intervals):
        bins = np.geomspace(0.9 * intervals.min(), 1.1 * intervals.max(), 50)
        interval_axes.hist(intervals, bins=bins, color=NETWORK, log=True)
    interval_axes.set(
        xscale="log", xlabel="interval between a neuron's spikes (ms)", ylabel="intervals in the first orbit"
    )
    legend(figure)

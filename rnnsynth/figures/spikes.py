"""A spiking network's raster, and the distributions of its rates and intervals."""

import numpy as np
from matplotlib.figure import Figure

from rnnsynth.analysis.comparison import Comparison
from rnnsynth.figures.style import MUTED, NETWORK, NETWORK_LINE, TRUE_LINE, WIDTH, draw_message, legend, literal, panels
from rnnsynth.network.weights import Weights

_TURNS, _NEURONS, _OUTPUTS = 3, 100, 3  # the most that are shown, so that single spikes stay visible
_NO_ORBIT = "There are no spikes to show, as the system's orbits failed."


def draw_raster(figure: Figure, title: str, network: Weights, orbits: Comparison) -> None:
    """Neurons are sorted by the direction of their encoders."""
    if not (firing := orbits.firing):
        return draw_message(figure, title, _NO_ORBIT)
    names, end = network.coordinates.names[:_OUTPUTS], min(_TURNS * firing.facts.spiking_horizon, orbits.times[-1])
    heights, rows = [1] * len(names) + [3], orbits.times <= end
    *above, raster = panels(
        figure, title, len(heights), 1, (WIDTH, 1 + 0.8 * sum(heights)), sharex=True, height_ratios=heights
    )
    for column, (axes, name) in enumerate(zip(above, names)):
        axes.plot(orbits.times[rows], orbits.true[0, rows, column], **TRUE_LINE, label="true orbit")
        axes.plot(orbits.times[rows], orbits.network[0, rows, column], **NETWORK_LINE, label="spiking network")
        axes.set_ylabel(literal(name))
    directions = network.B[:, : len(names)] * orbits.true[..., : len(names)].std(axis=(0, 1))
    order = np.argsort(np.arctan2(directions[:, 0], directions[:, -1] if len(names) > 1 else network.theta))
    shown, places = order[:: -(-len(order) // _NEURONS)], np.full(len(order), -1)
    places[shown] = np.arange(len(shown))
    seen = (firing.spike_times <= end) & (places[firing.spike_neurons] >= 0)
    ticks = {"marker": "|", "s": 2, "linewidths": 0.3, "color": "black", "rasterized": True}
    raster.scatter(firing.spike_times[seen], places[firing.spike_neurons[seen]], **ticks)
    raster.set(xlim=(0, end), ylim=(-1, len(shown)), xlabel="t", ylabel=f"{len(shown)} of {len(order)} neurons")
    return legend(figure)


def draw_firing(figure: Figure, title: str, network: Weights, orbits: Comparison) -> None:
    if not (firing := orbits.firing):
        return draw_message(figure, title, _NO_ORBIT)
    rates, intervals = panels(figure, title, 1, 2, (WIDTH, 2.8))
    rates.hist(firing.rates, bins=25, color=NETWORK)
    rates.axvline(firing.facts.mean_rate, color=MUTED, linestyle=":", label=f"mean, {firing.facts.mean_rate:.3g} Hz")
    rates.set(xlabel="a neuron's mean rate on the attractor (Hz)", ylabel="neurons")
    order = np.lexsort([firing.spike_times, firing.spike_neurons])
    gaps = 1e3 * firing.facts.time_unit * np.diff(firing.spike_times[order])[np.diff(firing.spike_neurons[order]) == 0]
    if len(gaps):
        intervals.hist(gaps, bins=np.geomspace(0.9 * gaps.min(), 1.1 * gaps.max(), 50), color=NETWORK, log=True)
    intervals.set(xscale="log", xlabel="interval between a neuron's spikes (ms)", ylabel="intervals in the first orbit")
    return legend(figure)

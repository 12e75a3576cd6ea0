"""Phase portraits, attractors and time series."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rnnsynth.analysis.comparison import Comparison
from rnnsynth.figures.style import (
    ACCENT,
    MUTED,
    NETWORK_LINE,
    SERIES,
    TRUE_LINE,
    WIDTH,
    legend,
    literal,
    number,
    panels,
    start_figure,
)
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.simulation.results import Orbits
from rnnsynth.systems.regions import Region

MAX_ORBITS = 12  # of the spec, or of one condition, that are drawn
_MAX_SERIES = 6  # panels over time that fit on a page
_MAX_RUNS = 100  # of one call of `simulate`, that are drawn

_ARROWS_PER_SIDE = 17
_OUTERMOST_ARROW = 0.94  # in half-widths of the region from its centre, so that none starts on the frame
_LONGEST_ARROW = 0.1  # in the same unit, which is a little less than the arrows' spacing
# The outline of an arrow, as a marker for the legend.
_ARROW_MARKER = [(-1, 0.1), (0.3, 0.1), (0.3, 0.4), (1, 0), (0.3, -0.4), (0.3, -0.1), (-1, -0.1), (-1, 0.1)]


def name_axes(axes: Any, names: Sequence[str]) -> None:
    """Label the x, y and z axes with as many of the names as there are."""
    labels = {f"{axis}label": literal(name) for axis, name in zip("xyz", names)}
    axes.set(**labels)


def _draw_field(axes: Any, system: FittedSystem, region: Region, other_values: np.ndarray) -> None:
    """Draw the field over the first two states as arrows, with the other variables held at those values."""
    ticks = np.linspace(-_OUTERMOST_ARROW, _OUTERMOST_ARROW, _ARROWS_PER_SIDE)
    unit_grid = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    plane = region.restricted([0, 1]).from_unit(unit_grid)
    points = np.hstack([plane, np.tile(other_values, (len(plane), 1))])
    rates = system.field(points)[:, :2]

    # Lengths go as the cube root of the speed, or the slow parts would have no arrows.
    speeds = np.linalg.norm(rates / region.half[:2], axis=1, keepdims=True) + 1e-300  # never zero
    arrows = _LONGEST_ARROW * rates / speeds * np.cbrt(speeds / np.nanmax(speeds))
    axes.quiver(*plane.T, *arrows.T, angles="xy", scale_units="xy", scale=1, color="black", width=0.003)
    axes.set(xlim=(region.low[0], region.high[0]), ylim=(region.low[1], region.high[1]))

    label = "field, unforced" if system.size > 2 else "field"
    axes.plot([], [], "k", marker=_ARROW_MARKER, markersize=10, linestyle="", label=label)  # for the legend


def _state_space_axes(figure: Figure, names: Sequence[str]) -> Any:
    """Return axes that fill the figure, for two or three states."""
    is_3d = len(names) > 2
    axes: Any = figure.add_subplot(111, projection="3d" if is_3d else None)
    name_axes(axes, names)
    if is_3d:
        axes.view_init(22, -52)
        axes.set_box_aspect(None, zoom=0.88)
        axes.locator_params(nbins=4)
    return axes


def _orbit_pairs(orbits: Comparison) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the true and the network's orbit (T, n) for the first few starts of the spec and of its conditions."""
    pairs: list[tuple[np.ndarray, np.ndarray]] = []
    for comparison in orbits.with_conditions:
        pairs += zip(comparison.true[:MAX_ORBITS], comparison.network)
    return pairs[: 2 * MAX_ORBITS]


def draw_orbits(figure: Figure, title: str, system: FittedSystem, region: Region, orbits: Comparison) -> None:
    """Draw the orbits in the space of the first two or three states. A single state is drawn over time."""
    dimension = min(system.parts[0].size, 3)
    if dimension == 1:
        draw_time_series(figure, title, system, orbits)
        return

    start_figure(figure, title, (4.6, 4.8))
    axes = _state_space_axes(figure, system.states[:dimension])
    if dimension == 2 and not system.latent_blocks:
        # A forcing's states are held at zero, and the inputs at their last values.
        other_values = np.append(np.zeros(system.size - 2), orbits.inputs[-1])
        _draw_field(axes, system, region, other_values)

    true_line = TRUE_LINE
    network_line = NETWORK_LINE
    if dimension == 3:  # where an attractor's turns lie close together
        true_line = TRUE_LINE | {"linewidth": 1.5}
        network_line = NETWORK_LINE | {"linewidth": 0.5}

    for true_orbit, network_orbit in _orbit_pairs(orbits):
        axes.plot(*true_orbit[:, :dimension].T, **true_line, label="true orbit")
        axes.plot(*network_orbit[:, :dimension].T, **network_line, label="RNN")
        axes.plot(*true_orbit[:1, :dimension].T, "o", color=NETWORK_LINE["color"], markersize=3, label="start")
    legend(figure)


def _panels_over_time(figure: Figure, title: str, names: Sequence[str]) -> Any:
    """Start the figure with a panel for each of the first few names, and return those."""
    count = min(len(names), _MAX_SERIES)
    if count < len(names):
        title += f" (the first {count} of {len(names)})"
    grid = panels(figure, title, count, 1, (WIDTH, 1.2 + 1.05 * count), sharex=True)
    for axes, name in zip(grid, names):
        axes.set_ylabel(literal(name))
        axes.margins(x=0)
    grid[-1].set_xlabel("t")
    return grid


def draw_time_series(figure: Figure, title: str, system: FittedSystem, orbits: Comparison) -> None:
    """Draw the outputs and then the inputs over time, along the first orbit of the spec and of each condition."""
    output_count = system.output_count
    inputs = [name for name in system.inputs if name != "t"]
    grid = _panels_over_time(figure, title, [*system.states[:output_count], *inputs])

    for comparison in orbits.with_conditions[:MAX_ORBITS]:
        times = comparison.times
        for column, axes in enumerate(grid[:output_count]):
            axes.plot(times, comparison.true[0, :, column], **TRUE_LINE, label="true orbit")
            axes.plot(times, comparison.network[0, :, column], **NETWORK_LINE, label="RNN")
        for column, axes in enumerate(grid[output_count:]):
            axes.plot(times, comparison.inputs[:, column], "k", label="input")
    legend(figure)


def _draw_checked_state(axes: Any, orbits: Orbits, values: np.ndarray, true_values: np.ndarray) -> None:
    """Draw one state's values (runs, T), of which the checked runs lie on top of their true ones (checked, T).

    If there are too many runs to draw, the checked ones are preferred.
    """
    room_left = max(_MAX_RUNS - len(orbits.checked), 0)
    unchecked = np.delete(np.arange(len(values)), orbits.checked)[:room_left]
    axes.plot(orbits.t, values[unchecked].T, color=MUTED, linewidth=0.5, label="RNN, not checked")

    for run, true_run in zip(orbits.checked[:_MAX_RUNS], true_values):
        axes.plot(orbits.t, true_run, **TRUE_LINE, label="true orbit")
        axes.plot(orbits.t, values[run], **NETWORK_LINE, label="RNN", zorder=3)

    if orbits.trusted_until is not None and orbits.trusted_until < orbits.t[-1]:
        axes.axvline(orbits.trusted_until, color=ACCENT, linestyle=":", label="trusted until here")


def draw_simulation(figure: Figure, orbits: Orbits) -> None:
    """Draw a result of `simulate` over time, beside the true orbits if it was checked against them."""
    title = "True orbits" if orbits.is_true else "Network orbits"
    if orbits.error is not None:
        title += f", off by up to {number(orbits.error, 2)} of a state's range"

    states = orbits.states.reshape(-1, len(orbits.t), len(orbits.names))
    for column, axes in enumerate(_panels_over_time(figure, title, orbits.names)):
        if orbits.true_states is None:
            axes.set_prop_cycle(color=SERIES)
            axes.plot(orbits.t, states[:_MAX_RUNS, :, column].T, linewidth=0.9)
        else:
            _draw_checked_state(axes, orbits, states[:, :, column], orbits.true_states[:, :, column])
    legend(figure)

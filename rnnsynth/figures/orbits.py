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
)
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.simulation.results import Orbits
from rnnsynth.systems.regions import Region

_ARROW = [(-1, 0.1), (0.3, 0.1), (0.3, 0.4), (1, 0), (0.3, -0.4), (0.3, -0.1), (-1, -0.1), (-1, 0.1)]  # a marker
MAX_SERIES = 6
MAX_ORBITS = 12
MAX_RUNS = 100  # of one call of `simulate`


def field_arrows(axes: Any, system: FittedSystem, region: Region, rest: np.ndarray) -> None:
    """The field over the first two states, with every other variable held at `rest`."""
    ticks = np.linspace(-0.94, 0.94, 17)
    plane = region.restricted([0, 1]).from_unit(np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2))
    rates = system.field(np.hstack([plane, np.tile(rest, (len(plane), 1))]))[:, :2]
    speeds = np.linalg.norm(rates / region.half[:2], axis=1, keepdims=True) + 1e-300
    # Lengths go as the cube root of the speed, or the slow parts would have no arrows.
    arrows = 0.1 * rates / speeds * np.cbrt(speeds / np.nanmax(speeds))
    axes.quiver(*plane.T, *arrows.T, angles="xy", scale_units="xy", scale=1, color="black", width=0.003)
    axes.set(xlim=(region.low[0], region.high[0]), ylim=(region.low[1], region.high[1]))


def name_axes(axes: Any, names: Sequence[str]) -> None:
    axes.set(**{f"{axis}label": literal(name) for axis, name in zip("xyz", names)})


def state_space(figure: Figure, place: int, names: Sequence[str]) -> Any:
    """Axes for the first two or three states, at a three-digit subplot position."""
    axes: Any = figure.add_subplot(place, projection="3d" if len(names) > 2 else None)
    name_axes(axes, names[:3])
    if len(names) > 2:
        axes.view_init(22, -52)
        axes.set_box_aspect(None, zoom=0.88)
        axes.locator_params(nbins=4)
    return axes


def draw_orbits(figure: Figure, title: str, system: FittedSystem, region: Region, orbits: Comparison) -> None:
    shown = min(system.parts[0].size, 3)
    if shown == 1:
        return draw_time_series(figure, title, system, orbits)
    figure.set_size_inches(4.6, 4.8)
    figure.suptitle(literal(title))
    axes = state_space(figure, 111, system.states[:shown])
    if shown == 2 and not system.latent_blocks:
        field_arrows(axes, system, region, np.append(np.zeros(system.size - 2), orbits.inputs[-1]))
        axes.plot(
            [],
            [],
            "k",
            marker=_ARROW,
            markersize=10,
            linestyle="",
            label="field" + ", unforced" * (system.size > 2),
        )
    thin = {"linewidth": 1.5} if shown == 3 else {}
    pairs = [pair for each in orbits.with_conditions for pair in zip(each.true[:MAX_ORBITS], each.network)]
    for whole_true, whole_ours in pairs[: 2 * MAX_ORBITS]:
        true, ours = whole_true[:, :shown], whole_ours[:, :shown]
        axes.plot(*true.T, **TRUE_LINE | thin, label="true orbit")
        axes.plot(*ours.T, **NETWORK_LINE | {"linewidth": 0.5 if thin else 0.8}, label="RNN")
        axes.plot(*true[:1].T, "o", color=NETWORK_LINE["color"], markersize=3, label="start")
    return legend(figure)


def series_panels(figure: Figure, title: str, names: Sequence[str]) -> Any:
    """A panel over time for each of the first few names."""
    count = min(len(names), MAX_SERIES)
    title += f" (the first {count} of {len(names)})" * (count < len(names))
    rows = panels(figure, title, count, 1, (WIDTH, 1.2 + 1.05 * count), sharex=True)
    for axes, name in zip(rows, names):
        axes.set_ylabel(literal(name))
        axes.margins(x=0)
    rows[-1].set_xlabel("t")
    return rows


def draw_time_series(figure: Figure, title: str, system: FittedSystem, orbits: Comparison) -> None:
    inputs, n = [name for name in system.inputs if name != "t"], system.output_count
    for column, axes in enumerate(series_panels(figure, title, [*system.states[:n], *inputs])):
        for each in orbits.with_conditions[:MAX_ORBITS]:  # the first orbit of the spec, and of each condition
            if column >= n:
                axes.plot(each.times, each.inputs[:, column - n], "k", label="input")
            else:
                axes.plot(each.times, each.true[0, :, column], **TRUE_LINE, label="true orbit")
                axes.plot(each.times, each.network[0, :, column], **NETWORK_LINE, label="RNN")
    legend(figure)


def draw_simulation(figure: Figure, orbits: Orbits) -> None:
    """A run over time. The orbits that were checked come first, each on top of the true one."""
    states = orbits.states.reshape(-1, len(orbits.t), len(orbits.names))
    is_parted = orbits.trusted_until is not None and orbits.trusted_until < orbits.t[-1]
    title = "True orbits" if orbits.is_true else "Network orbits"
    if orbits.error is not None:
        title += f", off by up to {number(orbits.error, 2)} of a state's range"
    for column, axes in enumerate(series_panels(figure, title, orbits.names)):
        if orbits.true_states is None:
            axes.set_prop_cycle(color=SERIES)
            axes.plot(orbits.t, states[:MAX_RUNS, :, column].T, linewidth=0.9)
            continue
        unchecked = np.delete(np.arange(len(states)), orbits.checked)[: max(MAX_RUNS - len(orbits.checked), 0)]
        axes.plot(orbits.t, states[unchecked, :, column].T, color=MUTED, linewidth=0.5, label="RNN, not checked")
        for orbit, true in zip(orbits.checked[:MAX_RUNS], orbits.true_states):
            axes.plot(orbits.t, true[:, column], **TRUE_LINE, label="true orbit")
            axes.plot(orbits.t, states[orbit, :, column], **NETWORK_LINE, label="RNN", zorder=3)
        if is_parted:
            axes.axvline(orbits.trusted_until, color=ACCENT, linestyle=":", label="trusted until here")
    legend(figure)

"""A look inside a network of rates: its phase portrait, its weights, its eigenvalues and its units' tuning."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure

from rnnsynth.analysis.network_points import FixedPoint, FixedPoints
from rnnsynth.figures.orbits import name_axes
from rnnsynth.figures.style import (
    ACCENT,
    MUTED,
    NETWORK,
    SERIES,
    TRUE,
    draw_message,
    keep_span,
    legend,
    literal,
    panels,
)

EXCITATORY = "#b2182b"  # the two ends of the weights' colour map
INHIBITORY = "#2166ac"
_POPULATION_COLORS = (EXCITATORY, INHIBITORY, *SERIES[2:])

_SQUARE = (4.8, 4.9)  # inches
_WIDE = (5.6, 3.6)
_MOST_CURVES = 200  # of units, beyond which every so many are drawn
_LEAST_HEIGHT = 0.1  # of the complex plane, over its width
_WIDE_RANGE = 30  # of the largest weight over the median, from which the colours are logarithmic


class Plane(NamedTuple):
    """A network's field over a grid of one or two of the user's states."""

    names: Sequence[str]
    columns: Sequence[int]  # of those states, among the user's
    ticks: Sequence[np.ndarray]  # the grid's values of each
    rates: np.ndarray  # (ticks of the first, [ticks of the second,] 1 or 2): NaN outside the region
    caption: str  # on what is held, if anything is


def _marker(point: FixedPoint) -> dict[str, Any]:
    look = {"markeredgecolor": "black", "markersize": 7, "linestyle": "", "zorder": 5, "clip_on": False}
    if point.type == "slow point":
        return look | {"marker": "x", "label": "slow point"}
    if point.stable:
        return look | {"marker": "o", "markerfacecolor": "black", "label": "stable"}
    if (point.eigenvalues.real < 0).any() and point.type.startswith("saddle"):
        return look | {"marker": "D", "markerfacecolor": "#bbbbbb", "markersize": 6, "label": "saddle"}
    label = "unstable" if point.type.startswith("unstable") else point.type
    return look | {"marker": "o", "markerfacecolor": "white", "label": label}


def _mark_points(axes: Any, points: FixedPoints, columns: Sequence[int]) -> None:
    """Mark the points in the plane of those states. With a single state, they lie on y = 0."""
    for point in [*points, *points.slow_points]:
        places = np.pad(point.points[:, list(columns)], ((0, 0), (0, 2 - len(columns))))
        if point.dimension:
            color = "black" if point.stable else MUTED
            axes.plot(*places.T, ".", color=color, markersize=5, zorder=4, label=point.type)
        else:
            axes.plot(*places.T, **_marker(point))


def _draw_flow(axes: Any, plane: Plane) -> None:
    """Draw the streamlines, and the nullcline of each state, on which its rate is 0."""
    x, y = plane.ticks
    x_rates, y_rates = np.ma.masked_invalid(plane.rates.T)
    if x_rates.any() or y_rates.any():
        axes.streamplot(x, y, x_rates, y_rates, color="#b0b0b0", linewidth=0.6, arrowsize=0.8, density=0.9, zorder=1)
    for name, rates, color in zip(plane.names, (x_rates, y_rates), (ACCENT, TRUE)):
        if rates.count() and rates.min() < 0 < rates.max():
            axes.contour(x, y, rates, levels=[0], colors=color, linewidths=1.4, zorder=2)
            axes.plot([], [], color=color, label=literal(f"{name}′ = 0"))  # for the legend
        elif not rates.any():
            axes.plot([], [], " ", label=literal(f"{name}′ = 0 everywhere"))
    axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    name_axes(axes, plane.names)


def draw_phase(figure: Figure, title: str, plane: Plane, points: FixedPoints) -> None:
    """Draw the phase portrait of two states, or the rate of a single one against its value."""
    is_line = len(plane.names) == 1
    heading = f"{title}\n{plane.caption}" if plane.caption else title
    (axes,) = panels(figure, heading, 1, 1, _WIDE if is_line else _SQUARE)
    if is_line:
        axes.axhline(0, color=MUTED, linewidth=0.5)
        axes.plot(plane.ticks[0], plane.rates[:, 0], color=NETWORK)
        name_axes(axes, [plane.names[0], f"{plane.names[0]}′"])
    else:
        _draw_flow(axes, plane)
    _mark_points(axes, points, plane.columns)
    legend(figure, 3)


def _weight_scale(weights: np.ndarray) -> Normalize:
    sizes = np.abs(weights[weights != 0])
    if not len(sizes):
        return Normalize(-1, 1)
    largest = sizes.max()
    median = np.median(sizes)
    if largest < _WIDE_RANGE * median:
        return Normalize(-largest, largest)
    return SymLogNorm(10 ** np.ceil(np.log10(median)), vmin=-largest, vmax=largest)


def draw_weights(figure: Figure, title: str, weights: np.ndarray, populations: Mapping[str, np.ndarray]) -> None:
    """Draw the weights (m, m) among the hidden units, with a line between each two populations."""
    (axes,) = panels(figure, title, 1, 1, (5.4, 4.6))
    image = axes.imshow(weights, cmap="RdBu_r", norm=_weight_scale(weights), interpolation="nearest")
    figure.colorbar(image, ax=axes, label="weight", shrink=0.8)
    axes.set(xlabel="from unit", ylabel="to unit")

    for units in list(populations.values())[1:]:
        axes.axvline(units.min() - 0.5, color="black", linewidth=0.5)
        axes.axhline(units.min() - 0.5, color="black", linewidth=0.5)
    if populations:
        top = axes.secondary_xaxis("top")
        top.set_xticks([units.mean() for units in populations.values()], map(literal, populations))
        top.tick_params(length=0)
        top.spines["top"].set_visible(False)


def _complex_plane(figure: Figure, title: str) -> Any:
    (axes,) = panels(figure, title, 1, 1, (4.8, 4.2))
    axes.axvline(0, color=MUTED, linewidth=0.5)
    axes.axhline(0, color=MUTED, linewidth=0.5)
    axes.set(xlabel="real part", ylabel="imaginary part")
    axes.margins(0.1)
    return axes


def draw_eigenvalues(figure: Figure, title: str, points: FixedPoints) -> None:
    """Draw the eigenvalues at each fixed point, with that point's marker."""
    if not points:
        draw_message(figure, title, "No fixed point was found, so there are no eigenvalues to draw.")
        return
    axes = _complex_plane(figure, f"{title}\neigenvalues at the fixed points")
    for point in points:
        look = _marker(point) | {"markersize": 5, "clip_on": True}
        if point.dimension:
            look["label"] = point.type
        axes.plot(point.eigenvalues.real, point.eigenvalues.imag, **look)
    keep_span(axes, _LEAST_HEIGHT * np.ptp(axes.get_xlim()))
    legend(figure)


def draw_weight_eigenvalues(figure: Figure, title: str, eigenvalues: np.ndarray) -> None:
    axes = _complex_plane(figure, f"{title}\neigenvalues of the weights, as no fixed point was found")
    axes.plot(eigenvalues.real, eigenvalues.imag, "o", color=NETWORK, markersize=4)


def draw_unit_curves(
    axes: Any, x: np.ndarray, rates: np.ndarray, populations: Mapping[str, np.ndarray], spikes: bool
) -> None:
    """Draw each unit's rate (len(x), m) as a curve, in its population's colour."""
    stride = 1 + (rates.shape[1] - 1) // _MOST_CURVES
    if not populations:
        axes.set_prop_cycle(color=SERIES)
        axes.plot(x, rates[:, ::stride], linewidth=0.8, alpha=0.8)
    for number, (name, units) in enumerate(populations.items()):
        color = _POPULATION_COLORS[number % len(_POPULATION_COLORS)]
        axes.plot(x, rates[:, units[::stride]], color=color, linewidth=0.6, alpha=0.6, label=literal(name))
    axes.set_ylabel("spikes per unit of the system's time" if spikes else "rate")
    axes.margins(x=0)


def draw_tuning(
    figure: Figure,
    title: str,
    name: str,
    values: np.ndarray,
    rates: np.ndarray,
    populations: Mapping[str, np.ndarray],
    spikes: bool,
) -> None:
    """Draw each unit's rate (values, m) against those values of one state or input."""
    (axes,) = panels(figure, title, 1, 1, _WIDE)
    draw_unit_curves(axes, values, rates, populations, spikes)
    axes.set_xlabel(literal(name))
    legend(figure)

"""Fixed points, exponents and basins of system and network side by side, and the potentials."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from rnnsynth.analysis.comparison import Comparison
from rnnsynth.analysis.dynamics import Dynamics
from rnnsynth.analysis.invariants.fixed_points import Equilibrium
from rnnsynth.analysis.invariants.portrait import Portrait
from rnnsynth.analysis.potentials import Surfaces
from rnnsynth.figures.orbits import MAX_ORBITS, name_axes
from rnnsynth.figures.style import (
    ACCENT,
    MUTED,
    NETWORK,
    SERIES,
    TRUE,
    WIDTH,
    draw_message,
    legend,
    panels,
    show_text,
    start_figure,
)
from rnnsynth.files import counted
from rnnsynth.network.weights import Weights
from rnnsynth.systems.regions import Region


class _PointMarker(NamedTuple):
    shape: str
    fill: str


# The system's markers are rings, within which the network's crosses show.
_STYLE_BY_SIDE: dict[str, dict[str, Any]] = {
    "system": {"marker": "o", "color": TRUE, "markersize": 9, "markerfacecolor": "none", "linestyle": ""},
    "network": {"marker": "x", "color": NETWORK, "markersize": 5, "linestyle": ""},
}
_MARKER_BY_STABILITY = {
    "stable": _PointMarker("o", "black"),
    "unstable": _PointMarker("o", "white"),
    "saddle": _PointMarker("D", "#999999"),
    "non-hyperbolic": _PointMarker(".", "black"),
}
_MOTION_IN_WORDS = {"chaos": "chaos", "oscillation": "an oscillation that does not close exactly"}
_BASIN_COLORS = SERIES[:6]  # which repeat if there are more basins
_MOST_LABELLED_EXPONENTS = 4
_CONTOUR_LEVELS = 24


def _mark_fixed_points(axes: Any, points: Sequence[Equilibrium], output_count: int, label_prefix: str = "") -> None:
    """Mark each point by its stability, in the plane of the first two states. A single state lies on y = 0."""
    for point in points:
        if point.points is not None:
            x, y = np.pad(point.points[:, :output_count], ((0, 0), (0, 1))).T[:2]
            axes.plot(
                x, y, ".", color="black" if point.stable else MUTED, markersize=3, label=label_prefix + point.type
            )
            continue
        stability = next(word for word in _MARKER_BY_STABILITY if point.type.startswith(word))
        marker = _MARKER_BY_STABILITY[stability]
        x, y = np.append(point.state[:output_count], 0)[:2]
        style = {"markerfacecolor": marker.fill, "markeredgecolor": "black", "markersize": 6}
        axes.plot(x, y, marker.shape, **style, label=label_prefix + stability)


def _draw_motion(axes: Any, side: str, portrait: Portrait, orbit: np.ndarray, duration: float) -> str | None:
    """Draw what the first orbit (T, outputs) does in the long run, and return that in words, if it keeps moving."""
    color = _STYLE_BY_SIDE[side]["color"]
    attractor = portrait.attractor(duration)
    words = _MOTION_IN_WORDS.get(attractor or "")
    if words:
        later_half = orbit[len(orbit) // 2 :, :2]
        axes.plot(*later_half.T, color=color, linewidth=0.4, zorder=1, label=f"the {side}'s orbit, later half")

    if portrait.cycle:
        axes.plot(*portrait.cycle.path[:, :2].T, color=color, label=f"the {side}'s cycle")
        return f"a cycle of period {portrait.period:.7g}"
    return words


def _shade_basins(axes: Any, basins: np.ndarray, region: Region) -> None:
    """Colour each cell by its attractor. One that leaves the region (-2) is white, and one without a fate (-1) grey."""
    count = len(_BASIN_COLORS)
    colors = ListedColormap(["white", "#bbbbbb", *_BASIN_COLORS])
    labels = np.where(basins < 0, basins, basins % count)
    extent = (region.low[0], region.high[0], region.low[1], region.high[1])
    axes.imshow(
        labels.T, cmap=colors, vmin=-2.5, vmax=count - 0.5, extent=extent, origin="lower", aspect="auto", alpha=0.45
    )


def _draw_portrait(
    axes: Any, side: str, portrait: Portrait, names: Sequence[str], region: Region, motion: str | None
) -> None:
    """Draw the fixed points of one side with any basins, under a title that also names its `motion`."""
    continua = [f"a {point.type}" for point in portrait.fixed_points if point.dimension]
    isolated = counted(len(portrait.fixed_points) - len(continua), "fixed point")
    title = f"{side}: {', '.join([isolated, *continua])}"
    if portrait.basins is not None and (portrait.basins >= 0).any():
        _shade_basins(axes, portrait.basins, region)
        title += ", and basins"
    if motion:
        title += f"\n{motion}"

    _mark_fixed_points(axes, portrait.fixed_points, len(names))
    axes.set_xlim(region.low[0], region.high[0])
    if len(names) > 1:
        axes.set_ylim(region.low[1], region.high[1])
    name_axes(axes, names[:2])
    axes.set_title(title)


def _draw_eigenvalues(axes: Any, portraits: dict[str, Portrait]) -> None:
    for side, style in _STYLE_BY_SIDE.items():
        for point in portraits[side].fixed_points:
            axes.plot(*point.eigenvalues.T, **style, label=side)
    axes.set(title="eigenvalues at the fixed points", xlabel="real part", ylabel="imaginary part")
    axes.axvline(0, color=MUTED, linewidth=0.5)
    axes.margins(0.15)


def _label_exponents(axes: Any, exponents_by_side: dict[str, np.ndarray]) -> None:
    """Write the first few pairs of exponents beside their markers, one above the other whatever their values."""
    background = {"facecolor": "white", "linewidth": 0, "pad": 0.5}
    vertical_offsets = (2, -9)  # in points
    pairs = list(zip(*exponents_by_side.values()))
    for index, pair in enumerate(pairs[:_MOST_LABELLED_EXPONENTS], 1):
        position = (index, np.mean(pair))
        for side, exponent, offset in zip(exponents_by_side, pair, vertical_offsets):
            text = f"{round(exponent, 3) + 0.0:.3f}".replace("-", "−")  # adding 0.0 turns -0.0 into 0.0
            color = _STYLE_BY_SIDE[side]["color"]
            axes.annotate(text, position, (8, offset), textcoords="offset points", color=color, bbox=background)


def _draw_exponents(axes: Any, portraits: dict[str, Portrait], network: Weights) -> None:
    """Draw the Lyapunov exponents of the n states. Each hidden unit adds one more to the network's, at -1/τ."""
    count = max(len(portrait.lyapunov.exponents) if portrait.lyapunov else 0 for portrait in portraits.values())
    indices = np.arange(count) + 1
    exponents_by_side = {}
    for side, style in _STYLE_BY_SIDE.items():
        spectrum = portraits[side].lyapunov
        if spectrum:
            axes.errorbar(
                indices[: len(spectrum.exponents)], spectrum.exponents, spectrum.standard_error, **style, label=side
            )
            exponents_by_side[side] = spectrum.exponents
    if not exponents_by_side:
        show_text(axes, "No exponents: a field is stiff, or an orbit leaves the domain.")
        return

    _label_exponents(axes, exponents_by_side)
    label = f"{network.hidden_units} more exponents at −1/τ"
    axes.axhline(-1 / network.tau, color=NETWORK, linestyle=":", label=label)
    axes.set(title="Lyapunov exponents (finite time)", xlabel="index", xticks=indices)
    axes.set_xlim(0.3, count + 1)
    axes.margins(y=0.15)


def draw_dynamics(figure: Figure, title: str, network: Weights, orbits: Comparison, dynamics: Dynamics) -> None:
    """Draw the portraits of the system and of the network, and below them their eigenvalues and exponents."""
    portraits = dynamics.portraits
    if not portraits:
        draw_message(figure, title, f"Left out: {'; '.join(dynamics.left_out)}.")
        return

    assert network.region
    names = network.outputs
    system_axes, network_axes, eigenvalue_axes, exponent_axes = panels(figure, title, 2, 2, (WIDTH, 6.2))
    sides = [("system", system_axes, orbits.true[0]), ("network", network_axes, orbits.network[0])]
    for side, axes, first_orbit in sides:
        motion = None
        if len(names) > 1:
            motion = _draw_motion(axes, side, portraits[side], first_orbit, dynamics.duration)
        _draw_portrait(axes, side, portraits[side], names, network.region, motion)

    _draw_eigenvalues(eigenvalue_axes, portraits)
    _draw_exponents(exponent_axes, portraits, network)
    legend(figure, 3)


def _draw_potential_along_orbits(axes: Any, orbits: Comparison) -> None:
    axes.plot(orbits.times, orbits.potential[:MAX_ORBITS].T, color=NETWORK, linewidth=0.9)
    axes.set(title="V(s) of all n + m units, along the orbits", xlabel="t", ylabel="V(s)")


def _draw_surfaces(
    figure: Figure, names: Sequence[str], surfaces: Surfaces, true_points: Sequence[Equilibrium]
) -> None:
    """Fill three of four panels: the paper's V_ω in relief and as a map, and the least-squares potential as a map."""
    x, y = np.meshgrid(*surfaces.axes, indexing="ij")

    relief: Any = figure.add_subplot(221, projection="3d")
    relief.plot_surface(x, y, surfaces.paper, cmap="viridis", linewidth=0, rasterized=True)
    relief.set_title(r"the paper's $V_\omega$")
    relief.locator_params(nbins=4)
    name_axes(relief, names[:2])

    def draw_map(axes: Any, heights: np.ndarray, label: str) -> None:
        contours = axes.contourf(x, y, heights, _CONTOUR_LEVELS)
        colorbar = figure.colorbar(contours, ax=axes, label=label)
        colorbar.ax.locator_params(nbins=5)
        _mark_fixed_points(axes, true_points, len(names), "true fixed point: ")
        name_axes(axes, names[:2])

    paper_axes = figure.add_subplot(222, title=r"$V_\omega$: its wells are not the attractors")
    draw_map(paper_axes, surfaces.paper, r"$V_\omega$")

    fitted_axes = figure.add_subplot(223, title=f"least-squares potential: {surfaces.share:.2%} of the field")
    draw_map(fitted_axes, surfaces.least_squares, "potential")
    fitted_axes.plot(*surfaces.wells.T, "+", color=ACCENT, markersize=12, label="well")


def draw_potential(figure: Figure, title: str, names: Sequence[str], orbits: Comparison, dynamics: Dynamics) -> None:
    """Draw the network's potential along its orbits, and any potentials over the plane of two states."""
    if not dynamics.potential:
        start_figure(figure, title, (4.6, 3.2))
        _draw_potential_along_orbits(figure.add_subplot(111), orbits)
        return

    start_figure(figure, title, (WIDTH, 6.4))
    _draw_potential_along_orbits(figure.add_subplot(224), orbits)
    _draw_surfaces(figure, names, dynamics.potential, dynamics.portraits["system"].fixed_points)
    legend(figure)

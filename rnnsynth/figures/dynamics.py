"""Fixed points, exponents and basins of system and network side by side, and the potentials."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from rnnsynth.analysis.comparison import Comparison
from rnnsynth.analysis.dynamics import Dynamics
from rnnsynth.analysis.invariants import FixedPoint, Portrait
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
    literal,
    panels,
    say,
)
from rnnsynth.files import counted
from rnnsynth.network.weights import Weights
from rnnsynth.systems.regions import Region

_SIDES: dict[str, dict[str, Any]] = {
    "system": {"marker": "o", "color": TRUE, "markersize": 9, "markerfacecolor": "none", "linestyle": ""},
    "network": {"marker": "x", "color": NETWORK, "markersize": 5, "linestyle": ""},
}
_MARKS = {
    "stable": ("o", "black"),
    "unstable": ("o", "white"),
    "saddle": ("D", "#999999"),
    "non-hyperbolic": (".", "black"),
}


def _mark(axes: Any, points: Sequence[FixedPoint], prefix: str = "") -> None:
    for point in points:
        kind = next(kind for kind in _MARKS if point.type.startswith(kind))
        marker, face = _MARKS[kind]
        place = np.append(point.state, 0)[:2]
        axes.plot(*place, marker, markerfacecolor=face, markeredgecolor="black", markersize=6, label=prefix + kind)


def _motion(axes: Any, side: str, found: Portrait, orbit: np.ndarray, duration: float) -> str | None:
    """Draw what the first orbit (T, outputs) does in the long run, if it keeps moving. Returns that in words."""
    color, kind = _SIDES[side]["color"], found.attractor(duration)
    if kind in ("oscillation", "chaos"):
        late = orbit[len(orbit) // 2 :]
        axes.plot(*late.T[:2], color=color, linewidth=0.4, zorder=1, label=f"the {side}'s orbit, later half")
    if found.cycle:
        axes.plot(*found.cycle.path.T[:2], color=color, label=f"the {side}'s cycle")
        return f"a cycle of period {found.period:.7g}"
    return {"chaos": "chaos", "oscillation": "an oscillation that does not close exactly"}.get(kind or "")


def _label_exponents(axes: Any, portraits: dict[str, Portrait]) -> None:
    """Beside the first few pairs of exponents, one above the other whatever their values."""
    spectra = {side: found.lyapunov.exponents for side, found in portraits.items() if found.lyapunov}
    for index, values in enumerate(list(zip(*spectra.values()))[:4], 1):
        for (side, value), shift in zip(zip(spectra, values), (2, -9)):
            text = f"{round(value, 3) + 0.0:.3f}".replace("-", "−")
            box = {"facecolor": "white", "linewidth": 0, "pad": 0.5}
            place = (index, np.mean(values))
            axes.annotate(text, place, (8, shift), textcoords="offset points", color=_SIDES[side]["color"], bbox=box)


def _fixed_points(
    axes: Any, side: str, found: Portrait, names: Sequence[str], region: Region, motion: str | None
) -> None:
    shaded = found.basins is not None and (found.basins >= 0).any()
    if found.basins is not None and shaded:
        colors = ListedColormap(["white", "#bbbbbb", *SERIES[:6]])
        labels = np.where(found.basins < 0, found.basins, found.basins % 6).T
        extent = region.low[0], region.high[0], region.low[1], region.high[1]
        axes.imshow(labels, cmap=colors, vmin=-2.5, vmax=5.5, extent=extent, origin="lower", aspect="auto", alpha=0.45)
    _mark(axes, found.fixed_points)
    axes.set(**{f"{axis}lim": limits for axis, limits in zip("xy"[: len(names)], zip(region.low, region.high))})
    name_axes(axes, names[:2])
    heading = f"{side}: {counted(len(found.fixed_points), 'fixed point')}"
    if shaded:
        heading += ", and basins"
    axes.set_title(f"{heading}\n{motion}" if motion else heading)


def draw_dynamics(figure: Figure, title: str, network: Weights, orbits: Comparison, dynamics: Dynamics) -> None:
    if not dynamics.portraits:
        return draw_message(figure, title, f"Left out: {'; '.join(dynamics.left_out)}.")
    assert network.region
    names, region = network.coordinates.names, network.region
    *maps, plane, spectrum = panels(figure, title, 2, 2, (WIDTH, 6.2))
    for axes, (side, style) in zip(maps, _SIDES.items()):
        found = dynamics.portraits[side]
        orbit = orbits.true[0] if side == "system" else orbits.network[0]
        motion = _motion(axes, side, found, orbit, dynamics.duration) if len(names) > 1 else None
        _fixed_points(axes, side, found, names, region, motion)
        for point in found.fixed_points:
            plane.plot(*point.eigenvalues.T, **style, label=side)
        if found.lyapunov:
            exponents, spread = found.lyapunov.exponents, found.lyapunov.standard_error
            spectrum.errorbar(np.arange(len(network.states)) + 1, exponents, spread, **style, label=side)
    _label_exponents(spectrum, dynamics.portraits)
    plane.set(title="eigenvalues at the fixed points", xlabel="real part", ylabel="imaginary part")
    plane.axvline(0, color=MUTED, linewidth=0.5)
    plane.margins(0.15)
    spectrum.axhline(
        -1 / network.tau, color=NETWORK, linestyle=":", label=f"{network.hidden_units} more exponents at −1/τ"
    )
    spectrum.set(title="Lyapunov exponents (finite time)", xlabel="index", xticks=np.arange(len(network.states)) + 1)
    spectrum.set_xlim(0.3, len(network.states) + 1)
    spectrum.margins(y=0.15)
    if not any(found.lyapunov for found in dynamics.portraits.values()):
        spectrum.clear()
        say(spectrum, "No exponents: a field is stiff, or an orbit leaves the domain.")
    return legend(figure, 3)


def draw_potential(figure: Figure, title: str, names: Sequence[str], orbits: Comparison, dynamics: Dynamics) -> None:
    surfaces = dynamics.potential
    figure.set_size_inches(*((WIDTH, 6.4) if surfaces else (4.6, 3.2)))
    figure.suptitle(literal(title))
    along = figure.add_subplot(224 if surfaces else 111)
    along.plot(orbits.times, orbits.potential[:MAX_ORBITS].T, color=NETWORK, linewidth=0.9)
    along.set(title="V(s) of all n + m units, along the orbits", xlabel="t", ylabel="V(s)")
    if not surfaces:
        return
    x, y = np.meshgrid(*surfaces.axes, indexing="ij")
    relief: Any = figure.add_subplot(221, projection="3d")
    relief.plot_surface(x, y, surfaces.paper, cmap="viridis", linewidth=0, rasterized=True)
    relief.set_title(r"the paper's $V_\omega$")
    relief.locator_params(nbins=4)
    name_axes(relief, names[:2])
    headings = {
        "paper": r"$V_\omega$: its wells are not the attractors",
        "least_squares": f"least-squares potential: {surfaces.share:.2%} of the field",
    }
    for place, (key, heading) in zip((222, 223), headings.items()):
        axes = figure.add_subplot(place, title=heading)
        filled = axes.contourf(x, y, getattr(surfaces, key), 24)
        label = r"$V_\omega$" if key == "paper" else "potential"
        figure.colorbar(filled, ax=axes, label=label).ax.locator_params(nbins=5)
        _mark(axes, dynamics.portraits["system"].fixed_points, "true fixed point: ")
        name_axes(axes, names[:2])
    axes.plot(*surfaces.wells.T, "+", color=ACCENT, markersize=12, label="well")
    legend(figure)

"""The system's branches, with the network's over them."""

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rnnsynth.analysis.bifurcations.branches import Branch, SpecialPoint
from rnnsynth.analysis.bifurcations.diagram import Diagram, Side
from rnnsynth.errors import Unavailable
from rnnsynth.figures.style import (
    ACCENT,
    MUTED,
    NETWORK,
    NETWORK_LINE,
    TRUE_LINE,
    WIDTH,
    draw_message,
    keep_span,
    legend,
    literal,
    panels,
)

_MOST_STATES = 2  # the first ones, a panel each
_LEAST_SPAN = 0.02  # of a panel, as a share of its state's range
_MARKERS = {
    "fold": "s",
    "hopf": "o",
    "branch_point": "D",
    "cycle_fold": "^",
    "period_doubling": "v",
    "torus": "p",
}
_LABELS = {
    "fold": "fold",
    "hopf": "Hopf",
    "branch_point": "branch point",
    "cycle_fold": "fold of cycles",
    "period_doubling": "period doubling",
    "torus": "torus",
}
# The system's special point is a ring, within which the network's shows as a dot.
_SYSTEM_POINT = {"markerfacecolor": "white", "markeredgecolor": ACCENT, "markersize": 7, "zorder": 3}
_NETWORK_POINT = {"color": NETWORK, "markersize": 3, "zorder": 4}


def _draw_branch(axes: Any, branch: Branch, state: int, line: dict[str, Any]) -> None:
    """Draw a state along the branch, dashed where that is unstable. Cycles show their highest and lowest values."""
    curves = [branch.high] if branch.periods is None else [branch.high, branch.low]
    # Matplotlib scales dashes by the line's width. This undoes it, so that thin and thick lines have the same dashes.
    dashed_line = line | {"dashes": (4 / line["linewidth"], 3 / line["linewidth"])}

    changes_of_stability = 1 + np.flatnonzero(np.diff(branch.stable))
    edges = [0, *changes_of_stability, len(branch.stable)]
    for first, last in pairwise(edges):
        rows = slice(first, last + 1)
        style = line if branch.stable[first] else dashed_line
        for curve in curves:
            axes.plot(branch.values[rows], curve[rows, state], **style)


def _draw_side(axes: Any, side: Side, state: int, line: dict[str, Any], label: str) -> None:
    """Draw the branches of the system or of the network, and for the first state its peaks where none is stable."""
    axes.plot([], [], **line, label=label)  # for the legend
    for branch in side.branches:
        _draw_branch(axes, branch, state, line)

    if state == 0 and len(side.peaks):
        dots = {"color": line["color"], "markersize": line["linewidth"] / 2, "markeredgewidth": 0.3}
        axes.plot(*side.peaks.T, ".", **dots, rasterized=True, label=f"{label}, peaks")


def _marker_height(side: Side, point: SpecialPoint, state: int) -> float:
    """Return the state's value at a special point. For a point on a branch of cycles, that is its highest value."""
    for branch in side.branches:
        if branch.periods is None:
            continue
        rows = np.flatnonzero(branch.periods == point.period)
        if len(rows):
            return float(branch.high[rows[0], state])
    return float(point.state[state])


def _draw_special_points(axes: Any, diagram: Diagram, state: int) -> None:
    ringed = diagram.system or diagram.network  # which a recording's own points are, for want of a system's
    for point in ringed.points:
        height = _marker_height(ringed, point, state)
        axes.plot(point.value, height, _MARKERS[point.kind], label=_LABELS[point.kind], **_SYSTEM_POINT)
    for point in diagram.network.points:
        height = _marker_height(diagram.network, point, state)
        axes.plot(point.value, height, _MARKERS[point.kind], **_NETWORK_POINT)


def draw_diagram(figure: Figure, title: str, diagram: Diagram | Unavailable) -> None:
    """Draw the bifurcation diagram: each of the first states against the varied parameter."""
    if isinstance(diagram, Unavailable):
        draw_message(figure, title, diagram.reason)
        return

    names = diagram.states[:_MOST_STATES]
    grid = panels(figure, title, len(names), 1, (WIDTH, 1.6 + 2.1 * len(names)), sharex=True)
    for state, axes in enumerate(grid):
        for label, side in diagram.sides.items():
            _draw_side(axes, side, state, TRUE_LINE if side is diagram.system else NETWORK_LINE, label)
        axes.plot([], [], "--", color=MUTED, linewidth=0.8, label="unstable")  # for the legend
        _draw_special_points(axes, diagram, state)
        axes.set(ylabel=literal(names[state]), xlim=(diagram.along.low, diagram.along.high))
        keep_span(axes, _LEAST_SPAN * np.nan_to_num(np.ptp(diagram.searched[state]), posinf=1))
    grid[-1].set_xlabel(literal(diagram.along.name))
    legend(figure)

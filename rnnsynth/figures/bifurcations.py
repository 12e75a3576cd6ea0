"""The system's branches, with the network's over them."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rnnsynth.analysis.bifurcations.branches import Branch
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
    legend,
    literal,
    panels,
)

_STATES = 2  # the first ones, a panel each
_MARKS = {
    "fold": ("s", "fold"),
    "hopf": ("o", "Hopf"),
    "branch_point": ("D", "branch point"),
    "cycle_fold": ("^", "fold of cycles"),
    "period_doubling": ("v", "period doubling"),
    "torus": ("p", "torus"),
}


def _draw_branch(axes: Any, branch: Branch, state: int, line: dict[str, Any]) -> None:
    edges = [0, *(1 + np.flatnonzero(np.diff(branch.stable))), len(branch.stable)]
    for first, last in zip(edges, edges[1:]):
        dashes = {} if branch.stable[first] else {"dashes": (4 / line["linewidth"], 3 / line["linewidth"])}
        for extreme in [branch.high] + [branch.low] * (branch.periods is not None):
            axes.plot(branch.values[first : last + 1], extreme[first : last + 1, state], **line, **dashes)


def _height(side: Side, index: int, state: int) -> float:
    """A cycle's special point is marked on its highest values."""
    point = side.points[index]
    rows = [
        (each, at)
        for each in side.branches
        if each.periods is not None
        for at in np.flatnonzero(each.periods == point.period)
    ]
    return float(rows[0][0].high[rows[0][1], state] if rows else point.state[state])


def draw_diagram(figure: Figure, title: str, found: Diagram | Unavailable) -> None:
    if isinstance(found, Unavailable):
        return draw_message(figure, title, found.reason)
    names = found.states[:_STATES]
    grid = panels(figure, title, len(names), 1, (WIDTH, 1.6 + 2.1 * len(names)), sharex=True)
    for state, (axes, name) in enumerate(zip(grid, names)):
        for (label, side), line in zip(found.sides.items(), (TRUE_LINE, NETWORK_LINE)):
            axes.plot([], [], **line, label=label)
            for branch in side.branches:
                _draw_branch(axes, branch, state, line)
            if state == 0 and len(side.peaks):
                size, words = line["linewidth"] / 2, f"{label}, peaks"
                axes.plot(
                    *side.peaks.T,
                    ".",
                    color=line["color"],
                    markersize=size,
                    markeredgewidth=0.3,
                    rasterized=True,
                    label=words,
                )
        axes.plot([], [], "--", color=MUTED, linewidth=0.8, label="unstable")
        for index, point in enumerate(found.system.points):
            mark, words = _MARKS[point.kind]
            look = {"markerfacecolor": "white", "markeredgecolor": ACCENT, "markersize": 7, "zorder": 3}
            axes.plot(point.value, _height(found.system, index, state), mark, label=words, **look)
        for index, point in enumerate(found.network.points):
            look = {"color": NETWORK, "markersize": 3, "zorder": 4}
            axes.plot(point.value, _height(found.network, index, state), _MARKS[point.kind][0], **look)
        axes.set(ylabel=literal(name), xlim=(found.along.low, found.along.high))
    grid[-1].set_xlabel(literal(found.along.name))
    return legend(figure)

"""Figures over many runs: the paper's table as a picture, and errors against a swept setting."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import cycle, product
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rnnsynth.figures.style import ACCENT, MUTED, NETWORK, SERIES, TRUE, WIDTH, draw_message, legend, literal, panels
from rnnsynth.settings import RECIPES, Settings

Row = Mapping[str, Any]
_MEASURES = {
    "e_max": "E_max",
    "orbit_error": "orbit error",
    "stress_weights_1pc": "error at 1% faults",
    "stress_weights_10pc": "error at 10% faults",
    "forecast_error": "forecast error",
    "fixed_point_shift": "fixed points' shift",
    "period": "period",
}
_OFF_SCALE = {None: "no value: the run failed, or has no such cycle or point", 0: "exactly zero"}
_MAX_LEGEND = 16
_MAX_SYSTEMS = 24


def draw_accuracy(figure: Figure, rows: Sequence[Row]) -> None:
    rows = [row for row in rows if row.get("e_max")]
    systems = list(dict.fromkeys(row["system"] for row in rows))
    if not systems:
        return draw_message(figure, "E_max", "No run has an E_max: a recording has no true field.")
    (axes,) = panels(figure, "Largest error in the field", 1, 1, (WIDTH, 1.6 + 0.3 * len(systems)))
    colors = dict(zip(dict.fromkeys([Settings.recipe, *RECIPES]), cycle((NETWORK, ACCENT, *SERIES[3:]))))
    for row in rows:
        place, color = systems.index(row["system"]), colors[row["recipe"]]
        if "printed_e_max" in row:
            axes.plot(row["printed_e_max"], place, "s", color=MUTED, markersize=4, label="printed in the paper")
            axes.plot(
                row["printed_e_max_root"],
                place,
                "s",
                color=MUTED,
                fillstyle="none",
                markersize=4,
                label="its square root",
            )
        axes.plot(row["e_max"], place, "o", color=color, markersize=5, label=f"recipe {row['recipe']}, sampled")
        if row.get("e_max_proved"):
            axes.plot(
                row["e_max_proved"], place, "|", color=TRUE, markersize=11, markeredgewidth=1.5, label="proved bound"
            )
    axes.set(xscale="log", xlabel="E_max", ylim=(len(systems) - 0.5, -0.5))
    axes.set_yticks(range(len(systems)), list(map(literal, systems)))
    axes.grid(axis="y", linewidth=0.3)
    return legend(figure, 3)


def _line(axes: Any, groups: Mapping[Any, list[float | None]], style: Mapping[str, Any], index: int) -> None:
    """The median over seeds, with their whole range. What a log scale cannot show is marked on the frame."""
    values = np.array(
        [np.quantile([v for v in group if v is not None] or [np.nan], [0, 0.5, 1]) for group in groups.values()]
    )
    axes.errorbar(
        list(groups), values[:, 1], np.abs(np.diff(values, axis=1)).T, marker="o", markersize=3, capsize=2, **style
    )
    frame = {"transform": axes.get_xaxis_transform(), "clip_on": False, "color": style["color"], "markersize": 4}
    for value, marker, height in ((None, "x", 0.97 - 0.06 * (index % 4)), (0, "v", 0.03)):
        if places := [x for x, group in groups.items() if value in group]:
            axes.plot(places, [height] * len(places), marker, **frame)
            axes.plot([], [], f"k{marker}", markersize=4, label=_OFF_SCALE[value])


def _scale(axes: Any, measure: str) -> None:
    """Wide enough that a change in the last digits does not look like a trend."""
    if measure == "period":
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.set_ylim(0.95 * axes.get_ylim()[0], 1.05 * axes.get_ylim()[1])
        return
    axes.set_yscale("log", nonpositive="mask")
    low, high = axes.get_ylim()
    room = max(1.0, 100 * low / high) ** 0.5
    axes.set_ylim(low / room, high * room)


def draw_sweep(figure: Figure, name: str, rows: Sequence[Row], key: str, swept: Sequence[str]) -> None:
    systems = list(dict.fromkeys(row["system"] for row in rows))[:_MAX_SYSTEMS]
    measures = [measure for measure in _MEASURES if any(row.get(measure) is not None for row in rows)]
    if not measures:
        return draw_message(figure, name, "Every run failed. The summary gives the reasons.")
    others = [other for other in swept if other not in (key, "seed")]
    labels = [", ".join(f"{other} = {str(row[other]).removesuffix('.0')}" for other in others) for row in rows]
    styles = dict(zip(dict.fromkeys(labels), cycle(product(("-", "--", ":"), SERIES))))
    numeric = all(isinstance(row[key], int | float) for row in rows)
    places: list[Any] = sorted({row[key] if numeric else str(row[key]) for row in rows})
    title = f"Sweep {name}: errors against {key}" + ", median and range over seeds" * (
        "seed" in swept and key != "seed"
    )
    size = (max(WIDTH, 2.3 * len(measures)), 1.3 + 1.8 * len(systems))
    grid = panels(figure, title, len(systems), len(measures), size, sharex=True)
    for axes, (system, measure) in zip(grid, product(systems, measures)):
        lines: dict[str, dict[Any, list[float | None]]] = defaultdict(lambda: {place: [] for place in places})
        for row, label in zip(rows, labels):
            if row["system"] == system:
                lines[label][row[key] if numeric else str(row[key])].append(row.get(measure))
        axes.set(title=literal(system), ylabel=_MEASURES[measure])
        if all(value is None for line in lines.values() for group in line.values() for value in group):
            axes.set(yticks=[], title=f"{literal(system)}: none")
            continue
        for index, (label, groups) in enumerate(lines.items()):
            dashes, color = styles[label]
            style = {"color": color, "linestyle": dashes if numeric and key != "seed" else ""}
            _line(axes, groups, style | {"label": literal(label) * (len(styles) <= _MAX_LEGEND)}, index)
        _scale(axes, measure)
    for axes in grid[-len(measures) :]:
        axes.set_xlabel(literal(key))
    if numeric and key != "seed" and places[0] > 0 and places[-1] > 30 * places[0]:
        grid[0].set_xscale("log")
    elif numeric and len(places) <= 10:
        grid[0].set_xticks(places)
    return legend(figure, 3)

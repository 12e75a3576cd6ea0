"""The figures of a sweep: errors against one setting, against two, and against what a run costs."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle, product
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rnnsynth.figures.style import (
    ACCENT,
    MUTED,
    NETWORK,
    SERIES,
    WIDTH,
    draw_message,
    legend,
    literal,
    number,
    panels,
    say,
)

Row = Mapping[str, Any]
_MEASURES = {
    "e_max": r"$E_\mathrm{max}$",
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
_MAIN_ERRORS = ("stress_weights_10pc", "forecast_error", "e_max", "orbit_error")  # by preference, where one is shown
_COSTS = {"hidden_units": "hidden units", "training_seconds": "seconds of training"}
_MAX_LINES, _MAX_TICKS, _MAX_NAMED = 48, 10, 5  # that a panel can show and still be read
_ALL_FAILED = "Every run failed. The summary gives the reasons."


def _text(value: Any) -> str:
    return number(value, 6) if isinstance(value, float) else str(value)


def _in_words(key: str) -> str:
    """Return a setting's name for a reader. A system's own parameter keeps its spelling."""
    if key.startswith("parameters."):
        return key.removeprefix("parameters.")
    return "τ" if key == "tau" else key.replace("_", " ")


@dataclass(frozen=True)
class Results:
    name: str  # of the sweep
    rows: Sequence[Row]
    swept: Sequence[str]

    @property
    def systems(self) -> dict[str, list[Row]]:
        found = defaultdict(list)
        for row in self.rows:
            found[row["system"]].append(row)
        return dict(list(found.items())[:_MAX_SYSTEMS])

    @property
    def measures(self) -> list[str]:
        return [measure for measure in _MEASURES if any(row.get(measure) is not None for row in self.rows)]

    def is_numeric(self, key: str) -> bool:
        return all(isinstance(row[key], int | float) for row in self.rows)

    def places(self, key: str) -> dict[Any, int]:
        """That setting's values in order, each with its position."""
        values = sorted({row[key] for row in self.rows}, key=None if self.is_numeric(key) else str)
        return {value: at for at, value in enumerate(values)}

    def others(self, *keys: str) -> list[str]:
        return [other for other in self.swept if other not in (*keys, "seed")]


def _label(row: Row, keys: Sequence[str]) -> str:
    return literal(", ".join(f"{_in_words(key)} = {_text(row[key])}" for key in keys))


def _line(axes: Any, groups: Mapping[Any, list[float | None]], style: Mapping[str, Any], index: int) -> None:
    """Each group's median, in a band or a bar over its range. What a log scale cannot show is marked on the frame."""
    low, middle, high = np.transpose(
        [np.quantile([v for v in group if v is not None] or [np.nan], [0, 0.5, 1]) for group in groups.values()]
    )
    axes.plot(list(groups), middle, marker="o" if len(groups) <= 50 else "", markersize=3, **style)
    spread = axes.fill_between if style["linestyle"] else axes.vlines
    spread(list(groups), low, high, color=style["color"], alpha=0.2, linewidth=0 if style["linestyle"] else 4)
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


def draw_lines(figure: Figure, results: Results, key: str) -> None:
    """A line for each combination of the other settings; if those are too many, one for all."""
    systems, measures, others = results.systems, results.measures, results.others(key)
    if not measures:
        return draw_message(figure, results.name, _ALL_FAILED)
    pooled = ["seeds"] * ("seed" in results.swept and key != "seed")
    if len({_label(row, others) for row in results.rows}) > _MAX_LINES:
        pooled, others = [*pooled, *others], []
    labels = dict.fromkeys(_label(row, others) for row in results.rows)
    styles = dict(zip(labels, cycle(product(("-", "--", ":"), SERIES))))
    numeric = results.is_numeric(key)
    places: list[Any] = [value if numeric else literal(str(value)) for value in results.places(key)]
    title = f"Sweep {results.name}: errors against {_in_words(key)}"
    title += f", median and range over {' and '.join(map(_in_words, pooled))}" * bool(pooled)
    size = (max(WIDTH, 2.3 * len(measures)), 1.3 + 1.8 * len(systems))
    grid = panels(figure, title, len(systems), len(measures), size, sharex=True)
    for axes, (system, measure) in zip(grid, product(systems, measures)):
        lines: dict[str, dict[Any, list[float | None]]] = defaultdict(lambda: {place: [] for place in places})
        for row in systems[system]:
            lines[_label(row, others)][row[key] if numeric else literal(str(row[key]))].append(row.get(measure))
        axes.set(title=literal(system), ylabel=_MEASURES[measure])
        if all(row.get(measure) is None for row in systems[system]):
            axes.set(yticks=[], title=f"{literal(system)}: none")
            continue
        for index, (label, groups) in enumerate(lines.items()):
            dashes, color = styles[label]
            style = {"color": color, "linestyle": dashes if numeric and key != "seed" else ""}
            _line(axes, groups, style | {"label": label * (len(styles) <= _MAX_LEGEND)}, index)
        _scale(axes, measure)
    for axes in grid[-len(measures) :]:
        axes.set_xlabel(literal(_in_words(key)))
    if numeric and key != "seed" and places[0] > 0 and places[-1] > 30 * places[0]:
        grid[0].set_xscale("log")
    elif numeric and len(places) <= _MAX_TICKS:
        grid[0].set_xticks(places)
    return legend(figure, 3)


def _ticks(axis: Any, key: str, places: Mapping[Any, int]) -> None:
    shown = list(places.items())[:: -(-len(places) // _MAX_TICKS)]
    axis.set_ticks([at for _, at in shown], [literal(_text(value)) for value, _ in shown])
    axis.set_label_text(literal(_in_words(key)))


def draw_map(figure: Figure, results: Results, keys: tuple[str, str]) -> None:
    """A heat map of each error over two settings. A cell without a value is grey."""
    systems, measures = results.systems, results.measures
    if not measures:
        return draw_message(figure, results.name, _ALL_FAILED)
    across, up = map(results.places, keys)
    pooled = ["seeds"] * ("seed" in results.swept) + results.others(*keys)
    title = f"Sweep {results.name}: errors against {' and '.join(map(_in_words, keys))}"
    title += f", median over {' and '.join(map(_in_words, pooled))}" * bool(pooled)
    grid = panels(
        figure, title, len(systems), len(measures), (max(WIDTH, 3.4 * len(measures)), 0.5 + 2.4 * len(systems))
    )
    for axes, (system, measure) in zip(grid, product(systems, measures)):
        cells, medians = defaultdict(list), np.full((len(up), len(across)), np.nan)
        for row in (each for each in systems[system] if each.get(measure) is not None):
            cells[up[row[keys[1]]], across[row[keys[0]]]].append(row[measure])
        for cell, values in cells.items():
            medians[cell] = np.median(values)
        if not len(positive := medians[medians > 0]):
            say(axes, f"{system}: no {measure} above zero")
            continue
        low, high = positive.min(), positive.max()
        room = max(1.0, 10 * low / high) ** 0.5  # so that a change in the last digits does not look like a trend
        norm = Normalize(0.95 * low, 1.05 * high) if measure == "period" else LogNorm(low / room, high * room)
        picture = axes.imshow(np.maximum(medians, low), "viridis_r", norm, origin="lower", aspect="auto")
        figure.colorbar(picture, ax=axes, label=_MEASURES[measure]).ax.tick_params(which="minor", labelright=False)
        axes.set(title=literal(system), facecolor="0.85")
        _ticks(axes.xaxis, keys[0], across)
        _ticks(axes.yaxis, keys[1], up)
    return None


def best_trade_offs(points: np.ndarray) -> np.ndarray:
    """The Pareto front of rows (cost, error): the indices, by cost, of those that err less than every cheaper one."""
    order = np.lexsort((points[:, 1], points[:, 0]))
    errors = points[order, 1]
    return order[errors < np.minimum.accumulate(np.append(np.inf, errors[:-1]))]


def _trade_off(axes: Any, rows: Sequence[Row], cost: str, measure: str, keys: Sequence[str]) -> None:
    """The front is among the settings, each at its median over seeds, so that no lucky seed makes it."""
    settings = defaultdict(list)
    for row in rows:
        settings[_label(row, keys)].append((row[cost], row[measure]))
    medians, names = np.array([np.median(runs, axis=0) for runs in settings.values()]), list(settings)
    front = best_trade_offs(medians)
    axes.plot(*np.concatenate(list(settings.values())).T, ".", color=MUTED, alpha=0.4, markersize=3, label="a run")
    axes.plot(*medians.T, "o", color=NETWORK, markersize=3, label="a setting's median over seeds")
    axes.step(*medians[front].T, "o-", where="post", color=ACCENT, markersize=4, label="the best trade-offs")
    axes.set(xscale="log" if medians[:, 0].max() > 30 * medians[:, 0].min() else "linear", xmargin=0.1, ymargin=0.15)
    _scale(axes, measure)
    low, high = axes.get_ylim()
    axes.set_ylim(low, high * (high / low) ** (0.07 * min(len(front), _MAX_NAMED)))  # room for the front's names
    if cost == "hidden_units" and axes.get_xscale() == "linear":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    named = [key for key in keys if key != cost]
    shown = dict(zip(names, (_label(row, named) for row in {_label(row, keys): row for row in rows}.values())))
    for rank, at in enumerate(front[np.unique(np.linspace(0, len(front) - 1, _MAX_NAMED).round().astype(int))], 1):
        if text := shown[names[at]]:
            axes.annotate(rank, medians[at], (-7, -9), textcoords="offset points", color=ACCENT, fontsize=7)
            place = 0.98, 1.05 - 0.07 * rank
            axes.text(*place, f"{rank}: {text}", transform=axes.transAxes, ha="right", va="top", fontsize=6.5)


def draw_trade_offs(figure: Figure, results: Results) -> None:
    systems = results.systems
    if not results.measures:
        return draw_message(figure, results.name, _ALL_FAILED)
    title = f"Sweep {results.name}: error against width and time"
    grid = panels(figure, title, len(systems), len(_COSTS), (WIDTH, 0.9 + 2.4 * len(systems)))
    for axes, (system, cost) in zip(grid, product(systems, _COSTS)):
        rows = [row for row in systems[system] if row.get(cost) and row["status"] == "ok"]
        # The first error that all of the system's runs have, so that none drops out of the comparison.
        measure = max(_MAIN_ERRORS, key=lambda measure: sum(bool(row.get(measure)) for row in rows))
        if not (rows := [row for row in rows if row.get(measure)]):
            say(axes, f"{system}: no run has an error and its {_COSTS[cost]}")
            continue
        _trade_off(axes, rows, cost, measure, results.others())
        axes.set(title=literal(system), xlabel=_COSTS[cost], ylabel=_MEASURES[measure])
    return legend(figure, 3)

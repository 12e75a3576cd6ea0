"""The figures of a sweep: errors against one setting, against two, and against what a run costs."""

import math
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
    show_text,
)

Row = Mapping[str, Any]  # the settings and metrics of one run
ErrorsByPosition = dict[Any, list[float | None]]  # of the runs at each position along an axis

_MEASURES = {
    "e_max": r"$E_\mathrm{max}$",
    "orbit_error": "orbit error",
    "stress_weights_1pc": "error at 1% faults",
    "stress_weights_10pc": "error at 10% faults",
    "forecast_error": "forecast error",
    "fixed_point_shift": "fixed points' shift",
    "period": "period",
}
_MAIN_ERRORS = ("stress_weights_10pc", "forecast_error", "e_max", "orbit_error")  # by preference, where one is shown
_COSTS = {"hidden_units": "hidden units", "training_seconds": "seconds of training"}
_ALL_FAILED = "Every run failed. The summary gives the reasons."

# The most that a figure can show and still be read.
_MAX_SYSTEMS = 24
_MAX_LINES = 48
_MAX_LINES_IN_LEGEND = 16
_MAX_MARKERS_ON_A_LINE = 50
_MAX_TICKS = 10
_MAX_NAMED_TRADE_OFFS = 5

_RATIO_FOR_LOG_AXIS = 30  # of a setting's largest value to its least, beyond which a linear axis crowds the small ones
# An error's scale spans at least this factor, so that a change in the last digits does not look like a trend.
_LEAST_RATIO_ON_AXIS = 100
_LEAST_RATIO_IN_COLORS = 10


@dataclass(frozen=True)
class SweepResults:
    """The runs of one sweep."""

    name: str  # of the sweep
    rows: Sequence[Row]
    swept: Sequence[str]  # the keys of the settings that vary

    @property
    def rows_by_system(self) -> dict[str, list[Row]]:
        """The rows of each system, for as many systems as are shown."""
        groups = defaultdict(list)
        for row in self.rows:
            groups[row["system"]].append(row)
        return dict(list(groups.items())[:_MAX_SYSTEMS])

    @property
    def measures(self) -> list[str]:
        """The measures for which any run has a value."""
        return [measure for measure in _MEASURES if _has_value(self.rows, measure)]

    def is_numeric(self, key: str) -> bool:
        return all(isinstance(row[key], int | float) for row in self.rows)

    def values_of(self, key: str) -> list[Any]:
        """Return that setting's different values in order."""
        values = {row[key] for row in self.rows}
        if self.is_numeric(key):
            return sorted(values)
        return sorted(values, key=str)

    def other_settings(self, *keys: str) -> list[str]:
        """Return the swept settings but for these and the seed."""
        return [other for other in self.swept if other not in (*keys, "seed")]


def _has_value(rows: Sequence[Row], measure: str) -> bool:
    return any(row.get(measure) is not None for row in rows)


def _value_text(value: Any) -> str:
    return number(value, 6) if isinstance(value, float) else str(value)


def _in_words(key: str) -> str:
    """Return a setting's name for a reader. A system's own parameter keeps its spelling."""
    if key.startswith("parameters."):
        return key.removeprefix("parameters.")
    return "τ" if key == "tau" else key.replace("_", " ")


def _all_in_words(keys: Sequence[str]) -> str:
    return " and ".join(map(_in_words, keys))


def _label(row: Row, keys: Sequence[str]) -> str:
    """Return the run's values of these settings, as in "τ = 1, hidden units = 20"."""
    parts = [f"{_in_words(key)} = {_value_text(row[key])}" for key in keys]
    return literal(", ".join(parts))


def _widened(low: float, high: float, least_ratio: float) -> tuple[float, float]:
    """Return the ends of a logarithmic scale, moved apart evenly if their ratio is less than that."""
    factor = max(1.0, least_ratio * low / high) ** 0.5
    return low / factor, high * factor


def _period_limits(low: float, high: float) -> tuple[float, float]:
    """Return the ends of a linear scale for periods, which are moved apart for the same reason as those for errors."""
    return 0.95 * low, 1.05 * high


def _scale_measure_axis(axes: Any, measure: str) -> None:
    if measure == "period":
        axes.ticklabel_format(axis="y", useOffset=False)
        low, high = axes.get_ylim()
        axes.set_ylim(_period_limits(low, high))
    else:
        axes.set_yscale("log", nonpositive="mask")
        low, high = axes.get_ylim()
        axes.set_ylim(_widened(low, high, _LEAST_RATIO_ON_AXIS))


# Errors against one setting.


def _least_median_largest(errors: Sequence[float | None]) -> np.ndarray:
    """Return those three of the errors that exist, or three NaN."""
    known = [error for error in errors if error is not None]
    return np.quantile(known or [np.nan], [0, 0.5, 1])


def _mark_on_frame(axes: Any, positions: list[Any], height: float, marker: str, color: str, label: str) -> None:
    """Mark these positions at a share of the panel's height."""
    if not positions:
        return
    on_frame = {"transform": axes.get_xaxis_transform(), "clip_on": False}
    axes.plot(positions, [height] * len(positions), marker, color=color, markersize=4, **on_frame)
    axes.plot([], [], f"k{marker}", markersize=4, label=label)  # for the legend


def _draw_line(axes: Any, errors: ErrorsByPosition, style: Mapping[str, Any], line_index: int) -> None:
    """Draw the median at each position, in a band over the range, or with a bar if the points are not joined."""
    positions = list(errors)
    least, median, largest = np.transpose([_least_median_largest(group) for group in errors.values()])
    marker = "o" if len(positions) <= _MAX_MARKERS_ON_A_LINE else ""
    axes.plot(positions, median, marker=marker, markersize=3, **style)

    color = style["color"]
    if style["linestyle"]:
        axes.fill_between(positions, least, largest, color=color, alpha=0.2, linewidth=0)
    else:
        axes.vlines(positions, least, largest, color=color, alpha=0.2, linewidth=4)

    # A logarithmic scale cannot show these. The crosses of different lines take turns at four heights.
    missing = [position for position, group in errors.items() if None in group]
    height = 0.97 - 0.06 * (line_index % 4)
    _mark_on_frame(axes, missing, height, "x", color, "no value: the run failed, or has no such cycle or point")
    zeros = [position for position, group in errors.items() if 0 in group]
    _mark_on_frame(axes, zeros, 0.03, "v", color, "exactly zero")


def _line_styles(rows: Sequence[Row], line_keys: Sequence[str], is_joined: bool) -> dict[str, dict[str, Any]]:
    """Return the style of each line, by its label. It is the same in every panel."""
    labels = dict.fromkeys(_label(row, line_keys) for row in rows)
    has_legend = len(labels) <= _MAX_LINES_IN_LEGEND
    looks = cycle(product(("-", "--", ":"), SERIES))
    styles = {}
    for label, (dashes, color) in zip(labels, looks):
        styles[label] = {"color": color, "linestyle": dashes if is_joined else "", "label": label if has_legend else ""}
    return styles


def _errors_by_line(
    rows: Sequence[Row], measure: str, key: str, positions: Mapping[Any, Any], line_keys: Sequence[str]
) -> dict[str, ErrorsByPosition]:
    """Group the runs' values by their line's label, and then by the position of their setting `key`."""
    lines: dict[str, ErrorsByPosition] = {}
    for row in rows:
        label = _label(row, line_keys)
        if label not in lines:
            lines[label] = {position: [] for position in positions.values()}
        position = positions[row[key]]
        lines[label][position].append(row.get(measure))
    return lines


def _scale_setting_axis(axes: Any, key: str, values: list[float]) -> None:
    """Make the axis of a numeric setting logarithmic if its values lie far apart, and else mark each of a few."""
    is_wide = values[0] > 0 and values[-1] > _RATIO_FOR_LOG_AXIS * values[0]
    if is_wide and key != "seed":
        axes.set_xscale("log")
    elif len(values) <= _MAX_TICKS:
        axes.set_xticks(values)


def draw_lines(figure: Figure, results: SweepResults, key: str) -> None:
    """Draw each measure against one setting, with a row of panels for each system.

    Each combination of the other settings has its own line. If those are too many, one line stands for all.
    """
    rows_by_system = results.rows_by_system
    measures = results.measures
    if not measures:
        draw_message(figure, results.name, _ALL_FAILED)
        return

    line_keys = results.other_settings(key)
    pooled = []  # the settings over which a point of a line is the median
    if "seed" in results.swept and key != "seed":
        pooled.append("seeds")
    line_count = len({_label(row, line_keys) for row in results.rows})
    if line_count > _MAX_LINES:
        pooled += line_keys
        line_keys = []

    title = f"Sweep {results.name}: errors against {_in_words(key)}"
    if pooled:
        title += f", median and range over {_all_in_words(pooled)}"
    size = (max(WIDTH, 2.3 * len(measures)), 1.3 + 1.8 * len(rows_by_system))
    grid = panels(figure, title, len(rows_by_system), len(measures), size, sharex=True)

    is_numeric = results.is_numeric(key)
    values = results.values_of(key)
    positions = {value: value if is_numeric else literal(str(value)) for value in values}
    styles = _line_styles(results.rows, line_keys, is_joined=is_numeric and key != "seed")
    for axes, (system, measure) in zip(grid, product(rows_by_system, measures)):
        rows = rows_by_system[system]
        axes.set(title=literal(system), ylabel=_MEASURES[measure])
        if not _has_value(rows, measure):
            axes.set(yticks=[], title=f"{literal(system)}: none")
            continue
        lines = _errors_by_line(rows, measure, key, positions, line_keys)
        for line_index, (label, errors) in enumerate(lines.items()):
            _draw_line(axes, errors, styles[label], line_index)
        _scale_measure_axis(axes, measure)

    for axes in grid[-len(measures) :]:
        axes.set_xlabel(literal(_in_words(key)))
    if is_numeric:
        _scale_setting_axis(grid[0], key, values)  # which all panels share
    legend(figure, 3)


# Errors against two settings.


class _MapAxis:
    """A setting along one side of a heat map."""

    def __init__(self, results: SweepResults, key: str) -> None:
        self.key = key
        self.values = results.values_of(key)
        self._cell_by_value = {value: cell for cell, value in enumerate(self.values)}

    def cell_of(self, row: Row) -> int:
        return self._cell_by_value[row[self.key]]

    def label(self, axis: Any) -> None:
        stride = math.ceil(len(self.values) / _MAX_TICKS)
        cells = list(range(0, len(self.values), stride))
        axis.set_ticks(cells, [literal(_value_text(self.values[cell])) for cell in cells])
        axis.set_label_text(literal(_in_words(self.key)))


def _cell_medians(rows: Sequence[Row], measure: str, across: _MapAxis, up: _MapAxis) -> np.ndarray:
    """Return the measure's median (values up, values across) over the runs in each cell, or NaN if there are none."""
    values_by_cell = defaultdict(list)
    for row in rows:
        if row.get(measure) is not None:
            values_by_cell[up.cell_of(row), across.cell_of(row)].append(row[measure])

    medians = np.full((len(up.values), len(across.values)), np.nan)
    for cell, values in values_by_cell.items():
        medians[cell] = np.median(values)
    return medians


def _draw_cells(figure: Figure, axes: Any, medians: np.ndarray, measure: str) -> None:
    """Draw a heat map with its colour bar. A median of zero gets the colour of the least positive one."""
    positive = medians[medians > 0]
    low = positive.min()
    high = positive.max()
    if measure == "period":
        norm = Normalize(*_period_limits(low, high))
    else:
        norm = LogNorm(*_widened(low, high, _LEAST_RATIO_IN_COLORS))

    image = axes.imshow(np.maximum(medians, low), "viridis_r", norm, origin="lower", aspect="auto")
    colorbar = figure.colorbar(image, ax=axes, label=_MEASURES[measure])
    colorbar.ax.tick_params(which="minor", labelright=False)


def draw_map(figure: Figure, results: SweepResults, keys: tuple[str, str]) -> None:
    """Draw a heat map of each measure over two settings, for each system. A cell without a value is grey."""
    rows_by_system = results.rows_by_system
    measures = results.measures
    if not measures:
        draw_message(figure, results.name, _ALL_FAILED)
        return

    pooled = results.other_settings(*keys)
    if "seed" in results.swept:
        pooled = ["seeds", *pooled]
    title = f"Sweep {results.name}: errors against {_all_in_words(keys)}"
    if pooled:
        title += f", median over {_all_in_words(pooled)}"
    size = (max(WIDTH, 3.4 * len(measures)), 0.5 + 2.4 * len(rows_by_system))
    grid = panels(figure, title, len(rows_by_system), len(measures), size)

    across = _MapAxis(results, keys[0])
    up = _MapAxis(results, keys[1])
    for axes, (system, measure) in zip(grid, product(rows_by_system, measures)):
        medians = _cell_medians(rows_by_system[system], measure, across, up)
        if not (medians > 0).any():
            show_text(axes, f"{system}: no {measure} above zero")
            continue
        _draw_cells(figure, axes, medians, measure)
        axes.set(title=literal(system), facecolor="0.85")
        across.label(axes.xaxis)
        up.label(axes.yaxis)


# Errors against cost.


def best_trade_offs(points: np.ndarray) -> np.ndarray:
    """Return the Pareto front of the rows (cost, error): the indices of those that err less than every cheaper one.

    They are in the order of their costs.
    """
    costs = points[:, 0]
    errors = points[:, 1]
    order = np.lexsort((errors, costs))  # by cost, and then by error
    sorted_errors = errors[order]
    least_error_before = np.minimum.accumulate(np.append(np.inf, sorted_errors[:-1]))
    return order[sorted_errors < least_error_before]


def _name_front(axes: Any, points: np.ndarray, names: Sequence[str]) -> None:
    """Number a few evenly chosen points (N, 2) of the front, and list their names in the panel's corner."""
    evenly_spaced = np.linspace(0, len(points) - 1, _MAX_NAMED_TRADE_OFFS)
    chosen = np.unique(evenly_spaced.round().astype(int))
    for rank, index in enumerate(chosen, 1):
        if not names[index]:
            continue
        axes.annotate(rank, points[index], (-7, -9), textcoords="offset points", color=ACCENT, fontsize=7)
        height = 1.05 - 0.07 * rank
        axes.text(0.98, height, f"{rank}: {names[index]}", transform=axes.transAxes, ha="right", va="top", fontsize=6.5)


def _scale_cost_axis(axes: Any, cost: str, values: np.ndarray) -> None:
    is_wide = values.max() > _RATIO_FOR_LOG_AXIS * values.min()
    axes.set(xscale="log" if is_wide else "linear", xmargin=0.1, ymargin=0.15)
    if cost == "hidden_units" and not is_wide:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_trade_off(axes: Any, rows: Sequence[Row], cost: str, measure: str, keys: Sequence[str]) -> None:
    """Draw the runs' errors against their costs, and the Pareto front.

    The front is among the combinations of the settings `keys`, each at its median over seeds, so that no lucky seed
    makes it.
    """
    keys_in_names = [key for key in keys if key != cost]  # the axis shows the cost
    runs_by_setting = defaultdict(list)
    name_by_setting = {}
    for row in rows:
        setting = _label(row, keys)
        runs_by_setting[setting].append((row[cost], row[measure]))
        name_by_setting[setting] = _label(row, keys_in_names)

    runs = np.concatenate(list(runs_by_setting.values()))
    medians = np.array([np.median(group, axis=0) for group in runs_by_setting.values()])
    front = best_trade_offs(medians)
    axes.plot(*runs.T, ".", color=MUTED, alpha=0.4, markersize=3, label="a run")
    axes.plot(*medians.T, "o", color=NETWORK, markersize=3, label="a setting's median over seeds")
    axes.step(*medians[front].T, "o-", where="post", color=ACCENT, markersize=4, label="the best trade-offs")
    _scale_cost_axis(axes, cost, medians[:, 0])
    _scale_measure_axis(axes, measure)

    # Each of the front's names takes 7% of the panel's height.
    low, high = axes.get_ylim()
    room_for_names = 0.07 * min(len(front), _MAX_NAMED_TRADE_OFFS)
    axes.set_ylim(low, high * (high / low) ** room_for_names)
    names = list(name_by_setting.values())
    _name_front(axes, medians[front], [names[index] for index in front])


def _main_error(rows: Sequence[Row]) -> str:
    """Return the first of the main errors that most runs have, so that as few as can be drop out of the comparison."""

    def runs_with(measure: str) -> int:
        return sum(bool(row.get(measure)) for row in rows)

    return max(_MAIN_ERRORS, key=runs_with)


def draw_trade_offs(figure: Figure, results: SweepResults) -> None:
    """Draw each system's main error against the network's width, and against the time that its training took."""
    rows_by_system = results.rows_by_system
    if not results.measures:
        draw_message(figure, results.name, _ALL_FAILED)
        return

    title = f"Sweep {results.name}: error against width and time"
    grid = panels(figure, title, len(rows_by_system), len(_COSTS), (WIDTH, 0.9 + 2.4 * len(rows_by_system)))
    for axes, (system, cost) in zip(grid, product(rows_by_system, _COSTS)):
        rows = [row for row in rows_by_system[system] if row.get(cost) and row["status"] == "ok"]
        measure = _main_error(rows)
        rows = [row for row in rows if row.get(measure)]
        if not rows:
            show_text(axes, f"{system}: no run has an error and its {_COSTS[cost]}")
            continue
        _draw_trade_off(axes, rows, cost, measure, results.other_settings())
        axes.set(title=literal(system), xlabel=_COSTS[cost], ylabel=_MEASURES[measure])
    legend(figure, 3)

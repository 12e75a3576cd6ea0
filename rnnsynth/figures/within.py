"""A user's axes in the place of a whole figure, so that any of our figures can be one panel of theirs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.gridspec import GridSpec

_LEGEND_SIZE = "small"


class Within:
    """Offers the few methods of a `Figure` that our figures call.

    A figure with one panel is drawn in the axes themselves. One with several divides their space, and they become its
    first panel. Only a panel in three dimensions replaces them, unless they have three.
    """

    def __init__(self, given: Any) -> None:
        self.axes: list[Any] = []
        self._given = given
        self._figure = given.figure
        self._title = ""
        self._space = given.get_subplotspec()
        if self._space is None:  # axes that were placed by hand
            box = given.get_position()
            self._space = GridSpec(1, 1, self._figure, left=box.x0, right=box.x1, bottom=box.y0, top=box.y1)[0]

    def set_size_inches(self, *size: float) -> None:
        """Leave the size to the user."""

    def suptitle(self, title: str) -> None:
        self._title = title

    def finish(self) -> None:
        """Give the title to the first panel. A narrow panel has room for its last line alone."""
        first = self.axes[0] if self.axes else self._given
        if not first.get_title():
            first.set_title(self._title.rpartition("\n")[2])

    def _panel(self, space: Any, **options: Any) -> Any:
        wants_3d = options.get("projection") == "3d"
        is_first = not self.axes
        if is_first and wants_3d == (self._given.name == "3d"):
            axes = self._given
            if space is not self._space:
                axes.set_subplotspec(space)
            axes.set_title(options.get("title", axes.get_title()))
        else:
            if is_first:
                self._given.remove()
            axes = self._figure.add_subplot(space, **options)
        self.axes.append(axes)
        return axes

    def add_subplot(self, place: int, **options: Any) -> Any:
        rows, columns, number = map(int, str(place))
        if rows * columns == 1:
            return self._panel(self._space, **options)
        if not hasattr(self, "_grid"):
            self._grid = self._space.subgridspec(rows, columns)
        return self._panel(self._grid[number - 1], **options)

    def subplots(
        self, rows: int, columns: int, squeeze: bool, sharex: bool = False, sharey: bool = False, **ratios: Any
    ) -> np.ndarray:
        if rows * columns == 1:
            return np.array([self._panel(self._space)])
        panels = [self._panel(space) for space in self._space.subgridspec(rows, columns, **ratios)]
        for number, axes in enumerate(panels):
            if sharex and number:
                axes.sharex(panels[0])
            if sharey and number:
                axes.sharey(panels[0])
            is_lowest = number >= len(panels) - columns
            axes.tick_params(labelbottom=is_lowest or not sharex, labelleft=number % columns == 0 or not sharey)
        return np.array(panels)

    def subplot_mosaic(self, names: Sequence[Sequence[str]]) -> dict[str, Any]:
        """Return a panel for each name, which may fill several neighbouring cells of a row."""
        grid = self._space.subgridspec(len(names), len(names[0]))
        panels = {}
        for row, row_names in enumerate(names):
            for name in dict.fromkeys(row_names):
                first = row_names.index(name)
                panels[name] = self._panel(grid[row, first : first + row_names.count(name)])
        return panels

    def colorbar(self, *arguments: Any, **options: Any) -> Any:
        return self._figure.colorbar(*arguments, **options)

    def legend(self, handles: list[Any], labels: list[str], **_: Any) -> None:
        self.axes[0].legend(handles, labels, fontsize=_LEGEND_SIZE, frameon=True, framealpha=0.85, edgecolor="none")

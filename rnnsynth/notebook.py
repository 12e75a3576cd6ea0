"""What only a Jupyter kernel needs: a progress bar in the cell's output."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from typing import Any

from rnnsynth import progress


def _is_in_a_kernel() -> bool:
    """Return whether this runs in Jupyter or the like. A program that has not loaded IPython cannot."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class _CellBar:
    """An HTML bar, which needs no widgets. It appears with the first report, so quick work shows none."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._display: Any = None

    def show(self, task: str, fraction: float, detail: str) -> None:
        from IPython.display import display

        words = f"{task}: {fraction:.0%}, {time.monotonic() - self._started:.0f} s {detail}".rstrip()
        output = {"text/html": f'<progress value="{fraction:.3f}"></progress> {escape(words)}', "text/plain": words}
        if self._display is None:
            self._display = display(output, raw=True, display_id=True)
        else:
            self._display.update(output, raw=True)

    def remove(self) -> None:
        if self._display is not None:
            self._display.update({"text/html": "", "text/plain": ""}, raw=True)


@contextmanager
def progress_in_cell() -> Iterator[None]:
    """Show the progress of the work within the block, if this is a notebook and no other bar does so already."""
    if progress.listeners or not _is_in_a_kernel():
        yield
        return

    bar = _CellBar()
    progress.listeners.append(bar.show)
    try:
        yield
    finally:
        progress.listeners.remove(bar.show)
        bar.remove()

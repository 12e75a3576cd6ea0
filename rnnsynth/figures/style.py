"""The look that all figures share, and how they are saved."""

import textwrap
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from rnnsynth.files import built_in_memory

TRUE = "#2ca25f"  # green, for the system or the recording
NETWORK = "#1848b8"  # blue
ACCENT = "#d55e00"  # orange
MUTED = "#777777"
SERIES = (NETWORK, ACCENT, TRUE, "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")

# The true orbit is a band, so that it still shows where the network's lies on top of it.
TRUE_LINE: dict[str, Any] = {"color": TRUE, "linewidth": 2.6, "alpha": 0.6, "solid_capstyle": "round"}
NETWORK_LINE: dict[str, Any] = {"color": NETWORK, "linewidth": 0.8}

WIDTH = 7.0  # inches: a journal's two columns
_DPI = 200
_OPTIONS_BY_FORMAT: dict[str, Any] = {
    "png": {"pil_kwargs": {"compress_level": 3}},  # packed less tightly, it takes a fraction of the time
    "pdf": {"metadata": {"CreationDate": None}},  # without a date, it is the same each time
}
_WIDE_RATIO = 1e3  # of a logarithmic axis's ends, beyond which its whole powers of ten are ticks enough
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LAYOUT_TABLES = ("GSUB", "GPOS", "GDEF", "MATH", "kern")
_STYLE: Any = {
    "font.size": 8.5,
    "axes.titlesize": 9,
    "figure.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "pdf.fonttype": 42,
    "figure.constrained_layout.use": False,
    "figure.autolayout": False,
}


@contextmanager
def styled() -> Iterator[None]:
    """Apply the shared look within the block, and silence the warnings about what cannot be drawn."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph .* missing|Data has no positive values")
        yield


def power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(_SUPERSCRIPTS)


def number(value: float, digits: int = 3) -> str:
    """Return the number as a journal prints it: 10⁶, 2.5 × 10⁻⁷, −0.3."""
    text = f"{value + 0.0:.{digits}g}"  # adding 0.0 turns -0.0 into 0.0
    mantissa, _, exponent = text.partition("e")
    mantissa = mantissa.replace("-", "−")
    if not exponent:
        return mantissa
    power = power_of_ten(int(exponent))
    return power if mantissa == "1" else f"{mantissa} × {power}"


def label_powers(axis: Any) -> None:
    """If a logarithmic axis spans many decades, label it in plain text and leave out its minor ticks.

    Typesetting each label as mathematics, and laying out a hundred minor ticks, is most of such a figure's time.
    """
    low, high = axis.get_view_interval()
    if low > 0 and high > _WIDE_RATIO * low:
        axis.set_major_formatter(lambda value, _: power_of_ten(round(np.log10(value))))
        axis.set_minor_locator(NullLocator())


def keep_span(axes: Any, least: float) -> None:
    """Widen the y axis to that span, so that a value which is constant but for rounding looks so."""
    low, high = axes.get_ylim()
    if high - low < least:
        middle = (low + high) / 2
        axes.set_ylim(middle - least / 2, middle + least / 2)


def literal(text: str) -> str:
    """Return a user's text so escaped that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def start_figure(figure: Figure, title: str, size: tuple[float, float]) -> None:
    """Give the figure its title, and its width and height in inches."""
    figure.set_size_inches(*size)
    figure.suptitle(literal(title))


def panels(figure: Figure, title: str, rows: int, columns: int, size: tuple[float, float], **options: Any) -> Any:
    """Start the figure with a grid of axes, and return them as a flat array, row by row."""
    start_figure(figure, title, size)
    return figure.subplots(rows, columns, squeeze=False, **options).ravel()


def legend(figure: Figure, columns: int = 4) -> None:
    """Add one legend below all panels, with each label once."""
    handles_by_label: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        handles_by_label.update(zip(labels, handles))
    if handles_by_label:
        figure.legend(
            list(handles_by_label.values()), list(handles_by_label), loc="outside lower center", ncols=columns
        )


def show_text(axes: Any, text: str) -> None:
    """Show that text in place of the panel."""
    axes.set_axis_off()
    wrapped = literal(textwrap.fill(text, 60))
    axes.text(0.5, 0.5, wrapped, ha="center", va="center", transform=axes.transAxes)


def draw_message(figure: Figure, title: str, text: str) -> None:
    """Show that text in place of a figure that cannot be drawn."""
    (axes,) = panels(figure, title, 1, 1, (5, 1.6))
    show_text(axes, text)


@contextmanager
def _without_layout_tables() -> Iterator[None]:
    """Have fontTools leave a font's tables for typesetting out of a PDF, whose text is set already.

    Reading those takes a third of a figure's time, and matplotlib has no option for it.
    """
    from fontTools.subset import Options

    usual = Options().drop_tables
    Options._drop_tables_default = [*usual, *_LAYOUT_TABLES]
    try:
        yield
    finally:
        Options._drop_tables_default = usual


def save(stem: Path, draw: Callable[[Figure], None]) -> None:
    """Draw a new figure, and write it as `stem`.png and `stem`.pdf."""
    with styled(), _without_layout_tables():
        figure = Figure(layout="constrained", dpi=_DPI)
        FigureCanvasAgg(figure)
        draw(figure)

        # The layout is made once and then kept, or each format would be laid out again, and drawn twice for that.
        engine = figure.get_layout_engine()
        assert engine
        engine.execute(figure)
        figure.set_layout_engine(None)

        for suffix, options in _OPTIONS_BY_FORMAT.items():
            with built_in_memory(f"{stem}.{suffix}") as stream:
                figure.savefig(stream, format=suffix, dpi=_DPI, **options)

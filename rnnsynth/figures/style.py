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

TRUE, NETWORK, ACCENT, MUTED = "#2ca25f", "#1848b8", "#d55e00", "#777777"
SERIES = ("#1848b8", "#d55e00", "#2ca25f", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
WIDTH = 7.0  # inches: a journal's two columns
FORMATS = ("png", "pdf")
_DPI = 200
# A PDF without a date is the same each time. A PNG that is packed less tightly takes a fraction of the time.
_OPTIONS: dict[str, Any] = {"pdf": {"metadata": {"CreationDate": None}}, "png": {"pil_kwargs": {"compress_level": 3}}}
_MANY_DECADES = 1e3
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LAYOUT_TABLES = ("GSUB", "GPOS", "GDEF", "MATH", "kern")
# The true orbit is a band, so that it still shows where the network's lies on top of it.
TRUE_LINE: dict[str, Any] = {"color": TRUE, "linewidth": 2.6, "alpha": 0.6, "solid_capstyle": "round"}
NETWORK_LINE: dict[str, Any] = {"color": NETWORK, "linewidth": 0.8}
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
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph .* missing|Data has no positive values")
        yield


def power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(_SUPERSCRIPTS)


def number(value: float, digits: int = 3) -> str:
    """Return the number as a journal prints it: 10⁶, 2.5 × 10⁻⁷, −0.3."""
    mantissa, _, exponent = f"{value + 0.0:.{digits}g}".partition("e")
    mantissa = mantissa.replace("-", "−")
    if not exponent:
        return mantissa
    power = power_of_ten(int(exponent))
    return power if mantissa == "1" else f"{mantissa} × {power}"


def label_powers(axis: Any) -> None:
    """Label a logarithmic axis in plain text, and leave out its minor ticks if it spans many decades.

    Typesetting each label as mathematics, and laying out a hundred minor ticks, is most of such a figure's time.
    """
    low, high = axis.get_view_interval()
    if high > _MANY_DECADES * low > 0:
        axis.set_major_formatter(lambda value, _: power_of_ten(round(np.log10(value))))
        axis.set_minor_locator(NullLocator())


def literal(text: str) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def panels(figure: Figure, title: str, rows: int, columns: int, size: tuple[float, float], **options: Any) -> Any:
    """A flat array of axes under a title."""
    figure.set_size_inches(*size)
    figure.suptitle(literal(title))
    return figure.subplots(rows, columns, squeeze=False, **options).ravel()


def legend(figure: Figure, columns: int = 4) -> None:
    """One legend below all panels, with each label once."""
    entries = {label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels())}
    if entries:
        figure.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=columns)


def say(axes: Any, text: str) -> None:
    axes.set_axis_off()
    axes.text(0.5, 0.5, literal(textwrap.fill(text, 60)), ha="center", va="center", transform=axes.transAxes)


def draw_message(figure: Figure, title: str, text: str) -> None:
    say(panels(figure, title, 1, 1, (5, 1.6))[0], text)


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
    """Draw a new figure, and write it in every format."""
    with styled(), _without_layout_tables():
        figure = Figure(layout="constrained", dpi=_DPI)
        FigureCanvasAgg(figure)
        draw(figure)
        engine = figure.get_layout_engine()
        assert engine
        engine.execute(figure)
        figure.set_layout_engine(None)  # or each format is laid out again, and drawn twice for that
        for suffix in FORMATS:
            with built_in_memory(f"{stem}.{suffix}") as stream:
                figure.savefig(stream, format=suffix, dpi=_DPI, **_OPTIONS[suffix])

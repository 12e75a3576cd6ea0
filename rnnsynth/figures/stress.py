"""The orbit error against each kind of fault."""

import numpy as np
from matplotlib.figure import Figure

from rnnsynth.analysis.stress import TOLERABLE, Stress
from rnnsynth.errors import Unavailable
from rnnsynth.figures.style import ACCENT, MUTED, NETWORK, WIDTH, draw_message, legend, panels

_LABELS = {
    "weights": "relative fault in W",
    "units": "noise in the units",
    "lesions": "share of units lost",
    "bits": "precision of W",
}
_FLAT = 1.05  # faults that raise the error by less are left off the axis, but for the largest of them


def draw_stress(figure: Figure, title: str, found: Stress | Unavailable) -> None:
    if isinstance(found, Unavailable):
        return draw_message(figure, title, f"Left out: {found.reason}.")
    grid = panels(figure, title, 1, len(_LABELS), (WIDTH + 1, 3.1), sharey=True)
    for axes, (kind, curve) in zip(grid, found.curves.items()):
        x, median, quartiles = curve.levels, curve.median, curve.quartiles
        if kind == "bits":
            x, median = np.arange(len(x) + 1.0), np.append(found.single, median)
            quartiles = np.vstack([[np.nan, np.nan], quartiles])
            axes.set_xticks(x, ["f32", *(f"{bits:g} bit" for bits in curve.levels)])
        else:
            first = max(int(np.argmax(~(median < _FLAT * found.sound))) - 1, 0)
            x, median, quartiles = x[first:], median[first:], quartiles[first:]
            axes.set_xscale("log")
            if kind == "lesions":
                axes.set_xticks(x, [f"{share:.0%}" for share in x])
                axes.set_xticks([], minor=True)
        axes.fill_between(x, *quartiles.T, color=NETWORK, alpha=0.2, linewidth=0)
        axes.plot(x, median, "o-", color=NETWORK, markersize=3, label="median and quartiles")
        if (lost := np.isinf(median)).any():
            top = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.plot(x[lost], np.ones(lost.sum()), "x", color=ACCENT, label="most orbits lost", **top)
        axes.axhline(found.sound, color=MUTED, linestyle="--", linewidth=0.8, label="no fault")
        axes.axhline(TOLERABLE, color=ACCENT, linestyle=":", linewidth=0.8, label="a tenth of the radius")
        axes.set(xlabel=_LABELS[kind], yscale="log")
    grid[0].set_ylabel(f"RMS error over t = {found.horizon:g},\nin radii of the attractor")
    return legend(figure)

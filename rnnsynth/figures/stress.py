"""The orbit error against each kind of fault."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rnnsynth.analysis.stress import TOLERABLE, FaultCurve, Stress
from rnnsynth.errors import Unavailable
from rnnsynth.figures.style import ACCENT, MUTED, NETWORK, WIDTH, draw_message, legend, panels

_LABELS = {
    "weights": "relative fault in W",
    "units": "noise in the units",
    "lesions": "share of units lost",
    "bits": "precision of W",
}
_NOTICEABLE = 1.05  # faults that raise the error by a smaller factor are left off the axis, but for the largest of them


def _draw_errors(axes: Any, positions: np.ndarray, median: np.ndarray, quartiles: np.ndarray) -> None:
    """Draw the errors' median (L,) and quartiles (L, 2). An infinite median is marked on top of the frame."""
    axes.fill_between(positions, *quartiles.T, color=NETWORK, alpha=0.2, linewidth=0)
    axes.plot(positions, median, "o-", color=NETWORK, markersize=3, label="median and quartiles")

    lost = positions[np.isinf(median)]
    if len(lost):
        on_frame = {"transform": axes.get_xaxis_transform(), "clip_on": False}
        axes.plot(lost, np.ones(len(lost)), "x", color=ACCENT, label="most orbits lost", **on_frame)


def _draw_against_precision(axes: Any, curve: FaultCurve, float32_error: float) -> None:
    """Draw the error in float32, which has no quartiles, and then that for each number of bits."""
    labels = ["f32", *(f"{bits:g} bit" for bits in curve.levels)]
    positions = np.arange(len(labels), dtype=float)
    median = np.append(float32_error, curve.median)
    quartiles = np.vstack([[np.nan, np.nan], curve.quartiles])
    axes.set_xticks(positions, labels)
    _draw_errors(axes, positions, median, quartiles)


def _draw_against_level(axes: Any, kind: str, curve: FaultCurve, faultless_error: float) -> None:
    """Draw the error against the size of the fault, from the last level that has no effect."""
    has_no_effect = curve.median < _NOTICEABLE * faultless_error
    first_with_effect = int(np.argmax(~has_no_effect))
    shown = slice(max(first_with_effect - 1, 0), None)
    levels = curve.levels[shown]

    axes.set_xscale("log")
    if kind == "lesions":
        axes.set_xticks(levels, [f"{share:.0%}" for share in levels])
        axes.set_xticks([], minor=True)
    _draw_errors(axes, levels, curve.median[shown], curve.quartiles[shown])


def draw_stress(figure: Figure, title: str, stress: Stress | Unavailable) -> None:
    """Draw a panel for each kind of fault."""
    if isinstance(stress, Unavailable):
        draw_message(figure, title, f"Left out: {stress.reason}.")
        return

    grid = panels(figure, title, 1, len(_LABELS), (WIDTH + 1, 3.1), sharey=True)
    for axes, (kind, curve) in zip(grid, stress.curves.items()):
        if kind == "bits":
            _draw_against_precision(axes, curve, float32_error=stress.float32_error)
        else:
            _draw_against_level(axes, kind, curve, faultless_error=stress.faultless_error)
        axes.axhline(stress.faultless_error, color=MUTED, linestyle="--", linewidth=0.8, label="no fault")
        axes.axhline(TOLERABLE, color=ACCENT, linestyle=":", linewidth=0.8, label="a tenth of the radius")
        axes.set(xlabel=_LABELS[kind], yscale="log")
    grid[0].set_ylabel(f"RMS error over t = {stress.horizon:g},\nin radii of the attractor")
    legend(figure)

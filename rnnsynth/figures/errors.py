"""Errors over time and over training, and the drift of the hidden units."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rnnsynth.analysis.comparison import Comparison
from rnnsynth.analysis.paper_figures import log10_e_l
from rnnsynth.figures.style import (
    ACCENT,
    MUTED,
    NETWORK,
    SERIES,
    TRUE,
    WIDTH,
    draw_message,
    label_powers,
    legend,
    literal,
    number,
    panels,
    power_of_ten,
)
from rnnsynth.files import rounded_down
from rnnsynth.network.factors import Fit
from rnnsynth.network.weights import Weights

_LEAST_EXPONENT = -17  # of ten, that is shown. Any smaller error is rounding
_LARGEST_EXPONENT = 999  # stands for an infinite bound, so that its line runs off the top
_FORMULA_STRIDE = 10  # the drift's formula is smooth, so every tenth time is enough to draw it


def _note_on_rewrites(rewritten: str, audit_error: float | None) -> str:
    note = f"These errors are for {rewritten}."
    if audit_error is not None:
        note += f" Against your own equations, the error is {number(audit_error, 2)} of a state's range."
    return textwrap.fill(literal(note), 95)


def _draw_proved_bound(axes: Any, times: np.ndarray, bound: np.ndarray, proved_for: str | None) -> None:
    """Draw the bound, which may end before the times do."""
    label = "proved bound"
    if proved_for:
        label += f", for\n{textwrap.fill(literal(proved_for), 40)}"
    log_bound = np.minimum(np.log10(bound), _LARGEST_EXPONENT)
    axes.plot(times[: len(bound)], log_bound, color=TRUE, linewidth=2, label=label)


def _mark_horizons(axes: Any, metrics: Mapping[str, Any], duration: float, log_tolerance: float) -> None:
    """Mark the times at which the estimate and the bound pass the orbit tolerance."""
    estimated = metrics.get("horizon_estimate")
    if estimated is not None and estimated < duration:
        label = f"estimated horizon, t = {number(estimated)}"
        axes.plot(estimated, log_tolerance, "v", color=ACCENT, label=label, zorder=5)

    proved = metrics.get("horizon_proved")
    if proved:
        label = f"proved horizon, t = {number(float(rounded_down(proved)))}"
        axes.plot(proved, log_tolerance, "^", color=TRUE, clip_on=False, label=label, zorder=5)


def draw_error(
    figure: Figure,
    title: str,
    orbits: Comparison,
    metrics: Mapping[str, Any],
    estimate: np.ndarray | None,
    bound: np.ndarray | None,
    rewritten: str | None,
) -> None:
    """Draw the orbits' error over time, with its `estimate` (orbits, T), its proved `bound` and the paper's E_L.

    The logarithms are plotted on a linear axis, since E_L itself overflows. `rewritten` says how the system differs
    from the user's.
    """
    (axes,) = panels(figure, title, 1, 1, (WIDTH, 3.8))
    if rewritten:
        axes.set_title(_note_on_rewrites(rewritten, metrics["audit_error"]))

    times = orbits.times
    log_error = np.log10(orbits.all_errors.max(axis=0))
    axes.plot(times, log_error, color=NETWORK, label="measured error (largest over the orbits)", zorder=4)
    if estimate is not None:
        log_estimate = np.log10(estimate.max(axis=0))
        axes.plot(times, log_estimate, "--", color=ACCENT, label="first-order estimate (no bound)")
    if bound is not None:
        _draw_proved_bound(axes, times, bound, metrics.get("proved_for"))
    if metrics["e_max"] is not None:
        log_e_l = log10_e_l(metrics["e_max"], metrics["lipschitz"], times)
        axes.plot(times, log_e_l, "-.", color="black", linewidth=0.9, label="the paper's $E_L$ (from sampled figures)")

    log_tolerance = np.log10(metrics["orbit_tolerance"])
    axes.axhline(log_tolerance, color=MUTED, linestyle=":", label="orbit tolerance")
    _mark_horizons(axes, metrics, times[-1], log_tolerance)

    # The measured error and the tolerance set the range. The other curves may leave it.
    shown = np.append(log_error[np.isfinite(log_error)], log_tolerance)
    bottom = max(shown.min(), _LEAST_EXPONENT) - 0.5
    top = shown.max() + 2.5
    axes.set(xlim=(0, times[-1]), ylim=(bottom, top), xlabel="t", ylabel="|ω − q|")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(lambda exponent, _: power_of_ten(round(exponent)))
    legend(figure, 2)


def draw_drift(figure: Figure, title: str, network: Weights, orbits: Comparison) -> None:
    """Draw the drift δ(t) = |η - (B ω + θ)| of the hidden units along the first orbit, and its closed form."""
    (axes,) = panels(figure, title, 1, 1, (4.6, 3.2))
    times = orbits.times
    axes.plot(times, orbits.drift[0], color=NETWORK, linewidth=2.2, alpha=0.7, label="measured")

    fewer_times = times[::_FORMULA_STRIDE]
    formula = np.linalg.norm(network.offset(fewer_times) - network.theta, axis=1)
    label = "0: the rest is rounding" if network.form == "exact" else "|θ| (1 − exp(−t/τ))"
    axes.plot(fewer_times, formula, "--", color=ACCENT, label=label)

    axes.set(xlabel="t", ylabel="δ(t) = |η − (Bω + θ)|", xlim=(0, times[-1]))
    axes.yaxis.set_major_formatter(lambda value, _: number(value))
    legend(figure)


def draw_training(figure: Figure, title: str, fits: Sequence[Fit], objective: str | None) -> None:
    """Draw the errors of the system's fit, and of any forcing's, against the seconds of training.

    A fit's history has the columns seconds, MSE and largest error. A trainer that records neither of those errors
    has its own `objective` in place of the MSE.
    """
    if len(fits[0].history) == 0:
        draw_message(figure, title, f"There is no training curve, as the network is {fits[0].method}.")
        return
    if not any(fit.history[:, 1].any() for fit in fits):
        draw_message(figure, title, "There is no training curve, as the fit's error is exactly zero.")
        return

    if objective:
        curve_names = [objective]
        width = 4.5
    else:
        curve_names = ["MSE,\nvalidation points", "largest error,\nvalidation points"]
        width = WIDTH
    grid = panels(figure, title, 1, len(curve_names), (width, 3))

    for column, (axes, name) in enumerate(zip(grid, curve_names), 1):
        for fit, color, part in zip(fits, SERIES, ("system", "forcing")):
            marker = "" if fit.method == "adam" else "."
            seconds = fit.history[:, 0]
            axes.plot(seconds, fit.history[:, column], marker=marker, color=color, label=f"{part}: {fit.method}")
        axes.set(xlabel="seconds", ylabel=name, yscale="log", xlim=(0, None))
        label_powers(axes.yaxis)
    legend(figure)

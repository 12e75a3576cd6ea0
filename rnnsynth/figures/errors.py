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


def draw_error(
    figure: Figure,
    title: str,
    orbits: Comparison,
    metrics: Mapping[str, Any],
    estimate: np.ndarray | None,
    bound: np.ndarray | None,
    rewritten: str | None,
) -> None:
    """Exponents are plotted, since E_L itself overflows. `rewritten` says how the system differs from the user's."""
    (axes,) = panels(figure, title, 1, 1, (WIDTH, 3.8))
    if rewritten:
        note = f"These errors are for {rewritten}."
        if metrics["audit_error"] is not None:
            note += f" Against your own equations, the error is {number(metrics['audit_error'], 2)} of a state's range."
        axes.set_title(textwrap.fill(literal(note), 95))
    times, measured, limit = orbits.times, np.log10(orbits.all_errors.max(axis=0)), np.log10(metrics["orbit_tolerance"])
    axes.plot(times, measured, color=NETWORK, label="measured error (largest over the orbits)", zorder=4)
    if estimate is not None:
        axes.plot(times, np.log10(estimate.max(axis=0)), "--", color=ACCENT, label="first-order estimate (no bound)")
    if bound is not None:
        subject = f", for\n{textwrap.fill(literal(metrics['proved_for']), 40)}" if metrics.get("proved_for") else ""
        axes.plot(
            times[: len(bound)],
            np.minimum(np.log10(bound), 999),
            color=TRUE,
            linewidth=2,
            label=f"proved bound{subject}",
        )
    if metrics["e_max"] is not None:
        paper = log10_e_l(metrics["e_max"], metrics["lipschitz"], times)
        axes.plot(times, paper, "-.", color="black", linewidth=0.9, label="the paper's $E_L$ (from sampled figures)")
    axes.axhline(limit, color=MUTED, linestyle=":", label="orbit tolerance")
    horizon = metrics.get("horizon_estimate")
    if horizon is not None and horizon < times[-1]:
        axes.plot(horizon, limit, "v", color=ACCENT, label=f"estimated horizon, t = {number(horizon)}", zorder=5)
    if proved := metrics.get("horizon_proved"):
        label = f"proved horizon, t = {number(float(rounded_down(proved)))}"
        axes.plot(proved, limit, "^", color=TRUE, clip_on=False, label=label, zorder=5)
    seen = np.append(measured[np.isfinite(measured)], limit)
    axes.set(xlim=(0, times[-1]), ylim=(max(seen.min(), -17) - 0.5, seen.max() + 2.5), xlabel="t", ylabel="|ω − q|")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(lambda exponent, _: power_of_ten(round(exponent)))
    legend(figure, 2)


def draw_drift(figure: Figure, title: str, network: Weights, orbits: Comparison) -> None:
    (axes,) = panels(figure, title, 1, 1, (4.6, 3.2))
    times, exact = orbits.times, network.form == "exact"
    axes.plot(times, orbits.drift[0], color=NETWORK, linewidth=2.2, alpha=0.7, label="measured")
    formula = np.linalg.norm(network.offset(times[::10]) - network.theta, axis=1)
    label = "0: the rest is rounding" if exact else "|θ| (1 − exp(−t/τ))"
    axes.plot(times[::10], formula, "--", color=ACCENT, label=label)
    axes.set(xlabel="t", ylabel="δ(t) = |η − (Bω + θ)|", xlim=(0, times[-1]))
    axes.yaxis.set_major_formatter(lambda value, _: number(value))
    legend(figure)


def draw_training(figure: Figure, title: str, fits: Sequence[Fit], objective: str | None) -> None:
    """`objective` names the curve of a trainer that records neither the field's MSE nor its largest error."""
    if not len(fits[0].history):
        draw_message(figure, title, f"There is no training curve, as the network is {fits[0].method}.")
        return
    if not any(fit.history[:, 1].any() for fit in fits):
        draw_message(figure, title, "There is no training curve, as the fit's error is exactly zero.")
        return
    names = [objective] if objective else ["MSE,\nvalidation points", "largest error,\nvalidation points"]
    grid = panels(figure, title, 1, len(names), (4.5 if objective else WIDTH, 3))
    for column, (axes, name) in enumerate(zip(grid, names), 1):
        for fit, color, part in zip(fits, SERIES, ("system", "forcing")):
            marker = "" if fit.method == "adam" else "."
            axes.plot(*fit.history[:, [0, column]].T, marker=marker, color=color, label=f"{part}: {fit.method}")
        axes.set(xlabel="seconds", ylabel=name, yscale="log", xlim=(0, None))
        label_powers(axes.yaxis)
    legend(figure)

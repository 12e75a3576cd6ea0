"""The paper's study of a falling time constant, in both forms."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rnnsynth.analysis.comparison import TauStudy
from rnnsynth.figures.orbits import name_axes
from rnnsynth.figures.style import NETWORK, WIDTH, legend, number, panels
from rnnsynth.fitted.system import FittedSystem

_PALE_TRUE = "#a6dcbd"  # opaque, so that orbits which overlap do not darken it


def _draw_panel(axes: Any, heading: str, true_orbits: np.ndarray, network_orbits: np.ndarray) -> None:
    """Draw the orbits (orbits, T, 2) of the system and of one network, with their largest distance in the title."""
    for true_orbit, network_orbit in zip(true_orbits, network_orbits):
        axes.plot(*true_orbit.T, color=_PALE_TRUE, linewidth=3, zorder=1, label="true orbit")
        axes.plot(*network_orbit.T, color=NETWORK, linewidth=0.5, zorder=2, label="RNN")
    error = np.linalg.norm(network_orbits - true_orbits, axis=2).max()
    axes.set_title(f"{heading}\nerror {number(error, 2)}")


def draw_tau_study(figure: Figure, system: FittedSystem, result: TauStudy) -> None:
    """Draw the orbits with a row for each form, and a column for each τ."""
    title = f"{system.name} as τ falls, up to t = {system.duration:g}"
    tau_count = len(result.forms["paper"])
    grid = panels(figure, title, 2, tau_count, (WIDTH, 4.7), sharex=True, sharey=True).reshape(2, tau_count)

    for row_of_axes, (form, runs) in zip(grid, result.forms.items()):
        for axes, (tau, network_orbits) in zip(row_of_axes, runs):
            _draw_panel(axes, f"{form} form, τ = {number(tau)}", result.true, network_orbits)
            name_axes(axes, system.states)
            axes.set_aspect("equal")
            axes.label_outer()
    legend(figure)

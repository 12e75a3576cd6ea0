"""The paper's study of a falling time constant, in both forms."""

import numpy as np
from matplotlib.figure import Figure

from rnnsynth.analysis.comparison import TauStudy
from rnnsynth.figures.orbits import name_axes
from rnnsynth.figures.style import NETWORK, WIDTH, legend, number, panels
from rnnsynth.fitted.system import FittedSystem

_PALE_TRUE = "#a6dcbd"  # opaque, so that orbits which overlap do not darken it


def draw_tau_study(figure: Figure, system: FittedSystem, result: TauStudy) -> None:
    """A row for each form, and a column for each τ."""
    true, study = result.true, result.forms
    count = len(study["paper"])
    title = f"{system.name} as τ falls, up to t = {system.duration:g}"
    grid = panels(figure, title, 2, count, (WIDTH, 4.7), sharex=True, sharey=True)
    for row, (form, networks) in zip(grid.reshape(2, -1), study.items()):
        for axes, (tau, orbits) in zip(row, networks):
            for index in range(len(true)):
                axes.plot(*true[index].T, color=_PALE_TRUE, linewidth=3, zorder=1, label="true orbit")
                axes.plot(*orbits[index].T, color=NETWORK, linewidth=0.5, zorder=2, label="RNN")
            error = np.linalg.norm(orbits - true, axis=2).max()
            axes.set_title(f"{form} form, τ = {number(tau)}\nerror {number(error, 2)}")
            name_axes(axes, system.states)
            axes.set_aspect("equal")
            axes.label_outer()
    legend(figure)

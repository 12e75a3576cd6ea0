"""The paper's study of a falling time constant, in both forms."""

import numpy as np
from matplotlib.figure import Figure

from rnnsynth.analysis.comparison import TauStudy
from rnnsynth.figures.orbits import name_axes
from rnnsynth.figures.style import ACCENT, NETWORK_LINE, TRUE_LINE, WIDTH, legend, panels
from rnnsynth.fitted.system import FittedSystem


def draw_tau_study(figure: Figure, system: FittedSystem, result: TauStudy) -> None:
    true, study = result.true, result.forms
    count = len(study["paper"]) - 1
    grid = panels(
        figure,
        f"{system.name} as τ falls, up to t = {system.duration:g}",
        2,
        count,
        (WIDTH, 5.6),
        sharex=True,
        sharey=True,
    )
    for row, (form, ((first, original), *lowered)) in zip(grid.reshape(2, -1), study.items()):
        for axes, (tau, orbits) in zip(row, lowered):
            for index in range(len(true)):
                axes.plot(*true[index].T, **TRUE_LINE, label="true orbit")
                axes.plot(*original[index].T, **NETWORK_LINE, label=f"RNN at τ = $10^{np.log10(first):.0f}$")
                axes.plot(
                    *orbits[index].T, color=ACCENT, linewidth=0.8, linestyle=(0, (3, 2)), label="RNN at the panel's τ"
                )
            error = np.linalg.norm(orbits - true, axis=2).max()
            axes.set_title(f"{form} form, τ = $10^{np.log10(tau):.0f}$\norbit error {error:.2g}")
            name_axes(axes, system.states)
            axes.set_aspect("equal")
            axes.label_outer()
    legend(figure)

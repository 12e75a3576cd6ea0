"""The table of runs as a picture."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

from matplotlib.figure import Figure

from rnnsynth.figures.style import ACCENT, MUTED, NETWORK, SERIES, TRUE, WIDTH, draw_message, legend, literal, panels
from rnnsynth.settings import RECIPES, Settings

Row = Mapping[str, Any]


def draw_accuracy(figure: Figure, rows: Sequence[Row]) -> None:
    rows = [row for row in rows if row.get("e_max")]
    systems = list(dict.fromkeys(row["system"] for row in rows))
    if not systems:
        return draw_message(
            figure,
            "E_max",
            "No run has an E_max: a recording has no true field, and a spiking network none of its own.",
        )
    (axes,) = panels(figure, "Largest error in the field", 1, 1, (WIDTH, 1.6 + 0.3 * len(systems)))
    colors = dict(zip(dict.fromkeys([Settings.recipe, *RECIPES]), cycle((NETWORK, ACCENT, *SERIES[3:]))))
    for row in rows:
        place, color = systems.index(row["system"]), colors[row["recipe"]]
        if "printed_e_max" in row:
            axes.plot(row["printed_e_max"], place, "s", color=MUTED, markersize=4, label="printed in the paper")
            axes.plot(
                row["printed_e_max_root"],
                place,
                "s",
                color=MUTED,
                fillstyle="none",
                markersize=4,
                label="its square root",
            )
        axes.plot(row["e_max"], place, "o", color=color, markersize=5, label=f"recipe {row['recipe']}, sampled")
        if row.get("e_max_proved"):
            axes.plot(
                row["e_max_proved"], place, "|", color=TRUE, markersize=11, markeredgewidth=1.5, label="proved bound"
            )
    axes.set(xscale="log", xlabel=r"$E_\mathrm{max}$", ylim=(len(systems) - 0.5, -0.5))
    axes.set_yticks(range(len(systems)), list(map(literal, systems)))
    axes.grid(axis="y", linewidth=0.3)
    return legend(figure, 3)

"""The table of runs as a picture."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

from matplotlib.figure import Figure

from rnnsynth.figures.style import ACCENT, MUTED, NETWORK, SERIES, TRUE, WIDTH, draw_message, legend, literal, panels
from rnnsynth.settings import RECIPES, Settings

Row = Mapping[str, Any]


def _colors_by_recipe() -> dict[str, str]:
    """Return a colour for each recipe. The default one has the network's, and green is kept for the proved bounds."""
    recipes = dict.fromkeys([Settings.recipe, *RECIPES])
    colors = cycle((NETWORK, ACCENT, *SERIES[3:]))
    return dict(zip(recipes, colors))


def _mark_run(axes: Any, row: Row, height: int, color: str) -> None:
    """Mark a run's sampled E_max, with its proved bound and the paper's figure where it has those."""
    if "printed_e_max" in row:
        printed = {"color": MUTED, "markersize": 4}
        axes.plot(row["printed_e_max"], height, "s", **printed, label="printed in the paper")
        axes.plot(row["printed_e_max_root"], height, "s", **printed, fillstyle="none", label="its square root")

    axes.plot(row["e_max"], height, "o", color=color, markersize=5, label=f"recipe {row['recipe']}, sampled")
    if row.get("e_max_proved"):
        axes.plot(
            row["e_max_proved"], height, "|", color=TRUE, markersize=11, markeredgewidth=1.5, label="proved bound"
        )


def draw_accuracy(figure: Figure, rows: Sequence[Row]) -> None:
    """Draw the largest error in the field of each run, with a line for each system."""
    rows = [row for row in rows if row.get("e_max")]
    if not rows:
        message = "No run has an E_max: a recording has no true field, and a spiking network none of its own."
        draw_message(figure, "E_max", message)
        return

    systems = list(dict.fromkeys(row["system"] for row in rows))
    (axes,) = panels(figure, "Largest error in the field", 1, 1, (WIDTH, 1.6 + 0.3 * len(systems)))
    colors = _colors_by_recipe()
    for row in rows:
        _mark_run(axes, row, systems.index(row["system"]), colors[row["recipe"]])

    axes.set(xscale="log", xlabel=r"$E_\mathrm{max}$", ylim=(len(systems) - 0.5, -0.5))
    axes.set_yticks(range(len(systems)), [literal(system) for system in systems])
    axes.grid(axis="y", linewidth=0.3)
    legend(figure, 3)

"""Draws the manual's pictures from its own code: `python -m docs.tools.pictures [NAME ...]`.

The benchmarks draw their own three, and mlflow.png is a screenshot.
"""

import contextlib
import shutil
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

import rnnsynth
from docs.tools.method_picture import draw_method
from docs.tools.pages import EXAMPLES, ROOT, run_example, run_page
from rnnsynth.figures import style

Names = dict[str, Any]
_FOLDER, _SIZE, _DPI = ROOT / "docs/img", (7.5, 2.6), 120


def _enzyme(figure: Figure, _: Names) -> None:
    network = rnnsynth.load("enzyme.npz")
    start = rnnsynth.load_system("enzyme.xml").initial_states[0]
    orbit, axes = network.simulate(start, 20, step=1e-4), figure.subplots()
    axes.semilogx(orbit.t[1:], orbit.states[1:], label=orbit.names)
    axes.set(xlabel="time", ylabel="concentration")
    axes.legend()


def _events(figure: Figure, names: Names) -> None:
    axes = figure.subplots()
    for key, label in (("usual", "100 every 12 h"), ("split", "50 every 6 h")):
        axes.plot(names[key].t, names[key]["blood"], label=label)
    axes.axvline(48, color=style.MUTED, linestyle=":", label="clearance halves")
    axes.set(xlabel="hours", ylabel="drug in the blood")
    axes.legend()


def _delays(figure: Figure, names: Names) -> None:
    (left, right), orbit, other = figure.subplots(1, 2, width_ratios=(5, 2)), names["orbit"], names["other"]
    left.plot(orbit.t, orbit["x"], label="history 1.2")
    left.plot(other.t, other["x"], label="history 0.9 + 0.1 sin(t / 3)", linewidth=0.8)
    left.set(xlabel="time", ylabel="x")
    late = orbit.t >= 17
    right.plot(orbit["x"][late], np.interp(orbit.t[late] - 17, orbit.t, orbit["x"]), linewidth=0.7)
    right.set(xlabel="x(t)", ylabel="x(t − 17)")
    style.legend(figure)


def _raster(figure: Figure, names: Names) -> None:
    (top, bottom), orbit = figure.subplots(2, sharex=True, height_ratios=(1, 2)), names["orbit"]
    figure.set_figheight(4)
    top.plot(orbit.t, orbit.states, label=orbit.names, linewidth=0.8)
    top.set(ylabel="outputs")
    top.legend(loc="upper left", bbox_to_anchor=(1, 1))
    bottom.plot(orbit.spikes.times, orbit.spikes.neurons, "|", color="black", markersize=1.5, markeredgewidth=0.4)
    bottom.set(xlabel="time", ylabel="neuron")


# Each picture's page, and either the file that the page writes or a function that draws from the page's names.
_PICTURES: dict[str, tuple[str, str | Callable[[Figure, Names], None]]] = {
    "tutorial": ("start/tutorial.md", "orbit.png"),
    "plant": ("guides/recordings.md", "figures/free_run.png"),
    "bifurcations": ("guides/bifurcations.md", "figures/bifurcations.png"),
    "enzyme": ("guides/models.md", _enzyme),
    "events": ("guides/events.md", _events),
    "delays": ("guides/delays.md", _delays),
    "raster": ("guides/spiking.md", _raster),
    "method": ("method/network.md", lambda figure, _: draw_method(figure)),
}


# Guides that draw their own figures, with the names of those in their order.
_OWN_FIGURES = {"decision": ("decision", "decision_phase", "decision_choices"), "control": ("control",)}


def draw(name: str) -> None:
    if name in _OWN_FIGURES:
        from matplotlib import pyplot

        pyplot.close("all")
        run_page(f"docs/guides/{name}.md")
        for stem, number in zip(_OWN_FIGURES[name], pyplot.get_fignums()):
            pyplot.figure(number).savefig(_FOLDER / f"{stem}.png", dpi=90)
        return
    if name in EXAMPLES:
        run_example(name)["figure"].savefig(_FOLDER / f"gallery_{name}.png", dpi=100)
        return
    page, source = _PICTURES[name]
    names = run_page(f"docs/{page}")
    if isinstance(source, str):
        shutil.copy(source, _FOLDER / f"{name}.png")
        return
    with style.styled():
        source(figure := Figure(_SIZE, layout="constrained"), names)
        figure.savefig(_FOLDER / f"{name}.png", dpi=_DPI)


if __name__ == "__main__":
    matplotlib.use("agg")
    for each in sys.argv[1:] or (*EXAMPLES, *_PICTURES, *_OWN_FIGURES):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            draw(each)

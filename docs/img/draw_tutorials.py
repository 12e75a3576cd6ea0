"""Draws the pictures of the tutorials from their own scripts."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import rnnsynth
from rnnsynth.cli.main import main

HERE = Path(__file__).resolve().parent


def scripts(page, count):
    names = {}
    for script in re.findall(r"```python\n(.*?)```", (HERE.parent / page).read_text(), re.S)[:count]:
        exec(script, names)
    return names


with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    orbit, figure = scripts("models.md", 2)["orbit"], Figure((8, 2.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(orbit.t[:200], orbit.states[:200], label=["a", "b"])
    left.set(xlabel="time", ylabel="phase")
    left.legend(frameon=False)
    right.semilogx(orbit.t[1:], (orbit["b"] - orbit["a"])[1:], color="black")
    right.axhline(np.arcsin(0.25), color="grey", linestyle=":")
    right.set(xlabel="time", ylabel="b − a", ylim=(0, None))
    figure.savefig(HERE / "phases.png", dpi=100)

    system = rnnsynth.load_system("enzyme.xml", {"kcat": 3}, duration=20)
    orbit = rnnsynth.synthesize(system).simulate(system.initial_states[0], 20, step=1e-4)
    axes = (figure := Figure((6, 3), layout="constrained")).subplots()
    axes.semilogx(orbit.t[1:], orbit.states[1:], label=orbit.names)
    axes.set(xlabel="time", ylabel="concentration")
    axes.legend(frameon=False)
    figure.savefig(HERE / "enzyme.png", dpi=100)

    scripts("plant.md", 1)
    main(["synthesize", "train.csv", "-o", "motor.npz", "--inputs", "u", "--figures", "."])
    shutil.copy("free_run.png", HERE / "plant.png")

    scripts("bifurcations.md", 1)
    main(["bifurcations", "neuron.npz", "--figures", "."])
    shutil.copy("bifurcations.png", HERE)

    main(["synthesize", "van_der_pol", "-o", "net.npz", "--recipe", "spiking", "--time-unit", "0.15", "--figures", "."])
    shutil.copy("raster.png", HERE)

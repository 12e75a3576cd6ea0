"""A user's program, written against the release of commit 26e2650. It must keep working, so it is never edited.

It uses every public function, attribute, flag and key that this release added to those of `program_0_1.py`, and stores
a network of each kind that format 2 has. With the argument `files`, it stops once it has stored them.
"""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import sympy
import torch

import rnnsynth
from rnnsynth.cli.main import main  # the `rnnsynth` command, without a new process for each call

warnings.simplefilter("ignore", rnnsynth.RnnsynthWarning)


def made(equations, start, settings=None, **spec):
    system = rnnsynth.define_system(equations, initial_states=[start], **{"duration": 2} | spec)
    return rnnsynth.synthesize(system, proofs=False, **settings or {"tolerance": 1e-4, "tau": 1})


Path("decay.xml").write_text("""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model id="decay">
<listOfParameters><parameter id="x" value="1" constant="false"/><parameter id="k" value="1" constant="true"/>
</listOfParameters><listOfRules><rateRule variable="x"><math xmlns="http://www.w3.org/1998/Math/MathML">
<apply><times/><cn>-1</cn><ci>k</ci><ci>x</ci></apply></math></rateRule></listOfRules></model></sbml>
""")
Path("rotor.yaml").write_text("""
equations: {phi: 2 - sin(phi), "N": N * (1 - N) + 0.1 * N * w}
angles: [phi]
logarithms: ["N"]
wiener: [w]
initial_states: [[0, 0.5]]
duration: 2
""")
steps, rows = np.random.default_rng(0).uniform(-1, 1, 30).repeat(10), [np.zeros(2)]
for u in steps[:-1]:  # a plant of second order, of which one state is measured
    rows.append(np.array([[0.9, 0.2], [-0.2, 0.9]]) @ rows[-1] + [0, 0.2 * u])
table = pd.DataFrame({"t": 0.2 * np.arange(300), "y": np.array(rows)[:, 0], "u": steps})
table.to_csv("plant.csv", index=False)
table[:100].to_csv("test.csv", index=False)
table[["t", "u"]].to_csv("u.csv", index=False)
plant = rnnsynth.load_recording("plant.csv", inputs=["u"], hold=True, warmup=20, test_recordings=["test.csv"])

robust = {"recipe": "robust", "hidden_units": 12, "time_limit": 1, "samples": 200, "tau": 0.5}
faults = {"weight_noise": 0.05, "lesions": 0.01, "unit_noise": 0.01}
networks = {
    "angle": made({"p": "2 - sin(p)", "x": "-x"}, [0, 1], angles=["p"]),
    "winding": made({"p": "3 - sin(p)"}, [0], duration=100),
    "logarithm": made({"N": "N * (1 - N)"}, [0.01], logarithms=["N"], duration=8),
    "smoothed": made({"x": "-sign(x)"}, [1], smoothing=0.1),
    "pulsed": made({"x": "u - x * (2 + cos(t)) + heaviside(t - 0.5)"}, [0], inputs={"u": [-1, 1]}),
    "second_order": made({"x''": "-x"}, [1, 0]),
    "noisy": made({"x": "-x"}, [1], noise={"x": 0.3}),
    "noisy_function": made(lambda t, y: -y, [1], noise={"y0": 0.3}),
    "noisy_coordinates": rnnsynth.synthesize("rotor.yaml", tolerance=1e-4, proofs=False),
    "tube": made({"x": "-x * y / (1 + z^2)", "y": "x - y", "z": "y - z"}, [1, 0, 0], {"hidden_units": 8}),
    "softplus": made({"x": "-x"}, [1], {"activation": "softplus", "tolerance": 1e-4}),
    "relu": made({"x": "-x"}, [1], robust | faults | {"activation": "relu"}),
    "dale": made({"x": "-x"}, [1], robust | {"excitatory": 0.75}),
    "sbml": rnnsynth.synthesize(rnnsynth.load_system("decay.xml", {"k": 2}, duration=2)),
    "plant": rnnsynth.synthesize(plant, hidden_states=1, time_limit=1),
}
networks["coupled"] = rnnsynth.couple({"a": networks["noisy"], "b": networks["pulsed"]}, {"b_x": "a_x / 10"})
networks["coupled_angle"] = rnnsynth.couple({"a": networks["angle"], "b": networks["noisy"]}, {"a_x": "b_x"})
networks["coupled_plant"] = rnnsynth.couple({"a": networks["plant"], "b": networks["noisy"]}, {})
found = {}
for name, network in networks.items():
    network.save(f"{name}.npz")
    inputs = {each: 0.25 for each in network.inputs if each.endswith("u")}
    orbit = network.simulate([0.25] * len(network.states), 1, inputs=inputs, noise=False)
    found[name] = {"inputs": inputs, "end": dict(zip(network.states, orbit.states[-1])), "metrics": network.metrics}
found["plant"]["prediction"] = networks["plant"].predict("test.csv", warmup=20)["y"][20:].tolist()
Path("found.json").write_text(json.dumps(found))


def workflow(words):
    command = [sys.executable, "-P", "-m", "rnnsynth", "workflow", "--cores", "2", *words.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


if sys.argv[1:] == ["files"]:
    workflow("--config systems=decay.xml duration=2 proofs=false dynamics=false figures=false")
    Path("s.yaml").write_text("systems: [decay.xml]\ngrid: {duration: [1]}\nproofs: false\nfigures: false\n")
    workflow("--config sweep=s.yaml")
    sys.exit()

# Python.
x, t = sympy.symbols("x t")
line = {"initial_states": [[1]], "duration": 1}
assert rnnsynth.define_system({x: -x + sympy.sin(t)}, **line).states == ("x",)
assert rnnsynth.define_system(lambda y, t, k: -k * y, args=(2,), **line).states == ("y0",)
assert rnnsynth.define_system(torch.nn.Linear(1, 1), **line).states == ("y0",)
assert networks["angle"].states == ("p", "x") and networks["angle"].metrics["outputs"] == ["cos(p)", "sin(p)", "x"]
assert networks["angle"].simulate(pd.Series({"x": 1, "p": 0}), 10)["p"][-1] > 4 * np.pi
assert networks["coupled_angle"].simulate({"p": 0, "a_x": 1, "b_x": 0}, 10, noise=False)["p"][-1] > 4 * np.pi
assert networks["smoothed"].metrics["smoothing"] == 0.1
assert networks["noisy"].simulate(torch.ones(1), 1, trials=3, seed=1).states.shape[0] == 3
held = networks["pulsed"].simulate([0], 0.4, inputs={"u": ([0, 1], [0, 1])}, hold=True)
assert np.abs(held["x"]).max() < 1e-2

prediction = networks["plant"].predict(table, warmup=20, time="t", decimal=".", date_order="day_first")
assert isinstance(prediction, rnnsynth.Prediction) and prediction.names == ("y",) and not prediction.trial.any()
assert prediction.states.shape == (len(prediction.t), 1) and set(prediction.errors) == {"network", "linear", "stay_put"}
assert prediction.errors["network"]["y"] < prediction.errors["stay_put"]["y"]
prediction.save("prediction.csv")

asked = {"initial_states": [[0.5]], "duration": 1, "inputs": {}, "hold": False, "orbit_tolerance": 0.1}
assert rnnsynth.certify(networks["sbml"], time_limit=9, **asked)["horizon_proved"] == 1
assert rnnsynth.stress(networks["relu"], None, horizon=0.2, seed=1)["stress_horizon"] == 0.2
assert "stress_none" in rnnsynth.synthesize("decay.xml", duration=1, stress=True, **robust).metrics
rnnsynth.spikes(networks["pulsed"], "spikes.h5", trials=5, bin=0.1, duration=1, rate=30, inputs={"u": 0.5}, seed=1)
with h5py.File("spikes.h5") as file:
    assert file["train_encod_data"].shape[:2] == (4, 10) and (file["valid_ext_input"][()] == 0.5).all()
module = rnnsynth.to_torch(networks["logarithm"])
assert np.allclose(module.outputs(module.initial_state([0.5])).detach(), 0.5)
rnnsynth.export(networks["angle"], "dense.npz")
assert np.load("dense.npz")["states"].tolist() == ["cos(p)", "sin(p)", "x"]


def flags(options):
    return " ".join(f"--{key.replace('_', '-')} {value}" for key, value in options.items())


# The command.
for words in (
    f"synthesize decay.xml -o cli.npz --duration 1 --stress {flags(robust | faults)} --excitatory 0.75",
    "synthesize plant.csv -o cli.npz --inputs u --hold --test-recordings test.csv --warmup 20 --hidden-states 1 "
    "--time-limit 1",
    "predict plant.npz test.csv -o cli.csv --warmup 20 --time t --decimal . --date-order day_first --encoding utf-8",
    "simulate noisy_coordinates.npz -o cli.csv --trials 2 --seed 3",
    "simulate noisy.npz -o cli.csv --no-noise --no-hold",
    "certify pulsed.npz --from 0 --duration 0.3 --input u=u.csv --hold --orbit-tolerance 0.1 --time-limit 1",
    "stress relu.npz --horizon 0.2 --seed 1 --figures pictures --json",
    "spikes pulsed.npz -o cli.h5 --trials 5 --bin 0.1 --duration 1 --rate 30 --input u=0.5 --seed 1",
):
    assert main(words.split()) == 0, words
assert Path("pictures/stress.png").exists()

# The workflow.
Path("sweep.yaml").write_text("""
systems: [rotor.yaml, decay.xml]
grid: {weight_noise: [0.01, 0.1], lesions: [0.05], unit_noise: [0.01], excitatory: [0.8], duration: [1]}
settings: {recipe: robust}
stress: true
""")
planned = workflow("--dry-run --until stress_figure --config sweep=sweep.yaml stress=true")
assert "rule stress:" in planned and "rule stress_figure:" in planned

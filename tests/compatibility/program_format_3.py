"""A user's program, written against the release of commit 5e2436e. It must keep working, so it is never edited.

It uses every public function, attribute, flag and key that this release added to those of `program_format_2.py`, and
stores a network of each kind that format 3 has. With the argument `files`, it stops once it has stored them.
"""

import json
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import h5py
import mlflow
import nir
import numpy as np
import pandas as pd

import rnnsynth
from rnnsynth.cli.main import main  # the `rnnsynth` command, without a new process for each call

warnings.simplefilter("ignore")


def made(equations, start, settings=None, **spec):
    system = rnnsynth.define_system(equations, initial_states=[start], **{"duration": 2} | spec)
    return rnnsynth.synthesize(system, proofs=False, **settings or {"tolerance": 1e-4, "tau": 1})


def flags(options):
    return " ".join(f"--{key.replace('_', '-')} {value}" for key, value in options.items())


Path("decay.yaml").write_text("""
parameters: {k: 1}
equations: {x: -k * x}
vary: {k: [0.5, 2]}
events: [{at: 30, set: {x: x + 1}}]
initial_states: [[1]]
duration: 2
""")
Path("fold.yaml").write_text("""
parameters: {r: 0, c: 1}
equations: {x: r + c * x - x^3}
initial_states: [[-1.2]]
duration: 10
""")
Path("plan.yaml").write_text("events: [{at: 0.5, set: {x: x + 0.25}}]\n")
Path("kicked.ode").write_text("x'=-delay(x,0.5)\nx(0)=1\nglobal 1 t-1 {x=x+0.1}\n@ total=2,delay=1\ndone\n")
with zipfile.ZipFile("decay.omex", "w") as archive:
    archive.writestr("manifest.xml", "<omexManifest/>")
    archive.writestr(
        "decay.xml",
        """<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
<listOfParameters><parameter id="x" value="0.5" constant="false"/></listOfParameters><listOfRules><rateRule
variable="x"><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><minus/><ci>x</ci></apply></math></rateRule>
</listOfRules></model></sbml>""",
    )
steps, levels = np.random.default_rng(0).uniform(-1, 1, 30).repeat(10), [0.0]
for u in steps[:-1]:
    levels.append(0.8 * levels[-1] + 0.2 * u)
table = pd.DataFrame({"t": 0.2 * np.arange(300), "y": levels, "u": steps})
table.to_excel("plant.xlsx", sheet_name="run", index=False)
table.to_parquet("plant.parquet")
with h5py.File("plant.h5", "w") as file:
    for column in table:
        file[f"run/{column}"] = table[column]
plant = rnnsynth.load_recording("plant.xlsx", sheet="run", inputs=["u"], hold=True)

spiking = {"recipe": "spiking", "hidden_units": 20, "time_limit": 1, "time_unit": 0.3}
neuron = {"rate": 50, "membrane": 0.01, "refractory": 0, "synapse": 0.05}
doses = [{"at": [0, 0.5], "every": 1, "until": 1.6, "name": "dose", "set": {"x": "x + 0.25"}}]
timed = {"when": "t >= 0.25", "after": 0.25, "priority": 1, "persistent": False, "from_trigger": True}
driven = {"inputs": {"u": [-1, 1]}}
fold = rnnsynth.load_system("fold.yaml", vary={"r": (-1, 1), "c": (0.9, 1.1)})
networks = {
    "varied": rnnsynth.synthesize(fold, proofs=False, bifurcations=True, tolerance=1e-5),
    "dosed": made({"x": "-x"}, [0], events=doses),
    "set_parameter": made({"x": "-k * x"}, [1], parameters={"k": 1}, events=[{"at": 0.5, "set": {"k": "k / 2"}}]),
    "set_from_state": made({"x": "-k * x"}, [1], parameters={"k": 1}, events=[{"at": 0.5, "set": {"k": "x"}}]),
    "waiting": made({"x": "-x"}, [1], events=[timed | {"set": {"x": "x / 2"}}]),
    "dosed_function": made(lambda t, y: -y, [1], events=[{"at": 0.5, "set": {"y0": 0.5}}]),
    "delayed": made({"x": "-delay(x, 0.5)"}, [1], history={"x": "1 + t"}, memory=6),
    "delayed_input": made({"x": "delay(u, 0.5) - x"}, [0], memory_tolerance=0.05, **driven),
    "delayed_angle": made({"p": "2 - sin(delay(p, 0.5))"}, [0], angles=["p"], memory=4),
    "smoothed": made({"x": "-sign(x)", "y": "-sign(y)"}, [1, 1], smoothing=0.2, smoothing_of={"y": 0.1}),
    "noisy_logarithm": made({"x": "-x"}, [1], logarithms=["x"], noise={"x": "0.3 * x"}),
    "tube": made({"x": "-x * y / (1 + z^2)", "y": "x - y", "z": "y - z"}, [1, 0, 0], {"hidden_units": 8}),
    "spiking": made({"x": "u - x"}, [0.5], spiking | neuron, **driven),
    "spiking_dale": made({"x": "-x"}, [1], spiking | {"excitatory": 0.8}),
    "plant": rnnsynth.synthesize(plant, identification="linear", time_limit=1),
}
for name, members in {"held": "plant dosed", "tubes": "tube dosed", "timed": "delayed set_parameter"}.items():
    networks[f"coupled_{name}"] = rnnsynth.couple({"ab"[at]: networks[x] for at, x in enumerate(members.split())}, {})
found = {}
for name, network in networks.items():
    network.save(f"{name}.npz")
    inputs = {each: 0.25 for each in network.inputs if each.endswith("u")}
    orbit = network.simulate([0.25] * len(network.states), 1, inputs=inputs, noise=False)
    found[name] = {"inputs": inputs, "end": dict(zip(network.states, orbit.states[-1])), "metrics": network.metrics}
Path("found.json").write_text(json.dumps(found))


def workflow(words):
    command = [sys.executable, "-P", "-m", "rnnsynth", "workflow", "--cores", "2", *words.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


workflow("--config systems=decay.yaml proofs=false dynamics=false figures=false bifurcations=false progress=false")
if sys.argv[1:] == ["files"]:
    sweep = "systems: [decay.yaml]\ngrid: {duration: [1]}\nproofs: false\nfigures: false\nbifurcations: false\n"
    Path("s.yaml").write_text(sweep + "batch: 2\n")
    workflow("--config sweep=s.yaml")
    sys.exit()

# Python.
assert rnnsynth.load_system("decay.omex", duration=1, logarithms=["x"], angles=[]).states == ("x",)
assert rnnsynth.load_system("kicked.ode").states == ("x",) and fold.inputs == ("r", "c")
assert rnnsynth.define_system({"x": "sin(t) - x"}, initial_states=[0], duration=1).inputs == ("(sin(t))",)
assert rnnsynth.load_recording("plant.h5", dataset="run", inputs=["u"]).states == ("y",)
assert {"audit_error", "rewrites", "proved_for"} <= networks["dosed"].metrics.keys()
assert abs(networks["varied"].simulate([1.1], 9, parameters={"r": 0, "c": "1 + 0 * t"})["x"][-1] - 1) < 1e-3
diagram = rnnsynth.bifurcations(networks["varied"], "r", parameters={"c": 1})
assert [point["kind"] for point in diagram["network"]] == ["fold", "fold"] and "stable" in diagram["branches"]
assert abs(networks["dosed"].simulate([0.2], 1, events=[])["x"][-1] - 0.2 / np.e) < 1e-3
assert abs(networks["dosed"].simulate([0], 0.5, events="plan.yaml")["x"][-1] - 0.25) < 1e-3
assert abs(networks["delayed"].simulate([0.5], 0.25, history={"x": 0.5})["x"][-1] - 0.375) < 1e-2

module = rnnsynth.to_torch(networks["dosed"])
assert module.event_times(1) == [0.5, 1]
assert np.allclose(module.outputs(module.after_events(0.5, module.initial_state([0.0]))).detach(), 0.5)
module = rnnsynth.to_torch(networks["noisy_logarithm"])
units = module.initial_state([[1.0]])
assert module.f(0.0, units).shape == units.shape == module.g(0.0, units).shape[:2]
for name, key in (("dosed", "event_matrix"), ("delayed_input", "init_inputs"), ("noisy_logarithm", "noise_drift")):
    rnnsynth.export(networks[name], "dense.npz")
    assert key in np.load("dense.npz")

orbit = networks["spiking"].simulate([0.5], 1, inputs={"u": 0}, spikes=True, seed=1)
assert len(orbit.spikes.times) == len(orbit.spikes.neurons) > 0
orbit.save_spikes("spikes.csv")
assert len(networks["spiking"].simulate([0.5], 1, inputs={"u": 0}, trials=2, spikes=True).spikes) == 2
circuit = rnnsynth.to_brian2(networks["spiking"], [0.5], inputs={"u": 0}, duration=1, seed=1)
assert len(circuit["neurons"]) == 20 and all(circuit[x] is not None for x in ("outputs", "readout", "spikes", "orbit"))
rnnsynth.export(networks["spiking"], "graph.nir")
assert "neurons" in nir.read("graph.nir").nodes
assert networks["plant"].predict("plant.parquet").fit_percent["network"]["y"] > 90

# The command.
for words in (
    "synthesize fold.yaml -o cli.npz --vary r=-1:1 --vary c=0.9:1.1 --no-proofs --tolerance 1e-3",
    "synthesize decay.omex -o cli.npz --logarithms x --duration 1 --no-proofs",
    f"synthesize decay.omex -o cli.npz --duration 2 {flags(spiking | neuron)}",
    "synthesize plant.xlsx -o cli.npz --sheet run --inputs u --identification linear --time-limit 1",
    "predict plant.npz plant.h5 -o cli.csv --dataset run",
    "predict plant.npz plant.xlsx -o cli.csv --sheet run",
    "simulate varied.npz -o cli.csv --parameter r=0.5",
    "simulate dosed.npz -o cli.csv --events plan.yaml",
    "simulate dosed.npz -o cli.csv --no-events",
    "simulate delayed.npz -o cli.csv --history x=1",
    "simulate spiking.npz -o cli.csv --input u=0 --spikes fired.csv --trials 2",
    "bifurcations varied.npz --along r --parameter c=1 --figures pictures -o branches.csv --json",
    "export spiking.npz -o cli.nir",
):
    assert main(words.split()) == 0, words
assert Path("pictures/bifurcations.png").exists() and list(pd.read_csv("fired.csv")) == ["t", "neuron", "trial"]

# The logged model, and the workflow.
mlflow.set_tracking_uri(f"sqlite:///{Path.cwd()}/results/mlflow.db")
model = mlflow.pyfunc.load_model(f"runs:/{mlflow.search_runs(experiment_names=['rnnsynth']).run_id[0]}/network")
options = {"duration": 1.0, "events": '[{"at": 1, "set": {"x": 0.5}}]', "history": []}
assert abs(model.predict(np.array([[1.0]]), params=options)["x"].iloc[-1] - 0.5) < 1e-9
assert "rule diagram_figure:" in workflow("--dry-run --until diagram_figure --config systems=decay.yaml")
assert "rule spike_figures:" in workflow("--dry-run --until spike_figures --config systems=lorenz recipes=spiking")
assert "rule claims:" in workflow("--dry-run --until claims")
Path("sweep.yaml").write_text("systems: [fold.yaml]\ngrid: {seed: [1, 2, 3]}\nsettings: {vary: r=-1:1}\nbatch: 2\n")
assert "batch" in workflow("--dry-run --set-resources batch:mem_mb=2000 --config sweep=sweep.yaml")

"""A user's program, written against release 0.1.0 (commit 8ea0b89). It must keep working, so it is never edited.

It uses every public function, attribute, flag and key of that release, and leaves its files in the working folder.
With the argument `files`, it stops once it has stored networks and results.
"""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import torch

import rnnsynth
from rnnsynth.cli.main import main  # the `rnnsynth` command, without a new process for each call

warnings.simplefilter("ignore", rnnsynth.RnnsynthWarning)
assert rnnsynth.__version__
for kind in (rnnsynth.InputError, rnnsynth.TrainingError, rnnsynth.IntegrationError):
    assert issubclass(kind, rnnsynth.RnnsynthError)

Path("spring.yaml").write_text("""
name: spring
description: Every key of a spec
parameters: {k: 1}
definitions: {pull(x): k * x}
equations: {x: v, v: -pull(x) - v / 2 + u}
domain: {x: [-3, 3], v: [-3, 3]}
initial_states: [[1, 0], {x: 0, v: 1}]
duration: 2
hidden_units: 6
tolerance: 1e-3
paper_samples: 2000
inputs: {u: [-1, 1]}
signals: {u: sin(t) / 2}
forcing: {equations: {f: -f}, domain: {f: [-1, 1]}, initial_state: [0.5], drives: {v: f}, hidden_units: 3}
""")
Path("decay.ode").write_text("x'=-k*x\npar k=1\ninit x=0.5\n@ total=2\n")
times = np.arange(300) * 0.1
table = np.column_stack([times, np.cos(times), np.sin(times), np.cos(0.3 * times)])
np.savetxt("circle.csv", table, delimiter=",", header="clock,x,y,u", comments="")
np.savetxt("untimed.csv", table[:, 1:2], header="x", comments="")
np.savetxt("u.csv", [[0, 0], [9, 1]], delimiter=",", header="t,u", comments="")

# Python.
spring = rnnsynth.load_system("spring.yaml", parameters={"k": 2})
assert isinstance(spring, rnnsynth.System) and spring.initial_states.shape == (2, 3)
assert (spring.name, spring.states, spring.inputs, spring.duration) == ("spring", ("x", "v", "f"), ("u",), 2)
line = {"domain": {"x": [-1, 1]}, "initial_states": [[0.5]], "duration": 2}
decay = rnnsynth.define_system({"x": "-x"}, **line)
precise = {"form": "exact", "activation": "logistic", "tau": 2, "tolerance": 1e-8, "max_hidden_units": 20}
precise |= {
    "max_weight": 1e9,
    "time_limit": 5,
    "seed": 1,
    "samples": 500,
    "orbit_tolerance": 0.1,
    "proof_time_limit": 9,
}
paper = {"recipe": "paper", "hidden_units": 3, "samples": 4000, "passes": 2, "device": "cpu"}
reading = {"name": "circle", "description": "", "time": "clock", "states": ["x", "y"], "inputs": ["u"], "decimal": "."}
reading |= {"embedding": "none", "date_order": "day_first", "encoding": "utf-8", "hidden_units": 8}
circle = rnnsynth.load_recording("circle.csv", **reading)
assert isinstance(circle, rnnsynth.Recording)
assert (circle.name, circle.states, circle.inputs, circle.notes) == ("circle", ("x", "y"), ("u",), [])
delayed = rnnsynth.load_recording(table[:, 1:2], step=0.1, embedding={"dimension": 2, "delay": 1.0})
networks = {
    "forced": rnnsynth.synthesize(spring),
    "logistic": rnnsynth.synthesize(decay, proofs=True, dynamics=True, **precise),
    "paper": rnnsynth.synthesize(decay, **paper),
    "function": rnnsynth.synthesize(rnnsynth.define_system(lambda t, y: -y, states=["x"], **line), proofs=False),
    "timed": rnnsynth.synthesize(rnnsynth.define_system({"x": "t / 4 - x"}, **line)),
    "xppaut": rnnsynth.synthesize("decay.ode"),
    "recorded": rnnsynth.synthesize(circle, time_limit=1),
    "embedded": rnnsynth.synthesize(delayed, time_limit=1),
}
networks["coupled"] = rnnsynth.couple(dict.fromkeys("ab", networks["xppaut"]), {"a_x": "b_x / 10"})
found = {}
for name, network in networks.items():
    network.save(f"{name}.npz")
    inputs = {each: 0.25 for each in network.inputs if each != "t"}
    found[name] = {"end": network.simulate([0.25] * len(network.states), 1, inputs=inputs).states[-1].tolist()}
    found[name]["metrics"] = network.metrics
Path("found.json").write_text(json.dumps(found))


def workflow(words):
    command = [sys.executable, "-P", "-m", "rnnsynth", "workflow", "--cores", "2", *words.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


workflow("--config systems=decay.ode recipes=precise proofs=true dynamics=false figures=false")
if sys.argv[1:] == ["files"]:
    sys.exit()

network = rnnsynth.load("logistic.npz")
assert isinstance(network, rnnsynth.Network) and type(network.metrics) is dict
assert (network.form, network.activation, network.tau, network.states) == ("exact", "logistic", 2, ("x",))
assert network.A.shape[::-1] == network.B.shape == (network.hidden_units, 1) and not network.E.any()
assert np.allclose(network.bias, network.theta / 2) and network.B_in.size == network.D.size == 0
assert rnnsynth.certify(network, time_limit=9)["e_max_proved"] < 1e-7
orbits = network.simulate([[0.5], [1]], 1, inputs={}, step=0.5, hidden=True, tolerance=1e-10)
assert isinstance(orbits, rnnsynth.Orbits) and orbits.names == ("x",) and orbits.hidden.shape[:2] == (2, 3)
assert np.allclose(orbits["x"], np.outer([0.5, 1], np.exp(-orbits.t)), atol=1e-6)
orbits.save("orbits.csv")
assert rnnsynth.plot(orbits).axes and rnnsynth.plot(network).axes and rnnsynth.plot(networks["recorded"], circle).axes
rnnsynth.export(network, "dense.mat")
module = rnnsynth.to_torch(networks["forced"], inputs=torch.sin)
rates = module.outputs(module(torch.tensor(0.0), module.initial_state([1, 0, 0])))
assert np.allclose(rates.detach(), [0, -2, 0], atol=0.02)
assert {name for name, _ in module.named_parameters()} == {"A", "B", "theta", "B_in"}
readout = rnnsynth.fit_readout(network, times, {"x": table[:, 3] / 2}, table[:, 3], gain=50)
assert isinstance(readout, rnnsynth.Readout) and readout.held_out_error < 0.1
assert readout.predict(times, {"x": table[:, 3] / 2}).shape == times.shape
assert readout.weights.shape == (network.hidden_units,) and np.isfinite(readout.offset)


def flags(options):
    return " ".join(f"--{key.replace('_', '-')} {value}" for key, value in options.items())


# The command.
for words in (
    f"synthesize decay.ode -o cli.npz --parameter k=2 --dynamics --json {flags(precise)}",
    f"synthesize decay.ode --output cli.npz --no-proofs {flags(paper)}",
    "synthesize circle.csv -o cli.npz --time clock --states x,y --inputs u --decimal . --date-order day_first "
    "--encoding utf-8 --time-limit 1",
    "synthesize untimed.csv -o cli.npz --step 0.1 --embedding 2 --delay 1 --time-limit 1 --figures pictures",
    "simulate forced.npz -o cli.csv --from 1,0 --from -1,0 --duration 1 --step 0.5 --input u=u.csv",
    "certify forced.npz --time-limit 9 --json",
    "export forced.npz -o dense.npz",
):
    assert main(words.split()) == 0, words
assert Path("cli.csv").read_text().startswith("t,x,v,f,trial\n") and Path("pictures/forecast.png").exists()
assert set(np.load("dense.npz")) >= {"W", "K", "W_in", "W_add", "bias", "init_matrix", "init_offset", "tau"}
assert main(["dashboard", "--results", "nowhere", "--port", "5999"]) == 2

# The workflow.
Path("circle.yaml").write_text(json.dumps(reading | {"recordings": ["circle.csv"]}))
Path("sweep.yaml").write_text("""
name: all
description: Every key of a sweep
systems: [spring.yaml]
grid: {parameters.k: [1, 2], seed: [0]}
settings: {tau: 1}
proofs: true
dynamics: true
figures: true
""")
Path("all.yaml").write_text(
    json.dumps(precise | {"recipe": "precise", "hidden_units": 4, "passes": 1, "device": "cpu"}).removesuffix("}")
    + ', "paper": {"systems": ["limit_cycle"], "recipes": {"paper": {"seed": 2}, "precise": {}}}}'
)


rules = "all spec sample train synthesize integrate certify dynamics measure figures recording_figures summary track"
assert {*rules.split(), "tau_study", "tau_figure"} <= {line.split(" ")[0] for line in workflow("--list").splitlines()}
workflow("--dry-run --configfile all.yaml")
workflow("--dry-run --config sweep=sweep.yaml")
workflow("--dry-run --config systems=circle.yaml")

"""400 noisy trials of the decision circuit: the compiled solver against the one in NumPy of commit 26e2650.

Accuracy is the weak error of each solver's mean and deviation at the end, against the equations with far shorter steps.
"""

import io
import json
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import rnnsynth
from benchmarks.common import Row

ROOT, EARLIER = Path(__file__).resolve().parents[1], "26e2650"
NOISE, START, DURATION = 0.05, [0.1, 0.1], 20
MANY, FINE_STEP = 20_000, 0.002  # for the accuracy
PROGRAM = f"""
import json, sys, time, warnings, rnnsynth
warnings.simplefilter("ignore")
network, seconds = rnnsynth.load("net.npz"), []
for _ in range(4):
    began = time.perf_counter()
    network.simulate({START}, {DURATION}, step=0.1, trials=400, check=False)
    seconds.append(time.perf_counter() - began)
ends = network.simulate({START}, {DURATION}, step=0.1, trials=int(sys.argv[1]), check=False).states[:, [20, -1], 0]
print(json.dumps([min(seconds), [*ends.mean(axis=0), *ends.std(axis=0)]]))
"""


def reference() -> np.ndarray:
    """The means and deviations of `left` at t = 2 and at the end, by Euler and Maruyama's method."""
    rng, states, found = np.random.default_rng(0), np.tile(START, (2 * MANY, 1)), []
    for step in range(1, round(DURATION / FINE_STEP) + 1):
        drive = 6 * states - 5 * states[:, ::-1] - 1 + [0.1, -0.1]
        states += (1 / (1 + np.exp(-drive)) - states) * FINE_STEP
        states += NOISE * np.sqrt(FINE_STEP) * rng.standard_normal(states.shape)
        found += [states[:, 0].copy()] * (step in (round(2 / FINE_STEP), round(DURATION / FINE_STEP)))
    return np.append(np.mean(found, axis=1), np.std(found, axis=1))


def measured(network: rnnsynth.Network, folder: str, trials: int) -> tuple[float, np.ndarray]:
    """By the package that the folder holds, or else by this one."""
    network.save(Path(folder, "net.npz"))
    said = subprocess.run(
        [sys.executable, "-c", PROGRAM, str(trials)], cwd=folder, capture_output=True, text=True, check=True
    )
    seconds, moments = json.loads(said.stdout)
    return seconds, np.array(moments)


def run() -> Iterator[Row]:
    spec = dict(rnnsynth.load_system("decision_circuit").spec) | {"noise": {"left": NOISE, "right": NOISE}}
    system, true = rnnsynth.define_system(**spec), reference()
    sampling = np.tile(true[2:], 2) * np.sqrt(1.5 / MANY)  # the standard error of each difference, at most
    archive = subprocess.run(["git", "-C", ROOT, "archive", EARLIER], capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as now, tempfile.TemporaryDirectory() as before:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(before)
        for settings in ({}, {"recipe": "robust", "hidden_units": 100, "excitatory": 0.8, "time_limit": 30}):
            network = rnnsynth.synthesize(system, proofs=False, **settings)
            many = 2 if settings else MANY  # a robust network's own error would hide the solvers'
            (quick, ours), (slow, theirs) = measured(network, now, many), measured(network, before, many)
            result = f"{quick:.3f} s against {slow:.3f} s: {slow / quick:.1f} times"
            yield Row(
                f"400 trials of {network.hidden_units} units, against NumPy's", result, "5 times", slow >= 5 * quick
            )
            if not settings:
                new, old = (np.abs((each - true) / sampling).max() for each in (ours, theirs))
                result = f"{new:.1f} against {old:.1f}"
                yield Row("The moments' largest error, in standard errors", result, "no worse", new < max(3, old))

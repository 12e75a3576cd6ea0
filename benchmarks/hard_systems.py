"""Hodgkin-Huxley's spike times, and Lorenz-96 as it grows."""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import rnnsynth
from benchmarks.common import Row, Usage, scipy_orbit, timed, usage
from rnnsynth.fitted.lowering import plain_system


def spike_times(times: np.ndarray, voltage: np.ndarray) -> np.ndarray:
    upward = np.flatnonzero((voltage[:-1] < 0) & (voltage[1:] >= 0))
    return np.array([np.interp(0, voltage[i : i + 2], times[i : i + 2]) for i in upward])


def hodgkin_huxley() -> Row:
    system = rnnsynth.load_system("hodgkin_huxley")
    field = plain_system(system).field
    network, seconds = timed(lambda: rnnsynth.synthesize(system, proofs=False))
    orbit = network.simulate(system.initial_states[0], 100, step=0.01)
    true = scipy_orbit(lambda _, y: field(y[None])[0], system.initial_states[0], orbit.t, 1e-11)
    ours, theirs = spike_times(orbit.t, orbit["V"]), spike_times(orbit.t, true[:, 0])
    gap = np.abs(ours - theirs).max() if len(ours) == len(theirs) else np.inf
    result = f"{len(ours)} of {len(theirs)} spikes, within {gap:.0e} ms (m = {network.hidden_units}, {seconds:.0f} s)"
    return Row("Hodgkin-Huxley over 100 ms", result, "0.1 ms", gap <= 0.1)


def lorenz_96(n: int) -> tuple[Usage, dict]:
    equations = {f"x{i}": f"(x{(i + 1) % n} - x{(i - 2) % n}) * x{(i - 1) % n} - x{i} + 8" for i in range(n)}
    spec = {"equations": equations, "domain": dict.fromkeys(equations, [-15, 20]), "duration": 5}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "spec.yaml").write_text(json.dumps(spec | {"initial_states": [[8.01] + [8] * (n - 1)]}))
        used = usage([sys.executable, "-m", "rnnsynth", "synthesize", "spec.yaml", "-o", "net.npz", "--json"], folder)
    return used, json.JSONDecoder().raw_decode(used.output)[0]  # the meter's figures follow


def run() -> Iterator[Row]:
    yield hodgkin_huxley()
    (small, first), (large, second) = lorenz_96(40), lorenz_96(400)
    result = f"relative error {first['relative_error']:.1e}, m = {first['hidden_units']}, "
    result += f"{small.seconds:.0f} s, {small.megabytes:.0f} MB"
    met = first["relative_error"] <= 1e-6 and small.seconds < 70 and small.megabytes < 2000
    yield Row("Lorenz-96, 40 states", result, "1e-6, 1 min, 2 GB", met)
    growth = 10 * second["hidden_units"] / first["hidden_units"]
    time, memory = large.seconds / small.seconds, large.megabytes / small.megabytes
    result = f"relative error {second['relative_error']:.1e}; time × {time:.1f}, memory × {memory:.1f}"
    yield Row("Lorenz-96, 400 states against 40", result, f"as A and B: × {growth:.0f}", max(time, memory) <= growth)
    yield Row("`orbits_followed` with 40 and 400 states", f"{first['orbits_followed']}, {second['orbits_followed']}")

"""What the check in `simulate` costs, as the seconds of a checked run beside those of an unchecked one.

Each checked run is the first on a network that has just been loaded, so it includes reading the equations.
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import rnnsynth
from benchmarks.common import Row, timed, usage

REPEATS = 3


def made(equations: dict[str, str], start: list[float], duration: float, **keys: Any) -> rnnsynth.Network:
    system = rnnsynth.define_system(equations, initial_states=[start], duration=duration, **keys)
    return rnnsynth.synthesize(system, proofs=False)


def runs() -> Iterator[tuple[str, rnnsynth.Network, dict[str, Any]]]:
    rng = np.random.default_rng(0)
    cycle, lorenz, neuron = (rnnsynth.synthesize(x, proofs=False) for x in ("van_der_pol", "lorenz", "hodgkin_huxley"))
    yield "Van der Pol", cycle, {}
    yield "Van der Pol, 10,000 starts", cycle, {"initial_states": rng.uniform(-2, 2, (10_000, 2)), "step": 0.5}
    yield "Van der Pol, to t = 50,000", cycle, {"duration": 50_000}
    yield "Lorenz", lorenz, {}
    yield "Lorenz, to t = 5,000", lorenz, {"duration": 5000}
    yield "Lorenz, 100 starts", lorenz, {"initial_states": rng.uniform(5, 6, (100, 3))}
    yield "Hodgkin-Huxley", neuron, {}
    yield "Mackey-Glass", made({"x": "0.2 * delay(x, 17) / (1 + delay(x, 17)^10) - 0.1 * x"}, [1.2], 500), {}
    doses = [{"at": 0, "every": 1, "set": {"x": "x + 1"}}]
    yield "1,000 doses", made({"x": "-x / (1 + x) - x"}, [0], 20, events=doses), {"duration": 1000}
    driven = made({"x": "u - x^3"}, [0], 10, inputs={"u": [-1, 1]})
    yield "500 inputs", driven, {"initial_states": [0], "inputs": [{"u": u} for u in np.linspace(-1, 1, 500)]}
    yield "Dry friction", made({"x": "v", "v": "-x - 0.2 * sign(v)"}, [1, 0], 15), {}
    yield "A noisy well, 2,000 trials", made({"x": "x - x^3"}, [1], 20, noise={"x": 0.4}), {"trials": 2000}
    growth = made({"n": "n * (1 - n)"}, [0.5], 20, noise={"n": "0.3 * n"}, logarithms=["n"])
    yield "A noisy logarithm, 200 trials", growth, {"trials": 200}
    yield "Robust Van der Pol", rnnsynth.synthesize("van_der_pol", recipe="robust", proofs=False), {}
    yield "Spiking Van der Pol, 20 trials", rnnsynth.synthesize("van_der_pol", recipe="spiking"), {"trials": 20}


def row(name: str, checked: float, unchecked: float) -> Row:
    met = checked <= max(2 * unchecked, unchecked + 1)
    return Row(f"{name}: checked; unchecked", f"{checked:.2f} s; {unchecked:.2f} s", "twice, or 1 s more", met)


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "net.npz")
        for name, network, arguments in runs():
            network.save(path)
            seconds = [
                min(timed(partial(rnnsynth.load(path).simulate, **arguments, check=check))[1] for _ in range(REPEATS))
                for check in (True, False)
            ]
            yield row(name, *seconds)
        rnnsynth.synthesize("lorenz", proofs=False).save(path)
        command = ["rnnsynth", "simulate", str(path), "-o", "orbit.csv", "--from", "1,1,1", "--duration", "50"]
        seconds = [
            min(usage(command + flags, folder).seconds for _ in range(REPEATS)) for flags in ([], ["--no-check"])
        ]
        yield row("Lorenz, by the command", *seconds)

"""Whether a run gives the same bytes beside seven busy loops on its core as alone."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from benchmarks.common import Row, usage

LOOPS = 7
RUNS = {
    "Recipe precise, with the dynamics and proofs": "lorenz --dynamics",
    "Recipe robust": "van_der_pol --recipe robust --time-limit 15 --no-proofs",
    "Recipe spiking": "limit_cycle --recipe spiking --hidden-units 100 --time-limit 15",
    "A recording": "plant.csv --inputs u --time-limit 15",
}


def write_plant(path: Path) -> None:
    """A noisy second-order plant behind a saturation."""
    rng = np.random.default_rng(0)
    inputs = np.repeat(rng.uniform(-2, 2, 60), 10)
    outputs = np.zeros(len(inputs))
    for row in range(2, len(inputs)):
        outputs[row] = 1.5 * outputs[row - 1] - 0.7 * outputs[row - 2] + 0.2 * np.tanh(inputs[row - 1])
    table = np.column_stack([0.1 * np.arange(len(inputs)), inputs, outputs + 0.01 * rng.standard_normal(len(inputs))])
    np.savetxt(path, table, delimiter=",", header="t,u,y", comments="")


@contextmanager
def on_one_core(loops: int) -> Iterator[None]:
    """This process and its children share one core with that many busy loops."""
    cores = os.sched_getaffinity(0)
    with ExitStack() as stack:
        os.sched_setaffinity(0, {min(cores)})
        stack.callback(os.sched_setaffinity, 0, cores)
        for _ in range(loops):
            loop = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
            stack.callback(loop.kill)
        yield


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        write_plant(Path(folder, "plant.csv"))
        for title, words in RUNS.items():
            files, seconds = [], []
            for loops in (0, LOOPS):
                with on_one_core(loops):
                    command = [sys.executable, "-m", "rnnsynth", "synthesize", *words.split(), "-o", "net.npz"]
                    seconds.append(usage(command, folder).seconds)
                files.append(Path(folder, "net.npz").read_bytes())  # with all its metrics
            is_same = files[0] == files[1]
            result = f"{'the same' if is_same else 'other'} bytes, in {seconds[1]:.0f} s against {seconds[0]:.0f} s"
            yield Row(f"{title}, beside {LOOPS} busy loops", result, "the same", is_same)

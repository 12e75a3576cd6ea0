"""Whether our own loader of compiled code is worth keeping: a warm start through it, beside one through numba's cache.

Both run one real kernel, the interpreter of equations, on the same tape. It is the smallest of our kernels, and a
simulation needs several, which flatters numba.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import rnnsynth
from benchmarks.common import Row, Usage, usage

ROOT = Path(__file__).resolve().parents[1]
REPEATS = 5

# The programs below are put together from these parts. The tape squares its one variable.
TAPE = """
import numpy as np
from rnnsynth.compiled.arguments import OPERATIONS, Tape

steps = np.array([[OPERATIONS.index("mul"), 2, 0, 0, 0]])
outputs = np.array([[2, 0]])
tape = Tape(1, np.zeros(3), steps, outputs, sample_times=np.empty(0), sample_values=np.empty(0))
state = np.array([3.0])
out = np.zeros(1)
"""
THROUGH_OUR_LOADER = """
import sys
from rnnsynth.compiled.loader import Kernel

Kernel("tape.run", tape).evaluate(0.0, state, out)
assert out[0] == 9
print("was compiled:", "numba" in sys.modules)
"""
THROUGH_NUMBAS_CACHE = """
import os
os.environ["NUMBA_CACHE_DIR"] = {folder!r}

import numba
from rnnsynth.compiled.kernels.basics import OPTIONS
from rnnsynth.compiled.kernels.tape import run

cached_run = numba.njit(cache=True, fastmath={{"contract"}}, **OPTIONS)(run.py_func)
cached_run(tape, 0.0, state, out)
assert out[0] == 9
print("was compiled:", not cached_run.stats.cache_hits)
"""
TINY_SIMULATION = """
from rnnsynth.cli.main import main

files = [{folder!r} + "/net.npz", "-o", {folder!r} + "/orbit.csv"]
assert not main(["simulate", *files, "--from", "1,1,20", "--duration", "1", "--step", "0.1", *{flags!r}])
"""


def warm_starts(programs: dict[str, str]) -> dict[str, Usage]:
    """Return the quickest run of each program in a fresh process, once a first run has filled the caches.

    The programs take turns, so that a busy spell of the machine slows them alike.
    """
    commands = {title: [sys.executable, "-c", program] for title, program in programs.items()}
    for command in commands.values():
        usage(command, str(ROOT))

    runs: dict[str, list[Usage]] = {title: [] for title in commands}
    for _ in range(REPEATS):
        for title, command in commands.items():
            used = usage(command, str(ROOT))
            if "was compiled: True" in used.output:
                raise RuntimeError(f"{title}: the kernel did not come from a cache, so this is no warm start")
            runs[title].append(used)
    return {title: min(repeats, key=lambda used: used.processor_seconds) for title, repeats in runs.items()}


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        rnnsynth.synthesize("lorenz", tau=1, proofs=False).save(Path(folder, "net.npz"))
        through_numba = TAPE + THROUGH_NUMBAS_CACHE.format(folder=folder)
        checked = TINY_SIMULATION.format(folder=folder, flags=[])
        unchecked = TINY_SIMULATION.format(folder=folder, flags=["--no-check"])

        # The command shares some imports with numba, so their costs are measured together and not added up.
        programs = {
            "Python and NumPy, without a kernel": TAPE,
            "One kernel through our loader": TAPE + THROUGH_OUR_LOADER,
            "One kernel through numba's cache": through_numba,
            "A tiny `rnnsynth simulate`": checked,
            "A tiny `rnnsynth simulate`, after that start of numba": through_numba + checked,
            "With `--no-check`": unchecked,
            "With `--no-check`, after that start of numba": through_numba + unchecked,
        }
        for title, used in warm_starts(programs).items():
            yield Row(title, f"{used.processor_seconds:.2f} s of processor time, {used.megabytes:.0f} MB at the peak")

"""What Snakemake and MLflow add to a sweep, and how that grows with its size."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.common import Row, usage

RUNS, MANY = 200, 10_000
WIDTHS = list(range(8, 18))
LOOP = f"""
import rnnsynth
system = rnnsynth.load_system("fixed_point")
for width in {WIDTHS}:
    for seed in range({RUNS // len(WIDTHS)}):
        rnnsynth.synthesize(system, hidden_units=width, seed=seed, proofs=False).save(f"{{width}}-{{seed}}.npz")
"""


def sweep(folder: str, grid: dict[str, list], *flags: str) -> list[str]:
    Path(folder, "sweep.yaml").write_text(f"systems: [fixed_point]\nproofs: false\nfigures: false\ngrid: {grid}\n")
    return [sys.executable, "-m", "rnnsynth", "workflow", *flags, "--config", "sweep=sweep.yaml"]


def widths_and_seeds(runs: int) -> dict[str, list]:
    return {"hidden_units": WIDTHS, "seed": list(range(runs // len(WIDTHS)))}


def overhead() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        plain = usage([sys.executable, "-c", LOOP], folder).processor_seconds / RUNS
    with tempfile.TemporaryDirectory() as folder:
        used = usage(sweep(folder, widths_and_seeds(RUNS), "--cores", "1"), folder)
        files = sum(path.is_file() for path in Path(folder).rglob("*")) / RUNS
    ours, lines = used.processor_seconds / RUNS, used.output.count("\n") / RUNS
    result = f"{ours:.2f} s against {plain:.2f} s: {ours - plain:.2f} s more"
    title = f"Processor time a run in a sweep of {RUNS} (10 widths × 20 seeds), MLflow included, against a Python loop"
    yield Row(title, result, "0.25 s", ours <= 0.25)
    yield Row("Files and printed lines a run", f"{files:.1f}, {lines:.2f}", "12, 2", files <= 12 and lines <= 2)


def planning() -> Iterator[Row]:
    slurm = "--profile", "slurm", "--slurm-status-command", "squeue"
    for title, grid, flags in (
        ("100,000 runs", widths_and_seeds(100_000), ("--cores", "2")),
        ("1,000 values of τ that share a fit, for Slurm", {"form": ["paper"], "tau": list(range(1, 1001))}, slurm),
    ):
        with tempfile.TemporaryDirectory() as folder:
            used = usage(sweep(folder, grid, "--dry-run", *flags), folder)
        yield Row(f"Dry run of {title}", f"{used.seconds:.0f} s, {used.megabytes:.0f} MB", "30 s", used.seconds < 30)


def _megabytes(process: psutil.Process) -> float:
    """Of it and all its children, with the pages that they share counted once."""
    total = 0
    for each in [process, *process.children(recursive=True)]:
        with suppress(psutil.Error):
            total += each.memory_full_info().pss
    return total / 2**20


def long_sweep() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        began, peak = time.time(), 0.0
        grid = {"hidden_units": [3, 4], "tau": [10], "seed": list(range(MANY // 2))}
        with subprocess.Popen(sweep(folder, grid, "--cores", "1"), cwd=folder) as process:
            while process.poll() is None:
                peak = max(peak, _megabytes(psutil.Process(process.pid)))
                time.sleep(2)
        each = (time.time() - began) / MANY
        ends = np.sort([path.stat().st_mtime for path in Path(folder).glob("results/sweeps/*/runs/*/run.json")])
    assert process.returncode == 0 and len(ends) == MANY
    early, late = (ends[1999] - ends[999]) / 1000, (ends[-1001] - ends[-2001]) / 1000
    result = f"{each:.2f} s in all; {early:.2f} s in the second thousand, and {late:.2f} s in the ninth"
    yield Row(f"Time a run in a sweep of {MANY:,} on one core", result, "flat", max(each, late) < 1.25 * early)
    yield Row("Its peak memory, over all processes", f"{peak:.0f} MB", "2 GB", peak < 2000)


def run() -> Iterator[Row]:
    yield from overhead()
    yield from planning()
    yield from long_sweep()

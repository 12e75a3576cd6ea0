"""What Snakemake and MLflow add to a sweep."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import Row, Usage, usage

RUNS = 200
WIDTHS = list(range(8, 18))
LOOP = f"""
import rnnsynth
system = rnnsynth.load_system("fixed_point")
for width in {WIDTHS}:
    for seed in range({RUNS // len(WIDTHS)}):
        rnnsynth.synthesize(system, hidden_units=width, seed=seed, proofs=False).save(f"{{width}}-{{seed}}.npz")
"""


def sweep(runs: int, *flags: str) -> Usage:
    with tempfile.TemporaryDirectory() as folder:
        grid = f"grid: {{hidden_units: {WIDTHS}, seed: {list(range(runs // len(WIDTHS)))}}}"
        Path(folder, "sweep.yaml").write_text(f"systems: [fixed_point]\nproofs: false\nfigures: false\n{grid}\n")
        return usage(
            [sys.executable, "-m", "rnnsynth", "workflow", "--cores", "1", *flags, "--config", "sweep=sweep.yaml"],
            folder,
        )


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        plain = usage([sys.executable, "-c", LOOP], folder).processor_seconds / RUNS
    ours = sweep(RUNS).processor_seconds / RUNS
    result = f"{ours:.2f} s against {plain:.2f} s: {ours - plain:.2f} s more"
    yield Row(
        f"Processor time a run in a sweep of {RUNS} (10 widths × 20 seeds), MLflow included, against a Python loop",
        result,
        "2 s more",
        ours - plain <= 2,
    )
    small, large = (sweep(runs, "--dry-run").seconds for runs in (500, 2000))
    yield Row(
        "Dry run of 2,000 points",
        f"{large:.0f} s, {large / small:.1f} times that of 500",
        "1 min, linear",
        large < 60 and large < 5 * small,
    )

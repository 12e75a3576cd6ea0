"""python -m benchmarks [SECTION ...] writes results/benchmarks/table.md."""

import importlib
import os
import sys
import warnings

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # one thread for everyone, set before NumPy loads

from benchmarks.common import OUTPUT
from rnnsynth.files import write_text

SECTIONS = (
    "nef",
    "training",
    "lorenz",
    "simulation",
    "loader",
    "noise",
    "textbooks",
    "audit",
    "circuits",
    "checks",
    "random_use",
    "robustness",
    "spiking",
    "bifurcations",
    "events",
    "delays",
    "mutations",
    "hard_systems",
    "recordings",
    "plants",
    "random_plants",
    "short_records",
    "special_methods",
    "models",
    "exports",
    "reservoirs",
    "scaling",
    "sweeps",
    "busy",
    "collection",
)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(SECTIONS):
        sys.exit(f"unknown section(s) {sorted(unknown)}. Choose from: {', '.join(SECTIONS)}")
    warnings.simplefilter("ignore")
    lines = ["| Section | Measure | Result | Target | Met |", "|---|---|---|---|---|"]
    for name in names or SECTIONS:
        for row in importlib.import_module(f"benchmarks.{name}").run():
            met = {None: "", True: "yes", False: "**no**"}[row.met if row.met is None else bool(row.met)]
            lines.append(f"| {name} | {row.measure} | {row.result} | {row.target} | {met} |")
            print(lines[-1], flush=True)
            write_text(OUTPUT / "table.md", "\n".join(lines) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])

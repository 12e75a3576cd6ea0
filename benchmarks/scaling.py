"""Time and memory against the length of a recording."""

import sys
import tempfile
from collections.abc import Iterator

import numpy as np

from benchmarks.common import Row, lorenz_rate, lorenz_starts, scipy_orbit, usage


def run() -> Iterator[Row]:
    times = np.arange(1_000_000) * 0.01
    table, used = np.column_stack([times, scipy_orbit(lorenz_rate, lorenz_starts(1, 0)[0], times, 1e-8)]), {}
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10_000, 100_000, 1_000_000):
            np.savetxt(f"{folder}/data.csv", table[:rows], "%.9g", ",", header="t,x,y,z", comments="")
            used[rows] = usage([sys.executable, "-m", "rnnsynth", "synthesize", "data.csv", "-o", "net.npz"], folder)
    for rows in (100_000, 1_000_000):
        now, before = used[rows], used[rows // 10]
        time, memory = now.seconds / before.seconds, now.megabytes / before.megabytes
        result = f"time × {time:.1f} ({now.seconds:.0f} s), memory × {memory:.1f} ({now.megabytes:.0f} MB)"
        yield Row(f"{rows:,} rows against {rows // 10:,}", result, "× 10", max(time, memory) <= 10)

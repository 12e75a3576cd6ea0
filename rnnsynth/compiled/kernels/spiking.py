"""Steps of integrate-and-fire neurons. `solvers/spiking.py` gives the method."""

import numpy as np

from rnnsynth.compiled.arguments import Spiking
from rnnsynth.compiled.kernels.basics import add_multiple, add_product, add_transposed_product, copy, inlined, kernel


@inlined
def _charge(run: Spiking, h: float) -> int:
    """Move every v towards its current, and count those that pass the threshold."""
    current, v, wait, leak, fired = run.current, run.v, run.wait, 1 / run.tau_m, 0
    for j in range(len(v)):
        x = max(h - wait[j], 0.0) * leak
        v[j] += (current[j] - v[j]) * x * (1 - x * (1 / 2 - x * (1 / 6 - x / 24)))  # 1 - exp(-x), as x is small
        wait[j] = max(wait[j] - h, 0.0)
        fired += v[j] > 1
    return fired


@inlined
def _fire(run: Spiking, j: int, h: float, end: float) -> None:
    over = run.current[j] - run.v[j]
    since = min(run.tau_m * np.log((run.current[j] - 1) / over), h) if over > 0 else h
    run.v[j], run.wait[j] = 0.0, run.tau_ref[0] - since
    add_multiple(np.exp(-since / run.tau), run.A_transposed[j], run.omega)
    run.spike_times[run.progress[1]], run.spike_neurons[run.progress[1]] = end - since, j
    run.progress[1] += 1


@kernel
def steps(run: Spiking) -> None:
    omega, drive = run.omega, run.drive
    while run.progress[0] < len(run.rows) and run.progress[1] + len(run.v) <= len(run.spike_times):
        step = run.progress[0]
        end, h = run.times[step + 1], run.times[step + 1] - run.times[step]
        copy(run.offset, run.current)
        add_transposed_product(run.B_transposed, omega, run.current)
        add_transposed_product(run.B_in_transposed, run.inputs[step], run.current)
        copy(run.c, drive)
        add_product(run.D, run.inputs[step], drive)
        share = -np.expm1(-h / run.tau)
        for i in range(len(omega)):
            omega[i] += share * (run.tau * drive[i] - omega[i])
        left, j = _charge(run, h), 0
        while left:
            if run.v[j] > 1:
                _fire(run, j, h, end)
                left -= 1
            j += 1
        if run.rows[step] >= 0:
            copy(omega, run.record[run.rows[step]])
        run.progress[0] += 1

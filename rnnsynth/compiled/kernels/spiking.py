"""Steps of integrate-and-fire neurons. `solvers/spiking.py` gives the method and its equations."""

import numpy as np

from rnnsynth.compiled.arguments import NOT_RECORDED, SPIKES_WRITTEN, STEPS_DONE, SpikingSteps
from rnnsynth.compiled.kernels.basics import add_multiple, add_product, add_transposed_product, copy, inlined, kernel


@inlined
def _integrate_membranes(run: SpikingSteps, h: float) -> int:
    """Move every v towards its current over a step h, and return the number of those that pass the threshold."""
    current = run.current
    v = run.v
    wait = run.wait
    leak = 1 / run.tau_m
    above_threshold = 0
    for j in range(len(v)):
        x = max(h - wait[j], 0.0) * leak
        series = 1 - x * (1 / 2 - x * (1 / 6 - x / 24))  # of (1 - exp(-x)) / x, since x is small
        v[j] += (current[j] - v[j]) * x * series
        wait[j] = max(wait[j] - h, 0.0)
        above_threshold += v[j] > 1
    return above_threshold


@inlined
def _fire(run: SpikingSteps, neuron: int, h: float, end: float) -> None:
    """Reset a neuron that has passed the threshold in the step up to `end`, and add its spike to ω and to the list."""
    current = run.current[neuron]
    gap = current - run.v[neuron]
    if gap > 0:
        since_spike = min(run.tau_m * np.log((current - 1) / gap), h)
    else:
        since_spike = h

    run.v[neuron] = 0.0
    run.wait[neuron] = run.tau_ref[0] - since_spike
    add_multiple(np.exp(-since_spike / run.tau), run.A_transposed[neuron], run.omega)

    place = run.progress[SPIKES_WRITTEN]
    run.spike_times[place] = end - since_spike
    run.spike_neurons[place] = neuron
    run.progress[SPIKES_WRITTEN] += 1


@kernel
def steps(run: SpikingSteps) -> None:
    """Take steps until all are done, or until the spikes of the next one might not fit."""
    omega = run.omega
    drive = run.drive
    most_written = len(run.spike_times) - len(run.v)
    while run.progress[STEPS_DONE] < len(run.rows) and run.progress[SPIKES_WRITTEN] <= most_written:
        step = run.progress[STEPS_DONE]
        end = run.times[step + 1]
        h = end - run.times[step]

        # The currents B ω + B_in u + offset, which are held over the step.
        copy(run.offset, run.current)
        add_transposed_product(run.B_transposed, omega, run.current)
        add_transposed_product(run.B_in_transposed, run.inputs[step], run.current)

        # Between spikes, ω relaxes towards τ (D u + c).
        copy(run.c, drive)
        add_product(run.D, run.inputs[step], drive)
        share = -np.expm1(-h / run.tau)
        for i in range(len(omega)):
            omega[i] += share * (run.tau * drive[i] - omega[i])
        for j in range(len(run.resting_offset)):
            run.offset[j] += share * (run.resting_offset[j] - run.offset[j])

        left_to_fire = _integrate_membranes(run, h)
        neuron = 0
        while left_to_fire:
            if run.v[neuron] > 1:
                _fire(run, neuron, h, end)
                left_to_fire -= 1
            neuron += 1

        if run.rows[step] != NOT_RECORDED:
            copy(omega, run.record[run.rows[step]])
        run.progress[STEPS_DONE] += 1

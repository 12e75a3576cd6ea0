"""Steps of integrate-and-fire neurons. `solvers/spiking.py` gives the method and its equations."""

import numpy as np

from rnnsynth.compiled.arguments import (
    FOUR_PARTS_DEVIATION,
    FOUR_PARTS_MEAN,
    NOT_RECORDED,
    SPIKES_WRITTEN,
    SPLITMIX_FACTORS,
    SPLITMIX_SHIFTS,
    SPLITMIX_STRIDE,
    STEPS_DONE,
    STEPS_WANTED,
    SpikingSteps,
)
from rnnsynth.compiled.kernels.basics import add_multiple, add_product, add_transposed_product, copy, inlined, kernel


@inlined
def _nearly_normal(state: np.uint64) -> float:
    """Return SplitMix64's number for that state, turned into one with the mean 0 and the variance 1."""
    bits = (state ^ (state >> SPLITMIX_SHIFTS[0])) * SPLITMIX_FACTORS[0]
    bits = (bits ^ (bits >> SPLITMIX_SHIFTS[1])) * SPLITMIX_FACTORS[1]
    word = np.int64(bits ^ (bits >> SPLITMIX_SHIFTS[2]))
    total = (word & 0xFFFF) + ((word >> 16) & 0xFFFF) + ((word >> 32) & 0xFFFF) + ((word >> 48) & 0xFFFF)
    return (np.int32(total) - FOUR_PARTS_MEAN) * (1 / FOUR_PARTS_DEVIATION)


@inlined
def _add_noise(run: SpikingSteps, h: float, seed: int) -> None:
    """Kick the potential of every neuron whose dead time is over by the middle of the step."""
    v = run.v
    wait = run.wait
    size = run.membrane_noise * np.sqrt(2 * h / run.tau_m)
    for j in range(len(v)):
        kick = size * _nearly_normal(np.uint64(seed) + np.uint64(j + 1) * SPLITMIX_STRIDE)
        v[j] += kick * (wait[j] < h / 2)


@inlined
def _integrate_membranes(run: SpikingSteps, h: float) -> int:
    """Move every v towards its current over a step h, and return the number of those that pass the threshold."""
    current = run.current
    v = run.v
    wait = run.wait
    leak = 1 / run.tau_m
    threshold = run.threshold
    above_threshold = 0
    for j in range(len(v)):
        x = max(h - wait[j], 0.0) * leak
        series = 1 - x * (1 / 2 - x * (1 / 6 - x / 24))  # of (1 - exp(-x)) / x, since x is small
        v[j] += (current[j] - v[j]) * x * series
        wait[j] = max(wait[j] - h, 0.0)
        above_threshold += v[j] > threshold
    return above_threshold


@inlined
def _fire(run: SpikingSteps, neuron: int, h: float, end: float) -> None:
    """Reset a neuron that has passed the threshold in the step up to `end`, and add its spike to ω and to the list."""
    current = run.current[neuron]
    gap = current - run.v[neuron]
    if run.membrane_noise > 0:
        since_spike = h / 2
    elif gap > 0:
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
    """Take steps until those that are wanted are done, or until the spikes of the next one might not fit."""
    omega = run.omega
    drive = run.drive
    most_written = len(run.spike_times) - len(run.v)
    while run.progress[STEPS_DONE] < run.progress[STEPS_WANTED] and run.progress[SPIKES_WRITTEN] <= most_written:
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

        if run.membrane_noise > 0:
            _add_noise(run, h, run.noise_seeds[step])
        left_to_fire = _integrate_membranes(run, h)
        neuron = 0
        while left_to_fire:
            if run.v[neuron] > run.threshold:
                _fire(run, neuron, h, end)
                left_to_fire -= 1
            neuron += 1

        if run.rows[step] != NOT_RECORDED:
            copy(omega, run.record[run.rows[step]])
        run.progress[STEPS_DONE] += 1

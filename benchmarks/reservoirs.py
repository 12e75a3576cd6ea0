"""A synthesized network as a reservoir, beside a random one of the same size. The task: infer Lorenz's z from x."""

import itertools
from collections.abc import Iterator

import numpy as np
from reservoirpy.nodes import Reservoir

import rnnsynth
from benchmarks.common import Row, lorenz_rate, lorenz_starts, scipy_orbit
from rnnsynth.simulation.reservoir import ridge_readout


def run() -> Iterator[Row]:
    times = np.arange(6000) * 0.01
    x, _, z = scipy_orbit(lorenz_rate, lorenz_starts(1, 3)[0], times).T
    tailored = rnnsynth.fit_readout(rnnsynth.synthesize("lorenz", proofs=False), times, {"x": x}, z).held_out_error
    errors = []
    for radius, leak, scale, seed in itertools.product((0.4, 0.9, 1.2), (0.1, 0.3, 1.0), (0.1, 0.3, 1.0), range(2)):
        bias = np.random.default_rng(seed).uniform(-1, 1, 60)
        reservoir = Reservoir(60, leak, radius, scale, input_connectivity=1.0, bias=bias, seed=seed)
        errors.append(ridge_readout(reservoir.run(x[:, None] / x.std()), z)[2])
    yield Row(
        "z from x with 60 units: held-out NRMSE",
        f"Lorenz network {tailored:.1e}, best of 54 random reservoirs {min(errors):.1e}",
    )

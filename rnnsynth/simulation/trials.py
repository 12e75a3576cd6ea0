"""Noisy trials of a network. The noise enters every unit through [I; B], as the drive does, so η - B ω never feels it
and the outputs obey dω = F(ω) dt + G(ω) dW."""

from collections.abc import Sequence

import numpy as np

from rnnsynth.network.weights import Weights
from rnnsynth.simulation.flow import network_flow
from rnnsynth.solvers import stochastic
from rnnsynth.solvers.flow import Observer, Solution
from rnnsynth.systems.noise import NoiseTerm, kicks, source_count
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.signals import Drive

_PROBES = 200
_USUAL = 0.9  # the quantile of the region's fastest rates that sets the step; its corners are seldom visited


def noisy_trials(
    network: Weights,
    noise: Sequence[NoiseTerm],
    starts: np.ndarray,
    times: np.ndarray,
    drive: Drive,
    seed: int,
    observe: Observer,
) -> Solution:
    n, lift = len(network.outputs), np.hstack([np.eye(network.size), network.B.T])

    def moves(t: float, units: np.ndarray, wiener: np.ndarray) -> np.ndarray:
        return kicks(noise, n, drive.points(np.full(len(units), t), units[:, :n]), t, wiener) @ lift[:n]

    flow, diffusion = network_flow(network, drive, times[-1]), stochastic.Diffusion(moves, source_count(noise))
    probes = drive.points(np.zeros(1), starts[:1])
    if network.region:
        probes = network.region.uniform(_PROBES, random_stream(0, "steps"))
    rates = np.abs(np.linalg.eigvals(network.output_jacobian(probes))).max(axis=1)
    # The leak of η - B ω, which is constant, needs only to stay stable.
    rate = max(float(np.quantile(rates, _USUAL)), 0.03 * max(rates.max(), 1 / network.tau))
    step = stochastic.suitable_step(flow, diffusion, network.start(probes[:, :n]), rate, times[-1])
    return stochastic.solve(flow, diffusion, network.start(starts), times, step, random_stream(seed, "trials"), observe)

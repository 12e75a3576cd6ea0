"""From feedforward fits to one recurrent network."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rnnsynth.activations import ACTIVATIONS, Activation
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.network.factors import Fit, linear_units
from rnnsynth.network.origin import FromEquations, FromFunction, FromRecording
from rnnsynth.network.weights import Weights
from rnnsynth.systems.regions import Region

_LINEAR_GAIN = 1e-5  # of a sigmoid that carries a linear term, which it then gives to 3e-11. Rounding costs as much


def recast(
    fits: Sequence[Fit],
    columns: Sequence[Sequence[int]],
    coupling: np.ndarray,
    additive: np.ndarray,
    *,
    tau: float,
    form: str,
    **description: Any,
) -> Weights:
    """Stack the fits block by block. `columns[i]` places fit i's variables among the states and inputs.

    `coupling` is E and `additive` is D. Both join the drive, which reaches the hidden units through B as well as the
    outputs: sent to the outputs alone, as the paper prints it, a force would never act on the dynamics.
    """
    if whole := fits[0].whole:
        columns, additive, coupling = [range(fits[0].B.shape[1])], whole.D, np.zeros((len(whole.c),) * 2)
        description |= {"c": whole.c, "latent": whole.latent}
    size, width = len(coupling), sum(len(fit.theta) for fit in fits)
    A, B = np.zeros((size, width)), np.zeros((width, size + additive.shape[1]))
    first = 0
    for fit, places in zip(fits, columns):
        units = slice(first, first + len(fit.theta))
        A[list(places[: len(fit.A)]), units], B[units, list(places)] = fit.A, fit.B
        first = units.stop
    theta = np.concatenate([fit.theta for fit in fits])
    bias = theta / tau if form == "exact" else np.zeros(width)
    return Weights(A, B[:, :size].copy(), theta, bias, coupling, B[:, size:].copy(), additive, tau, form, **description)


def latent_units(system: FittedSystem) -> int:
    """How many hidden units its latent states take: one for each of them, and for each output that feeds one."""
    return int(system.coupling[system.output_count :].any(axis=0).sum())


def _linear_layer(terms: np.ndarray, region: Region, sigma: Activation) -> tuple[Fit, np.ndarray]:
    """A layer and a constant whose sum is terms · ω, with a unit for each column that is used."""
    used, at = np.flatnonzero(terms.any(axis=0)), sigma.straight_at
    gains = (1.0 if at else _LINEAR_GAIN) / np.maximum(np.abs(region.low), np.abs(region.high))[used]
    A, constant = linear_units(terms[:, used], gains, sigma)
    return Fit(A, np.eye(len(terms))[used] * gains[:, None], np.full(len(used), at)), constant


def system_network(
    system: FittedSystem, fits: Sequence[Fit], region: Region, tau: float, form: str, activation: str
) -> Weights:
    """From a fit for each part of the system. Its latent states are linear, so their units need no fit."""
    columns, coupling = [list(part.columns) for part in system.parts], system.coupling
    kind = FromEquations if system.symbolic else FromFunction
    origin = kind(name=system.name, rewrites=system.rewrites, spec=system.spec)
    described = {"states": system.coordinates.states, "inputs": system.inputs, "origin": origin, "region": region}
    if system.latent_blocks and not fits[0].whole:
        latent = np.arange(system.size)[:, None] >= system.output_count
        leak = np.eye(system.size) / tau * (form == "exact")
        units, constant = _linear_layer((coupling + leak) * latent, region, ACTIVATIONS[activation])
        fits, columns, coupling = [*fits, units], [*columns, list(range(system.size))], coupling * ~latent
        described["c"] = constant if constant.any() else None
    return recast(fits, columns, coupling, system.additive, tau=tau, form=form, activation=activation, **described)


def recording_network(
    origin: FromRecording, inputs: tuple[str, ...], fit: Fit, region: Region, tau: float, form: str, activation: str
) -> Weights:
    states = tuple(name + f"_lag{copy}" * bool(copy) for copy in range(origin.dimension) for name in origin.states)
    n, k = len(states), len(inputs)
    described: dict[str, Any] = {"states": states, "inputs": inputs, "origin": origin, "region": region}
    zeros = np.zeros((n, n)), np.zeros((n, k))
    return recast([fit], [range(n + k)], *zeros, tau=tau, form=form, activation=activation, **described)

"""From feedforward fits to one recurrent network (Trischler & D'Eleuterio 2016; docs/method/network.md).

A layer A σ(B q + θ) that fits the field becomes recurrent once its arguments η = B ω + θ are taken as units of their
own. Their equation, in `Weights`, follows by differentiating that definition. So the weights are the layer's, and only
the bias is new: θ / τ in the exact form, and 0 in the paper form.
"""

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
    """Return the network whose hidden units are those of the fits, stacked block by block.

    `columns[i]` places fit i's variables among the states and inputs. `description` has further fields of `Weights`.

    `coupling` is E and `additive` is D. Both join the drive, which reaches the hidden units through B as well as the
    outputs: sent to the outputs alone, as the paper prints it, a force would never act on the dynamics.
    """
    whole = fits[0].whole
    if whole:  # one fit of all states, which brings its own linear terms
        columns = [range(fits[0].B.shape[1])]
        coupling = np.zeros((len(whole.c), len(whole.c))) if whole.E is None else whole.E
        additive = whole.D
        description |= {"c": whole.c, "latent": whole.latent}

    n = len(coupling)
    A, incoming = _stacked(fits, columns, n, additive.shape[1])
    theta = np.concatenate([fit.theta for fit in fits])
    bias = theta / tau if form == "exact" else np.zeros(len(theta))
    return Weights(
        A=A,
        B=incoming[:, :n].copy(),
        theta=theta,
        bias=bias,
        E=coupling,
        B_in=incoming[:, n:].copy(),
        D=additive,
        tau=tau,
        form=form,
        **description,
    )


def _stacked(fits: Sequence[Fit], columns: Sequence[Sequence[int]], n: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return A (n, m) and [B B_in] (m, n + k) for n states and k inputs, with a block of units for each fit."""
    m = sum(len(fit.theta) for fit in fits)
    A = np.zeros((n, m))
    incoming = np.zeros((m, n + k))
    first_unit = 0
    for fit, variables in zip(fits, columns):
        units = slice(first_unit, first_unit + len(fit.theta))
        states = variables[: len(fit.A)]
        A[list(states), units] = fit.A
        incoming[units, list(variables)] = fit.B
        first_unit = units.stop
    return A, incoming


def latent_units(system: FittedSystem) -> int:
    """Return how many hidden units the latent states take: one for each of them, and for each output that feeds one."""
    latent_rows = system.coupling[system.output_count :]
    return int(latent_rows.any(axis=0).sum())


def _linear_layer(terms: np.ndarray, region: Region, sigma: Activation) -> tuple[Fit, np.ndarray]:
    """Return a layer and a constant whose sum is `terms` ω in the region, with a unit for each column that is used."""
    used = np.flatnonzero(terms.any(axis=0))
    magnitudes = np.maximum(np.abs(region.low), np.abs(region.high))[used]

    # A sigmoid is straight only very near 0. An activation that is straight elsewhere is so over a wide range.
    largest_swing = 1.0 if sigma.straight_at else _LINEAR_GAIN
    gains = largest_swing / magnitudes

    A, constant = linear_units(terms[:, used], gains, sigma)
    B = np.eye(len(terms))[used] * gains[:, None]
    theta = np.full(len(used), sigma.straight_at)
    return Fit(A=A, B=B, theta=theta), constant


def system_network(
    system: FittedSystem, fits: Sequence[Fit], region: Region, tau: float, form: str, activation: str
) -> Weights:
    """Return the network of a system, from a fit for each of its parts."""
    columns = [list(part.columns) for part in system.parts]
    coupling = system.coupling
    c = None

    # E may not act on a latent state. Their rates are linear, so the units that carry them instead need no fit.
    if system.latent_blocks and not fits[0].whole:
        is_latent_row = np.arange(system.size)[:, None] >= system.output_count
        leak = np.eye(system.size) / tau if form == "exact" else np.zeros((system.size, system.size))
        layer, constant = _linear_layer((coupling + leak) * is_latent_row, region, ACTIVATIONS[activation])
        fits = [*fits, layer]
        columns.append(list(range(system.size)))
        coupling = coupling * ~is_latent_row
        if constant.any():
            c = constant

    origin_class = FromEquations if system.symbolic else FromFunction
    origin = origin_class(name=system.name, rewrites=system.rewrites, spec=system.spec)
    return recast(
        fits,
        columns,
        coupling,
        system.additive,
        tau=tau,
        form=form,
        activation=activation,
        states=system.coordinates.states,
        inputs=system.inputs,
        origin=origin,
        region=region,
        c=c,
    )


def recording_network(
    origin: FromRecording, inputs: tuple[str, ...], fit: Fit, region: Region, tau: float, form: str, activation: str
) -> Weights:
    """Return the network of a recording. Its states are the measured ones, and then their delayed copies."""
    states = list(origin.states)
    for copy in range(1, origin.dimension):
        states += [f"{name}_lag{copy}" for name in origin.states]

    n = len(states)
    k = len(inputs)
    return recast(
        [fit],
        [range(n + k)],
        coupling=np.zeros((n, n)),
        additive=np.zeros((n, k)),
        tau=tau,
        form=form,
        activation=activation,
        states=tuple(states),
        inputs=inputs,
        origin=origin,
        region=region,
    )

"""From feedforward fits to one recurrent network."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rnnsynth.network.factors import Fit
from rnnsynth.network.network import Network


def recast(
    fits: Sequence[Fit],
    columns: Sequence[Sequence[int]],
    coupling: np.ndarray,
    additive: np.ndarray,
    *,
    tau: float,
    form: str,
    **description: Any,
) -> Network:
    """Stack the fits block by block. `columns[i]` places fit i's variables among the states and inputs.

    `coupling` is E and `additive` is D. Both join the drive, which reaches the hidden units through B as well as the
    outputs: sent to the outputs alone, as the paper prints it, a force would never act on the dynamics.
    """
    size, width = len(coupling), sum(len(fit.theta) for fit in fits)
    A, B = np.zeros((size, width)), np.zeros((width, size + additive.shape[1]))
    first = 0
    for fit, places in zip(fits, columns):
        units = slice(first, first + len(fit.theta))
        A[list(places[: len(fit.A)]), units], B[units, list(places)] = fit.A, fit.B
        first = units.stop
    theta = np.concatenate([fit.theta for fit in fits])
    bias = theta / tau if form == "exact" else np.zeros(width)
    return Network(A, B[:, :size].copy(), theta, bias, coupling, B[:, size:].copy(), additive, tau, form, **description)

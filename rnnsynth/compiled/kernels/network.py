"""The rates of all n + m units of a network, and the factor G of their Jacobian, for a given activation."""

from typing import Any

import numpy as np

from rnnsynth.compiled.arguments import NetworkField
from rnnsynth.compiled.kernels.basics import (
    add_product,
    add_transposed_product,
    copy,
    evaluate,
    fill,
    inlined,
    kernel,
    view,
)


@inlined
def _prepare(field: NetworkField, t: float, eta: np.ndarray) -> None:
    """Put u(t) in `field.inputs`, and η + B_in u in `field.argument`."""
    copy(eta, field.argument[: len(eta)])
    if len(field.inputs):
        evaluate(field.signals, t, eta, field.inputs)
        add_transposed_product(field.B_in_transposed, field.inputs, field.argument[: len(eta)])


def rate(sigma: Any) -> Any:
    @kernel
    def network_rate(field: NetworkField, t: float, state: Any, out: Any) -> None:
        """drive = A σ(η + B_in u) + E ω + D u + c; ω' = drive - ω/τ; η' = B drive + bias - η/τ."""
        drive, hidden = field.drive, field.hidden
        n, m = len(drive), len(field.bias)
        units, rates = view(state, n + m), view(out, n + m)
        eta, eta_rates = units[n:], rates[n:]
        _prepare(field, t, eta)
        for j in range(len(hidden)):
            hidden[j] = sigma(field.argument[j])[0]
        copy(field.c, drive)
        add_product(field.A, hidden, drive)
        add_product(field.E, units, drive)
        add_product(field.D, field.inputs, drive)
        for i in range(n):
            rates[i] = drive[i] - field.leak * units[i]
        heard = hidden  # whose activations have served
        fill(heard, 0.0)
        add_transposed_product(field.B_transposed, drive, heard)
        for j in range(m):
            eta_rates[j] = heard[j] + (field.bias[j] - field.leak * eta[j])

    return network_rate


def gains(sigma: Any) -> Any:
    @kernel
    def network_gains(field: NetworkField, t: float, state: Any, out: Any) -> None:
        """G = [E, A diag σ'], of shape (n, n + m). Entries that are always zero are not written."""
        n, m = len(field.drive), len(field.bias)
        G, slopes = view(out, n * (n + m)), field.hidden
        _prepare(field, t, view(state, n + m)[n:])
        for j in range(m):
            slopes[j] = sigma(field.argument[j])[1]
        for matrix, first in ((field.E, 0), (field.A, n)):
            for row in range(len(matrix.dense)):
                for j in range(m if first else n):
                    G[row * (n + m) + first + j] = matrix.dense[row, j] * (slopes[j] if first else 1.0)
            for row in range(len(matrix.starts) - 1):
                for entry in range(matrix.starts[row], matrix.starts[row + 1]):
                    j = matrix.columns[entry]
                    G[row * (n + m) + first + j] = matrix.values[entry] * (slopes[j] if first else 1.0)

    return network_gains

"""The rates of all n + m units of a network, and the factor G of their Jacobian, for a given activation."""

from typing import Any

import numpy as np

from rnnsynth.compiled.arguments import GROUP, LANES, NetworkArrays
from rnnsynth.compiled.kernels.basics import (
    add_product,
    add_transposed_product,
    copy,
    evaluate,
    inlined,
    kernel,
    view,
)


@inlined
def _argument(field: NetworkArrays, t: float, eta: np.ndarray, room: np.ndarray) -> np.ndarray:
    """η + B_in u, in `room` if there are inputs. It leaves u(t) in `field.inputs`."""
    if not len(field.inputs):
        return eta
    copy(eta, room)
    evaluate(field.signals, t, eta, field.inputs)
    add_transposed_product(field.B_in_transposed, field.inputs, room)
    return room


@inlined
def _hidden_rates(field: NetworkArrays, eta: np.ndarray, out: np.ndarray) -> None:
    """η' = B drive + bias - η/τ. The usual few states take a single pass."""
    B, drive = field.B_transposed.dense, field.drive
    if len(B) == GROUP:
        a, b, c, d = drive[0], drive[1], drive[2], drive[3]
        for j in range(len(out)):
            incoming = (a * B[0, j] + b * B[1, j]) + (c * B[2, j] + d * B[3, j])
            out[j] = incoming + (field.bias[j] - field.leak * eta[j])
    else:
        for j in range(len(out)):
            out[j] = field.bias[j] - field.leak * eta[j]
        add_transposed_product(field.B_transposed, drive, out)


def rate(sigma: Any) -> Any:
    @kernel
    def network_rate(field: NetworkArrays, t: float, state: Any, out: Any) -> None:
        """drive = A σ(η + B_in u) + E ω + D u + c; ω' = drive - ω/τ."""
        drive, n, m = field.drive, field.size, len(field.bias)
        units, rates = view(state, n + m), view(out, n + m)
        argument = _argument(field, t, units[n:], field.argument)
        for first, end in ((0, m & -LANES), (max(m - LANES, 0), m)):  # the last vector overlaps, and so is whole too
            source, target = argument[first:end], field.hidden[first:end]
            for j in range(len(target)):
                target[j] = sigma(source[j])[0]
        copy(field.c, drive)
        add_product(field.A, field.hidden, drive)
        add_product(field.E, units, drive)
        add_product(field.D, field.inputs, drive)
        for i in range(n):
            rates[i] = drive[i] - field.leak * units[i]
        _hidden_rates(field, units[n:], rates[n:])

    return network_rate


def gains(sigma: Any) -> Any:
    @kernel
    def network_gains(field: NetworkArrays, t: float, state: Any, out: Any) -> None:
        """G = [E, A diag σ'], of shape (n, n + m). Entries that are always zero are not written."""
        n, m = field.size, len(field.bias)
        G, slopes = view(out, n * (n + m)), field.hidden
        argument = _argument(field, t, view(state, n + m)[n:], field.argument)
        for j in range(m):
            slopes[j] = sigma(argument[j])[1]
        for matrix, first in ((field.E, 0), (field.A, n)):
            for row in range(min(len(matrix.dense), n)):
                for j in range(m if first else n):
                    G[row * (n + m) + first + j] = matrix.dense[row, j] * (slopes[j] if first else 1.0)
            for row in range(len(matrix.starts) - 1):
                for entry in range(matrix.starts[row], matrix.starts[row + 1]):
                    j = matrix.columns[entry]
                    G[row * (n + m) + first + j] = matrix.values[entry] * (slopes[j] if first else 1.0)

    return network_gains

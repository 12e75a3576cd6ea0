"""The rates of all n + m units of a network, and the factor G of their Jacobian, for a given activation.

    drive = A σ(η + B_in u) + E ω + D u + c
    ω' = drive - leak ω
    η' = B drive + bias - leak η

The Jacobian is -leak I + [I; B] G, where G = [E, A diag σ'] is that of the drive.
"""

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
def _argument(field: NetworkArrays, t: float, eta: np.ndarray, scratch: np.ndarray) -> np.ndarray:
    """Return η + B_in u, in `scratch` if there are inputs, and leave u(t) in `field.inputs`.

    The scratch space is passed on its own, since numba lets a kernel return only an array that is a parameter.
    """
    if not len(field.inputs):
        return eta
    copy(eta, scratch)
    evaluate(field.signals, t, eta, field.inputs)
    add_transposed_product(field.B_in_transposed, field.inputs, scratch)
    return scratch


@inlined
def _hidden_rates(field: NetworkArrays, eta: np.ndarray, out: np.ndarray) -> None:
    """Set out = B drive + bias - leak η."""
    B_transposed = field.B_transposed.dense
    drive = field.drive
    if len(B_transposed) == GROUP:  # the usual few states take a single pass
        drive0 = drive[0]
        drive1 = drive[1]
        drive2 = drive[2]
        drive3 = drive[3]
        for j in range(len(out)):
            first_pair = drive0 * B_transposed[0, j] + drive1 * B_transposed[1, j]
            second_pair = drive2 * B_transposed[2, j] + drive3 * B_transposed[3, j]
            incoming = first_pair + second_pair
            out[j] = incoming + (field.bias[j] - field.leak * eta[j])
    else:
        for j in range(len(out)):
            out[j] = field.bias[j] - field.leak * eta[j]
        add_transposed_product(field.B_transposed, drive, out)


def rate(sigma: Any) -> Any:
    """Return the field (t, (ω, η)) -> (ω', η') for that activation."""

    @kernel
    def network_rate(field: NetworkArrays, t: float, state: Any, out: Any) -> None:
        n = field.size
        m = len(field.bias)
        units = view(state, n + m)
        rates = view(out, n + m)
        argument = _argument(field, t, units[n:], field.argument)

        # σ is taken of whole vectors only. The last one overlaps those before it, so that it is whole too.
        whole_vectors = (0, m & -LANES)  # up to m, rounded down to a multiple of LANES
        last_vector = (max(m - LANES, 0), m)
        for first, end in (whole_vectors, last_vector):
            source = argument[first:end]
            target = field.hidden[first:end]
            for j in range(len(target)):
                target[j] = sigma(source[j])[0]

        drive = field.drive
        copy(field.c, drive)
        add_product(field.A, field.hidden, drive)
        add_product(field.E, units, drive)
        add_product(field.D, field.inputs, drive)

        for i in range(n):
            rates[i] = drive[i] - field.leak * units[i]
        _hidden_rates(field, units[n:], rates[n:])

    return network_rate


@inlined
def _write_state_gains(field: NetworkArrays, G: np.ndarray) -> None:
    """Write E into the first n columns of the flattened G."""
    E = field.E
    width = field.size + len(field.bias)
    for row in range(len(E.dense)):
        for j in range(field.size):
            G[row * width + j] = E.dense[row, j]

    for row in range(len(E.starts) - 1):
        for entry in range(E.starts[row], E.starts[row + 1]):
            G[row * width + E.columns[entry]] = E.values[entry]


@inlined
def _write_hidden_gains(field: NetworkArrays, derivatives: np.ndarray, G: np.ndarray) -> None:
    """Write A diag σ' into the last m columns of the flattened G."""
    A = field.A
    n = field.size
    m = len(field.bias)
    for row in range(min(len(A.dense), n)):  # without the padding
        for j in range(m):
            G[row * (n + m) + n + j] = A.dense[row, j] * derivatives[j]

    for row in range(len(A.starts) - 1):
        for entry in range(A.starts[row], A.starts[row + 1]):
            j = A.columns[entry]
            G[row * (n + m) + n + j] = A.values[entry] * derivatives[j]


def gains(sigma: Any) -> Any:
    """Return the field (t, (ω, η)) -> G (n, n + m) for that activation. It leaves out entries that are always zero."""

    @kernel
    def network_gains(field: NetworkArrays, t: float, state: Any, out: Any) -> None:
        n = field.size
        m = len(field.bias)
        units = view(state, n + m)
        argument = _argument(field, t, units[n:], field.argument)
        derivatives = field.hidden
        for j in range(m):
            derivatives[j] = sigma(argument[j])[1]

        G = view(out, n * (n + m))
        _write_state_gains(field, G)
        _write_hidden_gains(field, derivatives, G)

    return network_gains

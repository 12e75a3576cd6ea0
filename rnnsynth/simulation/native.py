"""A network's compiled form."""

import numpy as np

from rnnsynth.compiled.arguments import GROUP, Callee, NetworkArrays, matrix, padded
from rnnsynth.compiled.loader import Kernel
from rnnsynth.network.weights import Weights
from rnnsynth.solvers import callbacks, tapes
from rnnsynth.solvers.callbacks import Callback
from rnnsynth.solvers.flow import Native
from rnnsynth.systems.signals import Drive

_WORK_PER_UNIT = 40  # operations of an activation and of the solver's sums


def native_form(network: Weights, drive: Drive) -> Native | None:
    """None for an activation without a kernel."""
    if not network.sigma.kernel:
        return None
    n, m, k = network.size, network.hidden_units, len(network.inputs)
    rows = n + -n % GROUP
    (outward, inward), constant = padded(2, rows, m), np.pad(np.array(network.constant, float), (0, rows - n))
    outward[:n, :m], inward[:n, :m] = network.A, network.B.T
    A, B, E, D, B_in = map(matrix, (outward, inward, network.E, network.D, network.B_in.T))
    tape = tapes.signals_tape(drive) if drive.compilable else None
    errors: list[BaseException] = []

    def kernel(name: str) -> Kernel:
        source: Kernel | Callback | None = None
        if k:
            source = tapes.kernel(tape) if tape else Callback(lambda t, _: drive(np.array([t])), 0, k, errors)
        signals = source.callee if source else Callee(0, 0)
        scratch = np.zeros(k), np.zeros(m), padded(m), np.zeros(rows)
        field = NetworkArrays(
            n,
            A,
            B,
            E,
            D,
            B_in,
            np.array(network.bias, float),
            constant,
            1 / network.tau,
            signals,
            *scratch,
        )
        return Kernel(f"network.{name}.{network.sigma.kernel}", field, keep=source)

    work = _WORK_PER_UNIT * (n + m) + sum(each.dense.size + 4 * len(each.values) for each in (A, B, E, B_in))
    return Native(
        lambda: kernel("rate"),
        lambda: kernel("gains"),
        np.asarray(network.B, float),
        1 / network.tau,
        work + callbacks.WORK * (tape is None),
        errors if tape is None else None,
    )

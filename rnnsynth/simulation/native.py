"""A network's compiled form: its weights, laid out for the kernels in `compiled/kernels/network.py`."""

from functools import partial

import numpy as np

from rnnsynth.compiled.arguments import GROUP, Callee, NetworkArrays, matrix, padded
from rnnsynth.compiled.loader import Kernel
from rnnsynth.network.weights import Weights
from rnnsynth.solvers import callbacks, tapes
from rnnsynth.solvers.callbacks import Callback
from rnnsynth.solvers.flow import CompiledForm
from rnnsynth.systems.signals import Drive

_WORK_PER_UNIT = 40  # operations of an activation and of the solver's sums
_WORK_PER_SPARSE_ENTRY = 4  # against 1 for an entry of a dense matrix, which needs no look-up


def native_form(network: Weights, drive: Drive) -> CompiledForm | None:
    """Return the compiled form of the network under that drive, or None if its activation has no kernel."""
    if not network.sigma.kernel:
        return None
    packed = _PackedNetwork(network, drive)
    return CompiledForm(
        rate=partial(packed.kernel, "rate"),
        gains=partial(packed.kernel, "gains"),
        B=np.asarray(network.B, float),
        leak=1 / network.tau,
        work=packed.work(),
        errors=packed.callback_errors if packed.signals_tape is None else None,
    )


class _PackedNetwork:
    """The arrays that all kernels of one network share. Zeros pad m to whole vectors, and n to whole groups."""

    def __init__(self, network: Weights, drive: Drive) -> None:
        self.network = network
        self.drive = drive
        n = network.size
        m = network.hidden_units
        padding = -n % GROUP
        self.padded_size = n + padding

        padded_A, padded_B_transposed = padded(2, self.padded_size, m)
        padded_A[:n, :m] = network.A
        padded_B_transposed[:n, :m] = network.B.T
        self.A = matrix(padded_A)
        self.B_transposed = matrix(padded_B_transposed)
        self.E = matrix(network.E)
        self.D = matrix(network.D)
        self.B_in_transposed = matrix(network.B_in.T)
        self.c = np.pad(np.array(network.constant, float), (0, padding))

        # Signals that cannot be compiled are called back in Python, and what they raise is kept for the solver.
        self.signals_tape = tapes.signals_tape(drive) if drive.compilable else None
        self.callback_errors: list[BaseException] = []

    def work(self) -> int:
        """Return about how many operations one evaluation of the rates takes."""
        work = _WORK_PER_UNIT * (self.network.size + self.network.hidden_units)
        for weights in (self.A, self.B_transposed, self.E, self.B_in_transposed):
            work += weights.dense.size + _WORK_PER_SPARSE_ENTRY * len(weights.values)
        if self.signals_tape is None:
            work += callbacks.WORK
        return work

    def kernel(self, name: str) -> Kernel:
        """Return the kernel of that name, with scratch space of its own, so that each thread can have one."""
        network = self.network
        m = network.hidden_units
        signals = self._signals()
        arrays = NetworkArrays(
            size=network.size,
            A=self.A,
            B_transposed=self.B_transposed,
            E=self.E,
            D=self.D,
            B_in_transposed=self.B_in_transposed,
            bias=np.array(network.bias, float),
            c=self.c,
            leak=1 / network.tau,
            signals=signals.callee if signals else Callee(0, 0),
            inputs=np.zeros(len(network.inputs)),
            argument=np.zeros(m),
            hidden=padded(m),
            drive=np.zeros(self.padded_size),
        )
        return Kernel(f"network.{name}.{network.sigma.kernel}", arrays, keep=signals)

    def _signals(self) -> Kernel | Callback | None:
        """Return the function from t to the inputs, or None if there are no inputs."""
        input_count = len(self.network.inputs)
        if not input_count:
            return None
        if self.signals_tape:
            return tapes.kernel(self.signals_tape)
        return Callback(lambda time, _: self.drive(np.array([time])), 0, input_count, self.callback_errors)

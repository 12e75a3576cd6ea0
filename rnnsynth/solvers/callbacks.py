"""Python functions as fields that the compiled solvers can call."""

import ctypes
from collections.abc import Callable

import numpy as np

from rnnsynth.compiled.arguments import Callee
from rnnsynth.compiled.loader import KernelFunction

WORK = 50_000  # the operations that one call into Python is counted at


class Callback:
    """A function (t, y (size,)) -> `outputs` values, behind an address that machine code can call.

    An exception cannot pass through machine code. It is put into `errors`, for whoever called the kernel to raise.
    From then on every value is NaN, and the function is not called again.
    """

    def __init__(
        self, function: Callable[[float, np.ndarray], np.ndarray], size: int, outputs: int, errors: list[BaseException]
    ) -> None:
        state_type = ctypes.c_double * size
        result_type = ctypes.c_double * outputs

        def call(_context: int, t: float, y_address: int, out_address: int) -> None:
            try:
                out = np.asarray(result_type.from_address(out_address))
                if errors:
                    out[:] = np.nan
                else:
                    y = np.array(state_type.from_address(y_address))  # a copy, which the function may keep or change
                    out[:] = function(t, y).ravel()
            except BaseException as error:
                errors.append(error)

        self._function = KernelFunction(call)  # the address is valid only while this lives
        address = ctypes.cast(self._function, ctypes.c_void_p).value
        self.callee = Callee(function=address or 0, context=0)

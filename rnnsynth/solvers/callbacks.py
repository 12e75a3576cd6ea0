"""Python functions as fields that the compiled solvers can call."""

import ctypes
from collections.abc import Callable

import numpy as np

from rnnsynth.compiled.arguments import Callee
from rnnsynth.compiled.loader import Function

WORK = 50_000  # of one call, in operations


class Callback:
    """(t, y) -> `outputs` values. An exception cannot pass through machine code, so it is put into `errors`."""

    def __init__(
        self, function: Callable[[float, np.ndarray], np.ndarray], size: int, outputs: int, errors: list[BaseException]
    ) -> None:
        state, result = ctypes.c_double * size, ctypes.c_double * outputs

        def call(_: int, t: float, y: int, out: int) -> None:
            try:
                values = np.nan if errors else function(t, np.array(state.from_address(y))).ravel()
                np.asarray(result.from_address(out))[:] = values
            except BaseException as error:
                errors.append(error)

        self._function = Function(call)
        self.callee = Callee(ctypes.cast(self._function, ctypes.c_void_p).value or 0, 0)

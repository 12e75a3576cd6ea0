"""What all kernels share: the compiler's options, calls through an address, and products with a matrix."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types

from rnnsynth.compiled.arguments import GROUP, Callee, Matrix

OPTIONS: Any = {"error_model": "numpy", "_nrt": False}  # division by zero gives inf, and nothing is allocated
_INNER_OPTIONS: Any = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}  # only kernels call these

# The decorators. These two allow no liberty but fused multiply-adds, so compensated sums and tests for NaN mean what
# they say.
kernel: Callable[[Any], Any] = numba.njit(fastmath={"contract"}, **_INNER_OPTIONS)
inlined: Callable[[Any], Any] = numba.njit(fastmath={"contract"}, forceinline=True, **_INNER_OPTIONS)
# Under this one a sum may be taken in any order, which lets it use vector instructions.
summing: Callable[[Any], Any] = numba.njit(fastmath={"contract", "reassoc"}, forceinline=True, **_INNER_OPTIONS)
# This one is for a function that is written in LLVM's instructions.
intrinsic: Callable[[Any], Any] = numba.extending.intrinsic

_FLOAT_BYTES = 8


@intrinsic
def view(_typing_context: Any, pointer: Any, length: Any) -> Any:
    """Return the floats at a pointer as an array, as `numba.carray` does where allocation is allowed."""
    array_type = types.Array(types.float64, 1, "C")

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        data, count = arguments
        array = context.make_array(array_type)(context, builder)
        item_size = context.get_constant(types.intp, _FLOAT_BYTES)
        context.populate_array(array, data=data, shape=[count], strides=[item_size], itemsize=item_size, meminfo=None)
        return array._getvalue()

    return array_type(pointer, types.intp), generate


@intrinsic
def _call(_typing_context: Any, function: Any, context: Any, t: Any, y: Any, out: Any) -> Any:
    """Call the C function f(context, t, y, out). All but t are given as addresses, in whole numbers."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        word = ir.IntType(64)
        pointer = ir.IntType(8).as_pointer()
        function_type = ir.FunctionType(ir.VoidType(), [pointer, ir.DoubleType(), pointer, pointer])
        address, *values = arguments
        passed = [builder.inttoptr(value, pointer) if value.type == word else value for value in values]
        builder.call(builder.inttoptr(address, function_type.as_pointer()), passed)

    return types.void(function, context, types.float64, y, out), generate


@inlined
def evaluate(field: Callee, t: float, y: np.ndarray, out: np.ndarray) -> None:
    """Set out = field(t, y)."""
    _call(field.function, field.context, t, y.ctypes.data, out.ctypes.data)


@inlined
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Fill the target from the first entries of the source."""
    for i in range(len(target)):
        target[i] = source[i]


@inlined
def fill(target: np.ndarray, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@inlined
def add_multiple(factor: float, x: np.ndarray, out: np.ndarray) -> None:
    """Add factor · x to `out`, which may be shorter than x."""
    for i in range(len(out)):
        out[i] += factor * x[i]


@summing
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@summing
def _add_four_products(dense: np.ndarray, row: int, x: np.ndarray, out: np.ndarray) -> None:
    """Add four rows of M x to `out`. The sums run side by side, since each addition to one must wait for the last."""
    sum0 = sum1 = sum2 = sum3 = 0.0
    for j in range(dense.shape[1]):
        sum0 += dense[row, j] * x[j]
        sum1 += dense[row + 1, j] * x[j]
        sum2 += dense[row + 2, j] * x[j]
        sum3 += dense[row + 3, j] * x[j]
    out[row] += sum0
    out[row + 1] += sum1
    out[row + 2] += sum2
    out[row + 3] += sum3


@inlined
def add_product(matrix: Matrix, x: np.ndarray, out: np.ndarray) -> None:
    """Add M x to `out`. Either the dense loops or the sparse one have no rows to run over."""
    rows_in_groups = len(matrix.dense) & -GROUP  # rounded down to a multiple of GROUP
    for row in range(0, rows_in_groups, GROUP):
        _add_four_products(matrix.dense, row, x, out)
    for row in range(rows_in_groups, len(matrix.dense)):
        out[row] += dot(matrix.dense[row], x)

    for row in range(len(matrix.starts) - 1):
        for entry in range(matrix.starts[row], matrix.starts[row + 1]):
            out[row] += matrix.values[entry] * x[matrix.columns[entry]]


@inlined
def add_transposed_product(matrix: Matrix, x: np.ndarray, out: np.ndarray) -> None:
    """Add Mᵀ x to `out`. Either the dense loop or the sparse one has no rows to run over."""
    for row in range(len(matrix.dense)):
        add_multiple(x[row], matrix.dense[row], out)

    for row in range(len(matrix.starts) - 1):
        for entry in range(matrix.starts[row], matrix.starts[row + 1]):
            out[matrix.columns[entry]] += matrix.values[entry] * x[row]

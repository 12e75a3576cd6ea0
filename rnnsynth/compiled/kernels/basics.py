"""What all kernels share: the compiler's options, calls through an address, and products with a matrix."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types

from rnnsynth.compiled.arguments import GROUP, Callee, Matrix

OPTIONS: Any = {"error_model": "numpy", "_nrt": False}  # division by zero gives inf, and nothing is allocated
_INNER: Any = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

# Only fused multiply-adds are allowed, so compensated sums and tests for NaN mean what they say.
kernel: Callable[[Any], Any] = numba.njit(fastmath={"contract"}, **_INNER)
inlined: Callable[[Any], Any] = numba.njit(fastmath={"contract"}, forceinline=True, **_INNER)
# A sum may be taken in any order, which lets it use vector instructions.
summing: Callable[[Any], Any] = numba.njit(fastmath={"contract", "reassoc"}, forceinline=True, **_INNER)
intrinsic: Callable[[Any], Any] = numba.extending.intrinsic  # a function that is written in LLVM's instructions


@intrinsic
def view(_: Any, pointer: Any, length: Any) -> Any:
    """The floats at a pointer as an array, as `numba.carray` gives it where allocation is allowed."""
    kind = types.Array(types.float64, 1, "C")

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        array, size = context.make_array(kind)(context, builder), context.get_constant(types.intp, 8)
        context.populate_array(
            array, data=arguments[0], shape=[arguments[1]], strides=[size], itemsize=size, meminfo=None
        )
        return array._getvalue()

    return kind(pointer, types.intp), generate


@intrinsic
def _call(_: Any, function: Any, context: Any, t: Any, y: Any, out: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        word, pointer = ir.IntType(64), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, ir.DoubleType(), pointer, pointer])
        passed = [builder.inttoptr(each, pointer) if each.type == word else each for each in arguments[1:]]
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), passed)

    return types.void(function, context, types.float64, y, out), generate


@inlined
def evaluate(field: Callee, t: float, y: np.ndarray, out: np.ndarray) -> None:
    _call(field.function, field.context, t, y.ctypes.data, out.ctypes.data)


@inlined
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@inlined
def fill(target: np.ndarray, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@inlined
def add_multiple(factor: float, x: np.ndarray, out: np.ndarray) -> None:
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
    """Four sums side by side, since each addition to one must wait for the last."""
    a = b = c = d = 0.0
    for j in range(dense.shape[1]):
        a, b = a + dense[row, j] * x[j], b + dense[row + 1, j] * x[j]
        c, d = c + dense[row + 2, j] * x[j], d + dense[row + 3, j] * x[j]
    out[row], out[row + 1], out[row + 2], out[row + 3] = (
        out[row] + a,
        out[row + 1] + b,
        out[row + 2] + c,
        out[row + 3] + d,
    )


@inlined
def add_product(matrix: Matrix, x: np.ndarray, out: np.ndarray) -> None:
    """out += M x."""
    grouped = len(matrix.dense) & -GROUP
    for row in range(0, grouped, GROUP):
        _add_four_products(matrix.dense, row, x, out)
    for row in range(grouped, len(matrix.dense)):
        out[row] += dot(matrix.dense[row], x)
    for row in range(len(matrix.starts) - 1):
        for entry in range(matrix.starts[row], matrix.starts[row + 1]):
            out[row] += matrix.values[entry] * x[matrix.columns[entry]]


@inlined
def add_transposed_product(matrix: Matrix, x: np.ndarray, out: np.ndarray) -> None:
    """out += Mᵀ x."""
    for row in range(len(matrix.dense)):
        add_multiple(x[row], matrix.dense[row], out)
    for row in range(len(matrix.starts) - 1):
        for entry in range(matrix.starts[row], matrix.starts[row + 1]):
            out[matrix.columns[entry]] += matrix.values[entry] * x[row]

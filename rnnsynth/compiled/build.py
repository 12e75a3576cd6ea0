"""From a kernel's Python source to an object file that needs nothing but the C maths library."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from rnnsynth.compiled.kernels import activations, explicit, implicit, network, plant, spiking, stochastic, tape
from rnnsynth.compiled.kernels.basics import OPTIONS

_MODULES = {
    module.__name__.rpartition(".")[2]: module
    for module in (explicit, implicit, network, plant, spiking, stochastic, tape)
}
_POINTER = types.CPointer(types.float64)


def _type(value: Any) -> Any:
    if isinstance(value, tuple):
        return types.BaseTuple.from_types(list(map(_type, value)), type(value))
    if isinstance(value, np.ndarray):
        return types.Array(numba.from_dtype(value.dtype), value.ndim, "C")
    return types.float64 if isinstance(value, float) else types.int64


def _reader(kind: Any, words: int) -> Any:
    """A function that reads a value of that type from where `loader.words` has put it."""

    @intrinsic
    def read(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            layout = context.get_value_type(kind)
            assert context.get_abi_sizeof(layout) == 8 * words, "numba has changed how it lays out arrays"
            return builder.load(builder.bitcast(arguments[0], layout.as_pointer()), typ=layout)

        return kind(address), generate

    return read


@contextmanager
def _vectors_in_a_turn(count: int) -> Iterator[None]:
    """Several hide the latency of an activation, but leave up to 15 entries of a short loop to scalar code."""
    llvm.set_option("rnnsynth", f"-force-vector-interleave={count}")
    try:
        yield
    finally:
        llvm.set_option("rnnsynth", "-force-vector-interleave=0")


def object_code(name: str, example: tuple[Any, ...], words: int, entry: str, machine: Any) -> bytes:
    module, function, *activation = name.split(".")
    kernel, read = getattr(_MODULES[module], function), _reader(_type(example), words)
    kernel = kernel(getattr(activations, activation[0])) if activation else kernel

    def field(context: Any, t: float, y: Any, out: Any) -> None:
        kernel(read(context)[0], t, y, out)

    def routine(context: Any, t: float, y: Any, out: Any) -> None:
        kernel(*read(context))

    is_field = len(inspect.signature(kernel.py_func).parameters) > len(example)
    signature = types.void(types.voidptr, types.float64, _POINTER, _POINTER)
    with _vectors_in_a_turn(4 if _MODULES[module] is stochastic else 1):  # only its loops are long
        compiled = numba.cfunc(signature, **OPTIONS)(field if is_field else routine)

    # With everything but the entry made private, the optimiser drops numba's paths for reporting errors to Python.
    code = llvm.parse_assembly(compiled.inspect_llvm())
    for each in (*code.functions, *code.global_variables):
        if each.name == compiled.native_name:
            each.name = entry
        elif not each.is_declaration:
            each.linkage = "internal"
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.loop_unrolling = False  # numba has done both
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(code, passes)
    needed = [each.name for each in code.functions if each.is_declaration]
    assert not any(each.startswith(("numba", "NRT", "Py")) for each in needed), (
        f"{name} may raise or allocate: {needed}"
    )
    return machine.emit_object(code)

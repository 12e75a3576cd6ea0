"""From a kernel's Python source to an object file that needs nothing but the C maths library.

The kernel is wrapped in a C function f(context, t, y, out), which reads the kernel's arguments from the context. numba
compiles that to LLVM's instructions. LLVM then drops all that calls back into Python, and writes the object file.
"""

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
from rnnsynth.compiled.layout import WORD_BYTES, as_words

_MODULES = {
    "explicit": explicit,
    "implicit": implicit,
    "network": network,
    "plant": plant,
    "spiking": spiking,
    "stochastic": stochastic,
    "tape": tape,
}
_FLOAT_POINTER = types.CPointer(types.float64)
_C_SIGNATURE = types.void(types.voidptr, types.float64, _FLOAT_POINTER, _FLOAT_POINTER)
_RUNTIME_PREFIXES = ("numba", "NRT", "Py")  # of the functions that only numba's or Python's own libraries provide

# The vectors that one turn of a loop takes. Several hide the latency of an activation, but leave up to 15 entries to
# scalar code. That pays only in the loops over noisy trials, which are long.
_VECTORS_PER_TURN = 1
_VECTORS_PER_TURN_WITH_NOISE = 4


def object_code(name: str, arguments: tuple[Any, ...], entry: str, machine: Any) -> bytes:
    """Return the object file of the kernel module.function[.activation], for arguments of the same types as these.

    `entry` names its one public symbol, and `machine` is LLVM's target.
    """
    module_name, function_name, *activation = name.split(".")
    module = _MODULES[module_name]
    kernel = getattr(module, function_name)
    if activation:  # then the function makes the kernel
        kernel = kernel(getattr(activations, activation[0]))

    vectors = _VECTORS_PER_TURN_WITH_NOISE if module is stochastic else _VECTORS_PER_TURN
    with _interleaving(vectors):
        c_function = numba.cfunc(_C_SIGNATURE, **OPTIONS)(_wrapper(kernel, arguments))

    code = _standalone_module(c_function, entry, machine)
    external = [function.name for function in code.functions if function.is_declaration]
    needs_runtime = any(symbol.startswith(_RUNTIME_PREFIXES) for symbol in external)
    assert not needs_runtime, f"{name} may raise or allocate: {external}"
    return machine.emit_object(code)


def _wrapper(kernel: Any, arguments: tuple[Any, ...]) -> Any:
    """Return f(context, t, y, out), which calls the kernel on the arguments that the context points to."""
    read_arguments = _reader(_numba_type(arguments), WORD_BYTES * len(as_words(arguments)))

    def field(context: Any, t: float, y: Any, out: Any) -> None:
        kernel(read_arguments(context)[0], t, y, out)

    def routine(context: Any, t: float, y: Any, out: Any) -> None:
        kernel(*read_arguments(context))

    is_field = len(inspect.signature(kernel.py_func).parameters) > len(arguments)
    return field if is_field else routine


def _numba_type(value: Any) -> Any:
    if isinstance(value, tuple):
        item_types = [_numba_type(item) for item in value]
        return types.BaseTuple.from_types(item_types, type(value))
    if isinstance(value, np.ndarray):
        return types.Array(numba.from_dtype(value.dtype), value.ndim, "C")
    if isinstance(value, float):
        return types.float64
    return types.int64


def _reader(value_type: Any, size_in_bytes: int) -> Any:
    """Return a function that reads a value of that type from the address of its words (see `layout.py`)."""

    @intrinsic
    def read(_typing_context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            layout = context.get_value_type(value_type)
            assert context.get_abi_sizeof(layout) == size_in_bytes, "numba has changed how it lays out arrays"
            pointer = builder.bitcast(arguments[0], layout.as_pointer())
            return builder.load(pointer, typ=layout)

        return value_type(address), generate

    return read


@contextmanager
def _interleaving(vectors: int) -> Iterator[None]:
    """Within the block, make each turn of a vectorised loop take that many vectors."""
    llvm.set_option("rnnsynth", f"-force-vector-interleave={vectors}")
    try:
        yield
    finally:
        llvm.set_option("rnnsynth", "-force-vector-interleave=0")


def _standalone_module(c_function: Any, entry: str, machine: Any) -> Any:
    """Return the LLVM module of a function that numba has compiled, with `entry` as its only public symbol.

    Once all else is private, the optimiser drops numba's paths for reporting errors to Python.
    """
    code = llvm.parse_assembly(c_function.inspect_llvm())
    for symbol in (*code.functions, *code.global_variables):
        if symbol.name == c_function.native_name:
            symbol.name = entry
        elif not symbol.is_declaration:
            symbol.linkage = "internal"

    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = False  # numba has done both
    tuning.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(code, passes)
    return code

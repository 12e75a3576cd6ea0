"""The export to ONNX: one step on a batch, from `state` and `inputs` to `next_state` and `outputs`.

The substeps are written out one after another, from operators that ONNX Runtime has in both precisions. In float32
the second half of `state` holds what rounding has left out of the first, as `model.py` describes.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from rnnsynth.errors import needing
from rnnsynth.exporters.checked import Checked
from rnnsynth.exporters.stepping.observer import chosen_observer
from rnnsynth.exporters.stepping.plan import Plan, planned
from rnnsynth.files import PathLike, built_in_memory, to_json
from rnnsynth.fitted.rewrites.angle import Angle
from rnnsynth.fitted.rewrites.logarithm import Logarithm
from rnnsynth.network.origin import FromRecording
from rnnsynth.network.weights import Weights
from rnnsynth.version import __version__

_OPERATOR_SET = 17  # of 2022, which most runtimes read
_IR_VERSION = 8  # which goes with it
_ADVICE = "onnx and onnxruntime. Install them with: pip install 'rnnsynth[onnx]'"


class _Graph:
    """Collects nodes and constants. Each method returns the name of its result."""

    def __init__(self, onnx: Any, precision: str) -> None:
        self.onnx = onnx
        self.precision = precision
        self.element_type = onnx.helper.np_dtype_to_tensor_dtype(np.dtype(precision))
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def constant(self, values: Any, name: str = "", dtype: str = "") -> str:
        name = name or f"constant_{len(self.constants)}"
        with np.errstate(over="ignore"):
            array = np.asarray(values).astype(dtype or self.precision)
        self.constants.append(self.onnx.numpy_helper.from_array(array, name))
        return name

    def __call__(self, operator: str, *arguments: str, name: str = "", **attributes: Any) -> str:
        name = name or f"{operator.lower()}_{len(self.nodes)}"
        self.nodes.append(self.onnx.helper.make_node(operator, arguments, [name], **attributes))
        return name

    def columns(self, rows: str, indices: Sequence[int]) -> str:
        return self("Gather", rows, self.constant(indices, dtype="int64"), axis=1)

    def batch(self, name: str, size: int) -> Any:
        return self.onnx.helper.make_tensor_value_info(name, self.element_type, ["batch", size])


def _activated(graph: _Graph, activation: str, z: str) -> str:
    if activation == "tanh":
        return graph("Tanh", z)
    positive_part = graph("Relu", z)
    if activation == "relu":
        return positive_part

    # Softplus itself exists only in float32. It is max(z, 0) + log(1 + exp(-|z|)).
    decayed = graph("Exp", graph("Neg", graph("Abs", z)))
    return graph("Add", positive_part, graph("Log", graph("Add", decayed, graph.constant(1))))


def _add_step(graph: _Graph, plan: Plan) -> str:
    """Add the substeps of `StepModel.stepped`, and `next_state`. Return the name of x after them."""
    model = plan.model
    A, B, L = (graph.constant(getattr(model, name).T, name) for name in "ABL")
    to_units = graph.constant(model.theta, "theta")
    to_rates = graph.constant(model.c, "c")
    if plan.network.inputs:
        to_units = graph("Add", graph("MatMul", "inputs", graph.constant(model.B_in.T, "B_in")), to_units)
        to_rates = graph("Add", graph("MatMul", "inputs", graph.constant(model.D.T, "D")), to_rates)

    def rates(x: str) -> str:
        activity = _activated(graph, model.activation, graph("Gemm", x, B, to_units))
        return graph("Gemm", activity, A, graph("Gemm", x, L, to_rates))

    def moved(x: str, length: str, direction: str) -> str:
        return graph("Add", x, graph("Mul", length, direction))

    h = plan.step / plan.substeps
    whole, half, sixth, two = (graph.constant(value) for value in (h, h / 2, h / 6, 2))
    x = graph.columns("state", range(model.size))
    carry = graph.columns("state", range(model.size, 2 * model.size)) if plan.carries_roundings else ""
    for _ in range(plan.substeps):
        k1 = rates(x)
        k2 = rates(moved(x, half, k1))
        k3 = rates(moved(x, half, k2))
        k4 = rates(moved(x, whole, k3))
        weighted_rates = moved(graph("Add", k1, k4), two, graph("Add", k2, k3))
        if not carry:
            x = moved(x, sixth, weighted_rates)
            continue
        change = moved(carry, sixth, weighted_rates)
        total = graph("Add", x, change)
        carry = graph("Sub", change, graph("Sub", total, x))
        x = total
    graph("Concat", *filter(None, [x, carry]), name="next_state", axis=1)
    return x


def _with_carries(plan: Plan, rows: np.ndarray) -> np.ndarray:
    """Return the rows (N, ...) of x, and then zeros for any carries."""
    if not plan.carries_roundings:
        return rows
    return np.concatenate([rows, np.zeros_like(rows)])


def _angle(graph: _Graph, cosine: str, sine: str) -> str:
    """Return atan2(sine, cosine), for which ONNX has no operator.

    Atan exists only in float32, and gives a first angle a. The tangent of what is left is then exact in any precision.
    """
    is_left = graph("Less", cosine, graph.constant(0))
    is_below = graph("Less", sine, graph.constant(0))
    left_share = graph("Cast", is_left, to=graph.element_type)
    below_share = graph("Cast", is_below, to=graph.element_type)
    half_turns = graph("Mul", left_share, graph("Sub", graph.constant(1), graph("Add", below_share, below_share)))

    slope = graph("Cast", graph("Div", sine, cosine), to=graph.onnx.TensorProto.FLOAT)
    first = graph("Cast", graph("Atan", slope), to=graph.element_type)
    first = graph("Add", first, graph("Mul", half_turns, graph.constant(np.pi)))

    sin_a = graph("Sin", first)
    cos_a = graph("Sin", graph("Add", first, graph.constant(np.pi / 2)))
    across = graph("Sub", graph("Mul", sine, cos_a), graph("Mul", cosine, sin_a))
    along = graph("Add", graph("Mul", cosine, cos_a), graph("Mul", sine, sin_a))
    return graph("Add", first, graph("Div", across, along))


def _add_outputs(graph: _Graph, plan: Plan, x: str) -> None:
    """Add the user's states, as `outputs`."""
    coordinates = plan.model.coordinates
    if not coordinates.changed:
        graph("Identity", graph.columns(x, range(len(coordinates.states))), name="outputs")
        return

    states = []
    for coordinate, columns in coordinates.placed:
        first = graph.columns(x, [columns.start])
        if isinstance(coordinate, Angle):
            states.append(_angle(graph, first, graph.columns(x, [columns.start + 1])))
        elif isinstance(coordinate, Logarithm):
            states.append(graph("Exp", first))
        else:
            states.append(first)
    graph("Concat", *states, name="outputs", axis=1)


def _model(onnx: Any, plan: Plan) -> Any:
    graph = _Graph(onnx, plan.precision)
    _add_outputs(graph, plan, _add_step(graph, plan))

    network = plan.network
    size = len(_with_carries(plan, plan.model.c))
    arguments = [graph.batch("state", size), graph.batch("inputs", len(network.inputs))]
    results = [graph.batch("next_state", size), graph.batch("outputs", len(network.states))]
    return onnx.helper.make_model(
        onnx.helper.make_graph(graph.nodes, "step", arguments, results, graph.constants),
        opset_imports=[onnx.helper.make_opsetid("", _OPERATOR_SET)],
        ir_version=_IR_VERSION,
        producer_name="rnnsynth",
        producer_version=__version__,
    )


def _run(onnxruntime: Any, serialised: bytes, plan: Plan, starts: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Be the model's `Runner`, in ONNX Runtime."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(serialised, options, providers=["CPUExecutionProvider"])

    first_states = plan.model.first_states(starts, inputs[:, 0])
    state = np.ascontiguousarray(_with_carries(plan, first_states.T).T, plan.precision)
    rows = []
    for held in np.ascontiguousarray(inputs.transpose(1, 0, 2), plan.precision):
        state, outputs = session.run(["next_state", "outputs"], {"state": state, "inputs": held})
        rows.append(outputs)
    return np.stack(rows, axis=1).astype(float)


def write_onnx(network: Weights, path: PathLike, step: float | None = None, precision: str = "float64") -> Checked:
    with needing("onnx", f"{path}: this format", _ADVICE), needing("onnxruntime", f"{path}: this format", _ADVICE):
        import onnx
        import onnxruntime

    plan = planned(network, path, step, precision)
    model = _model(onnx, plan)
    checked = plan.checked(partial(_run, onnxruntime, model.SerializeToString(), plan), "ONNX Runtime")

    metadata = {
        "step": plan.step,
        "substeps": plan.substeps,
        "error": checked.error,
        "states": network.states,
        "inputs": network.inputs,
        "init_from": network.outputs,
        "init_matrix": _with_carries(plan, plan.model.init_matrix),
        "init_offset": _with_carries(plan, plan.model.init_offset),
        "init_inputs": _with_carries(plan, plan.model.init_inputs),
    }
    if isinstance(network.origin, FromRecording):
        observer = chosen_observer(plan)
        metadata["gain"] = _with_carries(plan, observer.gains[0])
        checked = checked._replace(sentence=f"{checked.sentence} {observer.sentence}")
    onnx.helper.set_model_props(model, {key: to_json(value) for key, value in metadata.items()})
    model.doc_string = checked.sentence
    with built_in_memory(path) as stream:
        stream.write(model.SerializeToString())
    return checked

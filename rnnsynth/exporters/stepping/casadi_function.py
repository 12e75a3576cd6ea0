"""A network's equation as a CasADi function, from (x, u) to x'."""

import warnings
from typing import Any

import numpy as np

from rnnsynth.errors import RnnsynthWarning, needing
from rnnsynth.exporters.stepping.model import StepModel, step_model
from rnnsynth.exporters.stepping.trials import probes
from rnnsynth.files import short_number
from rnnsynth.network.weights import Weights

_PROBES = 100  # points of the region, at which the function is compared with the network
_LIMIT = 1e-6  # of each largest rate. Only weights above about 1e9 round so much


def _activated(casadi: Any, activation: str, z: Any) -> Any:
    if activation == "tanh":
        return casadi.tanh(z)
    if activation == "relu":
        return casadi.fmax(z, 0)

    # Softplus, in a form that cannot overflow. Each branch is smooth, so all derivatives are right at 0 too.
    is_positive = z > 0
    minus_size = casadi.if_else(is_positive, -z, z)
    return casadi.if_else(is_positive, z, 0) + casadi.log1p(casadi.exp(minus_size))


def _difference(function: Any, model: StepModel, network: Weights) -> float:
    """Return the largest difference from the network's own rates, over the largest rate."""
    x, inputs = probes(network, model, _PROBES, "casadi")
    own = network.output_field(np.hstack([x[:, : network.size], inputs]))
    theirs = np.array(function.map(_PROBES)(x.T, inputs.T)).T[:, : network.size]
    return float(np.abs(theirs - own).max() / (np.abs(own).max() or 1.0))


def casadi_function(network: Weights) -> Any:
    """Return the `casadi.Function` that `rnnsynth.to_casadi` describes."""
    model = step_model(network, "to_casadi")
    with needing("casadi", "to_casadi", "the package casadi. Install it with: pip install 'rnnsynth[casadi]'"):
        import casadi

    def times(matrix: np.ndarray, vector: Any) -> Any:
        return casadi.mtimes(casadi.sparsify(casadi.DM(matrix)), vector) if matrix.size else 0

    x = casadi.SX.sym("x", model.size)
    u = casadi.SX.sym("u", len(network.inputs))
    activity = _activated(casadi, model.activation, times(model.B, x) + times(model.B_in, u) + model.theta)
    rates = times(model.A, activity) + times(model.L, x) + times(model.D, u) + model.c
    function: Any = casadi.Function("network", [x, u], [casadi.densify(rates)], ["x", "u"], ["rates"])

    function.init_matrix = model.init_matrix
    function.init_offset = model.init_offset
    function.init_inputs = model.init_inputs
    function.error = _difference(function, model, network)
    if function.error > _LIMIT:
        message = (
            f"to_casadi: its rates differ from the network's by {short_number(function.error)} of the largest, as "
            "very large weights round. Synthesize the network with a max_weight."
        )
        warnings.warn(message, RnnsynthWarning, stacklevel=3)
    return function

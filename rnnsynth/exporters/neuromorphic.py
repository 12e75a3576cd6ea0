"""A spiking network as a graph of the Neuromorphic Intermediate Representation (Pedersen et al. 2024).

    input ──▶ drive ──▶ neurons ──▶ readout ──▶ states ──▶ output
                         ▲   │
                         │   ▼
                       recurrent

Its times are in seconds. NIR has no initial state and no events, so its metadata hold those of the dense export.

By NIR's equations a spike is a Dirac pulse. `neuromorphic_steps.py` has the graph for back ends that take fixed steps.
"""

from typing import Any

import numpy as np

from rnnsynth.errors import InputError, needing
from rnnsynth.exporters.checked import Checked
from rnnsynth.files import PathLike, built_in_memory
from rnnsynth.network.timed import exported_weights
from rnnsynth.network.weights import Weights

_STEP_OF_SNNTORCH = 1e-4  # seconds
_METADATA_PREFIXES = ("init_", "event_", "inputs_")  # of the dense export's arrays


def _neuron_nodes(nir: Any, network: Weights) -> dict[str, Any]:
    """Return the node "neurons". If inputs reach the membranes directly, add the nodes "synapses" and "direct".

    Such inputs pass no synapse, for which NIR's `CubaLIF`, a neuron with its synapse built in, has no place.
    """
    neuron = network.neuron
    assert neuron
    m = network.hidden_units
    tau_synapse = np.full(m, network.tau * neuron.time_unit)
    tau_membrane = np.full(m, neuron.tau_m * neuron.time_unit)
    membrane = {"r": np.ones(m), "v_leak": np.zeros(m), "v_threshold": np.ones(m), "v_reset": np.zeros(m)}

    if not network.B_in.any():
        return {"neurons": nir.CubaLIF(tau_synapse, tau_membrane, w_in=tau_synapse, **membrane)}
    return {
        "synapses": nir.LI(tau=tau_synapse, r=tau_synapse, v_leak=np.zeros(m)),
        "direct": nir.Linear(network.B_in),
        "neurons": nir.LIF(tau=tau_membrane, **membrane),
    }


def _graph(nir: Any, network: Weights, path: PathLike) -> Any:
    assert network.neuron
    time_unit = network.neuron.time_unit
    tau = network.tau * time_unit

    # The dense export has the n outputs in its first rows, and then the neurons.
    dense = exported_weights(network, path)
    n = len(network.outputs)
    W = dense["W"][:, n:]
    bias = dense["bias"] / time_unit
    if network.inputs:
        input_weights = dense["W_add"] / time_unit
    else:
        input_weights = np.zeros((n + network.hidden_units, 1))  # a graph must have an input

    nodes = {
        "input": nir.Input(np.array([input_weights.shape[1]])),
        "drive": nir.Linear(input_weights[n:]),
        "recurrent": nir.Affine(W[n:], bias[n:]),
        "readout": nir.Affine(W[:n], bias[:n]),
        "states": nir.LI(tau=np.full(n, tau), r=np.full(n, tau), v_leak=np.zeros(n)),
        "output": nir.Output(np.array([n])),
    }
    edges = [
        ("input", "drive"),
        ("neurons", "recurrent"),
        ("neurons", "readout"),
        ("readout", "states"),
        ("states", "output"),
    ]
    if input_weights[:n].any():
        nodes["added"] = nir.Linear(input_weights[:n])
        edges += [("input", "added"), ("added", "states")]

    nodes |= _neuron_nodes(nir, network)
    if "synapses" in nodes:
        edges += [("synapses", "neurons"), ("input", "direct"), ("direct", "neurons")]
        edges += [("drive", "synapses"), ("recurrent", "synapses")]
    else:
        edges += [("drive", "neurons"), ("recurrent", "neurons")]

    metadata = {key: array for key, array in dense.items() if key.startswith(_METADATA_PREFIXES)}
    return nir.NIRGraph(nodes, edges, metadata | {"time_unit": time_unit})


def write_nir(network: Weights, path: PathLike, step: float | None = None) -> Checked | None:
    """Write the graph in continuous time, or that for a `step` in seconds. The latter checks itself."""
    neuron = network.neuron
    if not neuron:
        raise InputError(f"{path}: NIR is for spiking networks, and this one has rates. Use recipe spiking.")
    if neuron.tau_ref:
        raise InputError(
            f"{path}: NIR's neurons have no dead time, and these have "
            f"{neuron.tau_ref * neuron.time_unit:g} s. Synthesize the network with refractory 0."
        )
    if neuron.membrane_noise or network.origin.noisy:
        what = "membrane_noise" if neuron.membrane_noise else "the system's noise"
        raise InputError(f"{path}: NIR has no noise. Synthesize the network without {what}.")

    with needing("nir", f"{path}: this format", "the package nir. Install it with: pip install 'rnnsynth[nir]'"):
        import nir
    errors = None
    if step is None:
        graph = _graph(nir, network, path)
    else:
        from rnnsynth.exporters.neuromorphic_steps import stepped_graph  # which loads SymPy

        graph, errors = stepped_graph(nir, network, float(step), path)
    with built_in_memory(path) as stream:
        nir.write(stream, graph)

    if errors is None:
        return None
    sentence = (
        f"In steps of {step:g} s the error over one turn is {errors.stepped:.2g} radii, "
        f"against {errors.own:.2g} in simulate."
    )
    if step != _STEP_OF_SNNTORCH:
        sentence += f" snnTorch cannot run it, as it always takes steps of {_STEP_OF_SNNTORCH:g} s."
    return Checked(error=errors.stepped, sentence=sentence)

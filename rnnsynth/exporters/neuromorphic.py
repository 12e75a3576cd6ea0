"""A spiking network as a graph of the Neuromorphic Intermediate Representation (Pedersen et al. 2024).

Its times are in seconds. NIR has no initial state and no events,
so the graph's metadata hold those of the dense export.
"""

from typing import Any

import numpy as np

from rnnsynth.errors import InputError, needing
from rnnsynth.exporters.timed import exported_weights
from rnnsynth.files import PathLike, built_in_memory
from rnnsynth.network.weights import Weights


def _graph(nir: Any, network: Weights, path: PathLike) -> Any:
    assert network.neuron
    dense, n, m, unit = (
        exported_weights(network, path),
        len(network.outputs),
        network.hidden_units,
        network.neuron.time_unit,
    )
    tau, ones, k = network.tau * unit, np.ones(m), max(len(network.inputs), 1)  # a graph must have an input
    W, bias = dense["W"][:, n:], dense["bias"] / unit
    added = dense["W_add"] / unit if network.inputs else np.zeros((n + m, 1))
    membrane = {"r": ones, "v_leak": 0 * ones, "v_threshold": ones, "v_reset": 0 * ones}
    nodes = {
        "input": nir.Input(np.array([k])),
        "drive": nir.Linear(added[n:]),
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
    if added[:n].any():
        nodes["added"] = nir.Linear(added[:n])
        edges += [("input", "added"), ("added", "states")]
    if network.B_in.any():  # such inputs pass no synapse, for which `CubaLIF` has no place
        nodes["synapses"] = nir.LI(tau=tau * ones, r=tau * ones, v_leak=0 * ones)
        nodes["direct"] = nir.Linear(network.B_in)
        nodes["neurons"] = nir.LIF(tau=network.neuron.tau_m * unit * ones, **membrane)
        edges += [("synapses", "neurons"), ("input", "direct"), ("direct", "neurons")]
    else:
        nodes["neurons"] = nir.CubaLIF(tau * ones, network.neuron.tau_m * unit * ones, w_in=tau * ones, **membrane)
    edges += [(source, "synapses" if "synapses" in nodes else "neurons") for source in ("drive", "recurrent")]
    metadata = {key: value for key, value in dense.items() if key.startswith(("init_", "event_", "inputs_"))}
    return nir.NIRGraph(nodes, edges, metadata | {"time_unit": unit})


def write_nir(network: Weights, path: PathLike) -> None:
    if not network.neuron:
        raise InputError(f"{path}: NIR is for spiking networks, and this one has rates. Use recipe spiking.")
    if network.neuron.tau_ref:
        raise InputError(
            f"{path}: NIR's neurons have no dead time, and these have "
            f"{network.neuron.tau_ref * network.neuron.time_unit:g} s. Synthesize the network with refractory 0."
        )
    with needing("nir", f"{path}: this format", "the package nir. Install it with: pip install 'rnnsynth[nir]'"):
        import nir
    with built_in_memory(path) as stream:
        nir.write(stream, _graph(nir, network, path))

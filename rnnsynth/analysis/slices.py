"""A network's field and its units' rates over a few of its variables, with all the others held.

Latent states are put where they would rest if the outputs stood still. For Dale's balance and a delay's memory that is
one place, so the nullclines of a slice cross at the network's fixed points.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from rnnsynth.analysis.held_fields import held_network, with_memories_at_rest
from rnnsynth.analysis.invariants.autonomous import Autonomous
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.blocks import in_blocks

_NEWTON_STEPS = 12
_AT_REST = 1e-6  # in scales: the last step of a latent state that has come to rest
_DIFFERENCE = 1e-6  # in scales: the move along the field, from which a user's rate follows


def state_limits(network: Weights) -> np.ndarray:
    """Return the limits (states, 2) of the user's states within the region. An angle's are ±π."""
    assert network.region
    limits = network.coordinates.restore_box(np.column_stack([network.region.low, network.region.high]))
    return np.nan_to_num(limits[: len(network.states)], posinf=np.pi, neginf=-np.pi)


def _with_latent_at_rest(field: Autonomous, outputs: np.ndarray) -> np.ndarray:
    """Return the states (N, n) with those outputs at which the latent states rest. It is NaN where none is found."""
    states = field.latent.completed(outputs)
    if not field.has_latent_states:
        return states

    latent = slice(field.output_count, None)
    steps = np.full((len(states), len(field.latent.scale)), np.inf)
    with suppress(np.linalg.LinAlgError):
        for _ in range(_NEWTON_STEPS):
            rates, jacobians = field.field_and_jacobian(states)
            steps = np.linalg.solve(jacobians[:, latent, latent], -rates[:, latent, None])[:, :, 0]
            states[:, latent] += np.clip(steps, -field.latent.scale, field.latent.scale)
            if np.abs(steps / field.latent.scale).max() < _AT_REST:
                break
    states[~(np.abs(steps / field.latent.scale).max(axis=1) < _AT_REST)] = np.nan
    return states


def user_rates(network: Weights, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return the rates (N, states) of the user's states (N, states), which are NaN outside the region."""
    field = held_network(network, inputs)
    outputs = network.coordinates.forward(states, checked=False)
    full = np.concatenate([_with_latent_at_rest(field, block) for block in in_blocks(outputs, network.size**2)])
    output_rates = field.field(full)[:, : field.output_count]

    # The way back to the user's states is differentiated along the field. An angle may have passed ±π on the way.
    time_steps = _DIFFERENCE / (np.abs(output_rates / field.region.half).max(axis=1, keepdims=True) + 1e-300)
    changes = field.user_states(outputs + time_steps * output_rates) - field.user_states(outputs)
    circles = network.coordinates.circles
    angles = [state for state, (_, columns) in enumerate(network.coordinates.placed) if columns in circles]
    changes[:, angles] = (changes[:, angles] + np.pi) % (2 * np.pi) - np.pi
    return np.where(field.contains(full)[:, None], changes / time_steps, np.nan)


def grid_states(base: np.ndarray, columns: Sequence[int], ticks: Sequence[np.ndarray]) -> np.ndarray:
    """Return the states (*lengths of the ticks, states) that are the base, but for those values in those columns."""
    grids = np.meshgrid(*ticks, indexing="ij")
    states = np.tile(base, (*grids[0].shape, 1))
    for column, grid in zip(columns, grids):
        states[..., column] = grid
    return states


def unit_rates(network: Weights, states: np.ndarray, inputs: Mapping[str, np.ndarray | float]) -> np.ndarray:
    """Return each unit's output (N, m) as a run begins from the user's states (N, states), with its delays at rest.

    A spiking neuron's is its steady rate.
    """
    input_values = np.empty((len(states), len(network.inputs)))
    for column, name in enumerate(network.inputs):
        input_values[:, column] = inputs[name]
    outputs = network.coordinates.forward(states, checked=False)
    units = network.start(with_memories_at_rest(network.coordinates, outputs, input_values))
    arguments = units[:, network.size :] + input_values @ network.B_in.T
    return network.neuron.steady_rate(arguments) if network.neuron else network.sigma(arguments)

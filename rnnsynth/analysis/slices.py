"""A network's field and its units' rates over a few of its variables, with all the others held.

Latent states z are put where they would rest if the outputs y were held still, by a push like that of an event. That
push is minus the outputs' rate v, where f(y, z) = lift v. So the nullclines of a slice cross at the fixed points.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from rnnsynth.analysis.held_fields import held_network, with_memories_at_rest
from rnnsynth.analysis.invariants.autonomous import Autonomous
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.blocks import in_blocks

_NEWTON_STEPS = 12
_LONGEST_STEP = 3  # in scales
_AT_REST = 1e-4  # in scales: the last step of a latent state that has come to rest
_DIFFERENCE = 1e-6  # in scales: the move along the field, from which a user's rate follows


def state_limits(network: Weights) -> np.ndarray:
    """Return the limits (states, 2) of the user's states within the region. An angle's are ±π."""
    assert network.region
    limits = network.coordinates.restore_box(np.column_stack([network.region.low, network.region.high]))
    return np.nan_to_num(limits[: len(network.states)], posinf=np.pi, neginf=-np.pi)


def _solved(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the solutions (N, n) of N linear systems. That of a singular one is NaN."""
    solutions = np.full(vectors.shape, np.nan)
    for row, (matrix, vector) in enumerate(zip(matrices, vectors)):
        with suppress(np.linalg.LinAlgError):
            solutions[row] = np.linalg.solve(matrix, vector)
    return solutions


def _rates_on_the_slow_surface(field: Autonomous, outputs: np.ndarray, lift: np.ndarray) -> np.ndarray:
    """Return the rates v (N, outputs) at those outputs, or NaN where none is found.

    With latent states z, Newton's method solves f(outputs, z) = lift v for z and v, where `lift` is (n, outputs).
    """
    states = field.latent.completed(outputs)
    if not field.has_latent_states:
        return field.field(states)

    count = field.output_count
    velocities = np.full(outputs.shape, np.nan)
    moving = np.arange(len(states))
    for _ in range(_NEWTON_STEPS):
        rates, matrices = field.field_and_jacobian(states[moving])
        matrices[:, :, :count] = -lift
        solutions = _solved(matrices, -rates)
        steps = solutions[:, count:] / field.latent.scale
        lengths = np.abs(steps).max(axis=1)
        states[moving, count:] += steps / np.maximum(lengths / _LONGEST_STEP, 1)[:, None] * field.latent.scale

        velocities[moving[lengths < _AT_REST]] = solutions[lengths < _AT_REST, :count]
        moving = moving[lengths >= _AT_REST]  # which drops a NaN too
        if not len(moving):
            break
    return velocities


def user_rates(network: Weights, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return the rates (N, states) of the user's states (N, states).

    They are NaN beyond the region's margin, and where the latent states have no state of rest.
    """
    field = held_network(network, inputs)
    outputs = network.coordinates.forward(states, checked=False)
    is_inside = field.contains(outputs)
    output_rates = np.full(outputs.shape, np.nan)
    if is_inside.any():
        lift = network.lift[: network.size]
        blocks = in_blocks(outputs[is_inside], network.size**2)
        output_rates[is_inside] = np.concatenate([_rates_on_the_slow_surface(field, block, lift) for block in blocks])

    # The way back to the user's states is differentiated along the field. An angle may have passed ±π on the way.
    time_steps = _DIFFERENCE / (np.abs(output_rates / field.region.half).max(axis=1, keepdims=True) + 1e-300)
    changes = field.user_states(outputs + time_steps * output_rates) - field.user_states(outputs)
    circles = network.coordinates.circles
    angles = [state for state, (_, columns) in enumerate(network.coordinates.placed) if columns in circles]
    changes[:, angles] = (changes[:, angles] + np.pi) % (2 * np.pi) - np.pi
    return changes / time_steps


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

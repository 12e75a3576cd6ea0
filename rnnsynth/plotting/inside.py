"""The kinds `phase`, `weights`, `eigenvalues` and `tuning`, from a network's weights alone."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from rnnsynth.analysis.held_fields import input_ranges, patience_of
from rnnsynth.analysis.network_points import (
    FixedPoints,
    held_values,
    network_fixed_points,
    require_field,
    time_of_interest,
)
from rnnsynth.analysis.slices import grid_states, state_limits, unit_rates, user_rates
from rnnsynth.errors import InputError
from rnnsynth.figures import inside
from rnnsynth.figures.style import number
from rnnsynth.network.weights import Weights
from rnnsynth.pipeline.draw import run_title
from rnnsynth.plotting.requests import Drawing, Request

_TICKS_OF_A_LINE = 401
_TICKS_OF_A_PLANE = 81
_TICKS_WITH_MANY_STATES = 31  # where each point of the grid costs Newton's method on a long memory
_MANY_STATES = 30
_SHOWN_AS_ZERO = 1e-5  # of a state's range, in a title
_MOST_UNITS_SHOWN = 5000  # of a dense W, which then takes 200 MB


def _title(network: Weights) -> str:
    return run_title(network.origin.name, network)


def _caption(held: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {number(value)}" for name, value in held.items())


def _base_state(network: Weights, points: FixedPoints) -> np.ndarray:
    """Return the state through which a slice goes: the fixed point nearest to the middle, a stable one if possible."""
    limits = state_limits(network)
    middle = limits.mean(axis=1)
    candidates = [point.state for point in points if point.stable] or [point.state for point in points] or [middle]
    return min(candidates, key=lambda state: np.linalg.norm((state - middle) / np.ptp(limits, axis=1)))


def phase(network: Weights, request: Request) -> Drawing:
    require_field(network, "a phase portrait")
    names = request.variables(network.states, 2)
    columns = [network.states.index(name) for name in names]
    inputs = held_values(network, request.inputs, may_choose=True)
    points = network_fixed_points(network, inputs)

    tick_count = _TICKS_OF_A_LINE
    if len(names) == 2:
        tick_count = _TICKS_WITH_MANY_STATES if network.size > _MANY_STATES else _TICKS_OF_A_PLANE
    ticks = [np.linspace(low, high, tick_count) for low, high in state_limits(network)[columns]]
    base = _base_state(network, points)
    states = grid_states(base, columns, ticks)
    rates = user_rates(network, states.reshape(-1, len(base)), np.array(list(inputs.values())))

    # Where a state rests all over the slice, its rate is the fit's error, whose zeros would pass for nullclines.
    rest_speed = patience_of(network, time_of_interest(network) or np.inf).speed
    rest_rates = rest_speed * np.ptp(state_limits(network), axis=1) / 2
    rates[:, ~(np.abs(rates) > rest_rates).any(axis=0)] *= 0

    base = np.where(np.abs(base) < _SHOWN_AS_ZERO * np.ptp(state_limits(network), axis=1), 0.0, base)
    other_states = {name: value for name, value in zip(network.states, base) if name not in names}
    plane = inside.Plane(
        names=names,
        columns=columns,
        ticks=ticks,
        rates=rates.reshape(states.shape)[..., columns],
        caption=_caption({**other_states, **inputs}),
    )
    return partial(inside.draw_phase, title=_title(network), plane=plane, points=points)


def _hidden_weights(network: Weights) -> np.ndarray:
    if network.hidden_units > _MOST_UNITS_SHOWN:
        raise InputError(f"the weights of over {_MOST_UNITS_SHOWN:,} units cannot be drawn. Draw `A` and `B` yourself.")
    return network.B @ network.A


def weights(network: Weights, request: Request) -> Drawing:
    title = f"{_title(network)}\nweights among the hidden units"
    return partial(inside.draw_weights, title=title, weights=_hidden_weights(network), populations=network.populations)


def eigenvalues(network: Weights, request: Request) -> Drawing:
    require_field(network, "the figure of eigenvalues")
    points = network_fixed_points(network, held_values(network, request.inputs, may_choose=True))
    if points:
        return partial(inside.draw_eigenvalues, title=_title(network), points=points)
    of_weights = np.linalg.eigvals(network.A @ network.B)  # those of B A, but for its zeros
    return partial(inside.draw_weight_eigenvalues, title=_title(network), eigenvalues=of_weights)


def tuning(network: Weights, request: Request) -> Drawing:
    if network.region is None:
        raise InputError("tuning curves need a region, and this network has none. Synthesize it anew.")
    (name,) = request.variables([*network.states, *network.coordinates.supplied], 1)
    inputs = held_values(network, request.inputs, may_choose=True, may_vary_in_time=True)
    limits = dict(zip(network.states, state_limits(network))) | input_ranges(network)
    low, high = limits[name]
    values = np.linspace(low, high, _TICKS_OF_A_LINE)

    held = {state: float(np.mean(limits[state])) for state in network.states} | inputs
    variables: dict[str, np.ndarray | float] = {**held, name: values}
    states = np.column_stack([np.broadcast_to(variables[state], values.shape) for state in network.states])
    rates = unit_rates(network, states, variables)

    del held[name]
    title = f"{_title(network)}\ntuning curves" + (f" at {_caption(held)}" if held else "")
    return partial(
        inside.draw_tuning,
        title=title,
        name=name,
        values=values,
        rates=rates,
        populations=network.populations,
        spikes=bool(network.neuron),
    )


KINDS = {"phase": phase, "weights": weights, "eigenvalues": eigenvalues, "tuning": tuning}

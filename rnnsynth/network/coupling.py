"""Separately trained networks as one, without retraining.

The members' layers are stacked block by block, and the linear links between their states go into E. The whole's ω holds
the states of all members' fitted systems, and after them the latent states that trainers have added.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.fitted.joining import Layout
from rnnsynth.network.factors import Fit
from rnnsynth.network.origin import Coupled
from rnnsynth.network.synthesis import recast
from rnnsynth.network.weights import Weights
from rnnsynth.settings import RECIPES
from rnnsynth.systems.regions import Region


def couple(networks: Mapping[str, Weights], links: Mapping[str, str]) -> Weights:
    """Return the labelled networks as one, with those links. `rnnsynth.couple` describes the arguments."""
    members = list(networks.values())
    _require_alike(members)
    layout = Layout({label: member.coordinates for label, member in networks.items()})
    columns = _member_columns(members, layout)
    tau = _common_tau(members)

    E, D = _linear_terms(members, layout, columns, links, tau)
    if any(member.has_latent_states and member.tau != tau for member in members):
        raise InputError(
            "a network with latent states, as for a delay, keeps its tau. Synthesize all with the same tau."
        )

    fits = [Fit(A=member.A, B=np.hstack([member.B, member.B_in]), theta=member.theta) for member in members]
    whole = recast(
        fits,
        columns,
        E,
        D,
        tau=tau,
        form=members[0].form,
        activation=members[0].activation,
        states=layout.coordinates.states,
        inputs=layout.inputs,
        origin=_origin(networks, layout, links),
        c=_constant(members, columns),
        latent=_latent_starts(members, layout, columns),
        region=_region(members, layout),
        settings=_roughest_recipe(members),
    )
    return replace(whole, bias=np.concatenate([_bias(member, tau) for member in members]))


def _require_alike(members: Sequence[Weights]) -> None:
    """Refuse members that cannot obey one equation."""
    for member in members:
        member.require_rates("couple")
        if member.is_circuit:
            raise InputError("couple cannot join a circuit. Write both systems in one spec, with populations for each.")

    kinds = {(member.form, member.activation, member.tau if member.form == "paper" else None) for member in members}
    if len(kinds) != 1:
        listed = sorted((member.form, member.activation, member.tau) for member in members)
        raise InputError(
            "coupled networks need the same form and activation, and in the paper form the same tau, but these have "
            f"{listed}. Synthesize them with the same settings."
        )


def _common_tau(members: Sequence[Weights]) -> float:
    """Return the τ of the first member that cannot change its τ, or else that of the very first."""
    for member in members:
        if member.has_latent_states or not member.keeps_its_offset:
            return member.tau
    return members[0].tau


def _system_size(member: Weights) -> int:
    """Return how many entries of the member's ω are states of its fitted system. A trainer has added the others."""
    return len(member.coordinates.names)


def _member_columns(members: Sequence[Weights], layout: Layout) -> list[list[int]]:
    """Return, for each member, where the entries of its (ω, u) stand in the whole's (ω, u).

    The layout knows nothing of the states that trainers have added. They go between its states and its inputs.
    """
    added_counts = [member.size - _system_size(member) for member in members]
    first_added = len(layout.states)
    columns = []
    for member, layout_columns, added_count in zip(members, layout.columns, added_counts):
        system_size = _system_size(member)
        state_columns = layout_columns[:system_size]
        added_columns = range(first_added, first_added + added_count)
        input_columns = [column + sum(added_counts) for column in layout_columns[system_size:]]
        columns.append([*state_columns, *added_columns, *input_columns])
        first_added += added_count
    return columns


def _system_terms(member: Weights, tau: float) -> np.ndarray:
    """Return the member's [E D] in a whole with that τ, without the rows and columns of a trainer's latent states.

    A member that was fitted for another τ keeps its own leak, since E makes up the difference.
    """
    leak_difference = 1 / tau - 1 / member.tau
    E = member.E + leak_difference * np.eye(member.size)
    system_size = _system_size(member)
    system_rows = np.hstack([E, member.D])[:system_size]
    return np.delete(system_rows, range(system_size, member.size), axis=1)


def _linear_terms(
    members: Sequence[Weights], layout: Layout, columns: Sequence[list[int]], links: Mapping[str, str], tau: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the whole's E and D, which hold the members' own and the links."""
    state_count = len(layout.states)
    size = sum(member.size for member in members)
    variable_count = size + len(layout.inputs)
    terms = np.zeros((size, variable_count))

    linked = layout.linear_terms([_system_terms(member, tau) for member in members], links)
    layout_variables = [*range(state_count), *range(size, variable_count)]
    terms[:state_count, layout_variables] = np.hstack(linked)

    for member, member_columns in zip(members, columns):
        if member.latent is not None:
            added = slice(_system_size(member), member.size)
            terms[np.ix_(member_columns[added], member_columns)] = np.hstack([member.E, member.D])[added]
    return terms[:, :size].copy(), terms[:, size:].copy()


def _constant(members: Sequence[Weights], columns: Sequence[list[int]]) -> np.ndarray | None:
    """Return the whole's c, if any member has one."""
    if all(member.c is None for member in members):
        return None
    c = np.zeros(sum(member.size for member in members))
    for member, member_columns in zip(members, columns):
        c[member_columns[: member.size]] = member.constant
    return c


def _latent_starts(members: Sequence[Weights], layout: Layout, columns: Sequence[list[int]]) -> np.ndarray | None:
    """Return the whole's `Weights.latent`, which starts the states that trainers have added, if there are any."""
    state_count = len(layout.states)
    size = sum(member.size for member in members)
    if size <= state_count:
        return None

    starts = np.zeros((size, state_count + 1))
    constant_column = state_count
    for member, member_columns in zip(members, columns):
        if member.latent is not None:
            system_size = _system_size(member)
            added = member_columns[system_size : member.size]
            sources = [*member_columns[:system_size], constant_column]
            starts[np.ix_(added, sources)] = member.latent
    return starts[state_count:]


def _bias(member: Weights, tau: float) -> np.ndarray:
    """Return the member's bias in a whole with that τ. It differs from θ / τ in the paper form, and after an edit."""
    if member.tau == tau:
        return member.bias
    if not member.keeps_its_offset:
        raise InputError("a network whose bias or theta was edited keeps its tau. Synthesize all with the same tau.")
    return member.theta / tau


def _origin(networks: Mapping[str, Weights], layout: Layout, links: Mapping[str, str]) -> Coupled:
    held_inputs = [f"{label}_{name}" for label, member in networks.items() for name in member.held_inputs]
    return Coupled(
        rewrites=layout.coordinates.rewrites,
        aliases=layout.aliases,
        members={label: member.origin for label, member in networks.items()},
        links=dict(links),
        held=tuple(held_inputs),
    )


def _region(members: Sequence[Weights], layout: Layout) -> Region | None:
    """Return the region in which every member is within its own, or None if a member has none."""
    regions = [member.region for member in members if member.region]
    if len(regions) < len(members):
        return None
    boxes = [np.column_stack([region.low, region.high]) for region in regions]
    low, high = layout.ranges(boxes).T
    tubes = [(columns, region) for columns, region in zip(layout.columns, regions) if region.kind == "tube"]
    return Region(low, high, tubes=tuple(tubes))


def _roughest_recipe(members: Sequence[Weights]) -> dict[str, str]:
    """Return settings that name the first recipe with a looser limit, to which the whole's runs are then held."""
    for member in members:
        name = member.settings.get("recipe", "")
        if name in RECIPES and RECIPES[name].orbit_target:
            return {"recipe": name}
    return {}

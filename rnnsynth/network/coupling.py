"""Separately trained networks as one, without retraining."""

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


def _given(member: Weights) -> int:
    """How many entries of its ω are states of its fitted system. A trainer has added the others."""
    return len(member.coordinates.names)


def _columns(members: list[Weights], layout: Layout) -> list[list[int]]:
    """Where each member's ω and inputs go. The states that trainers have added come after all others."""
    n = len(layout.states)
    added = np.cumsum([0, *(member.size - _given(member) for member in members)])
    columns = []
    for member, places, first, end in zip(members, layout.columns, added, added[1:]):
        inputs = [place + added[-1] for place in places[_given(member) :]]
        columns.append([*places[: _given(member)], *range(n + first, n + end), *inputs])
    return columns


def _bias(member: Weights, tau: float) -> np.ndarray:
    """The member's bias in a whole with that τ. It differs from θ / τ in the paper form, and after an edit."""
    if member.tau == tau:
        return member.bias
    if not member.keeps_its_offset:
        raise InputError("a network whose bias or theta was edited keeps its tau. Synthesize all with the same tau.")
    return member.theta / tau


def _region(members: list[Weights], layout: Layout) -> Region | None:
    """Where every member is within its own region."""
    if len(regions := [member.region for member in members if member.region]) < len(members):
        return None
    low, high = layout.ranges([np.column_stack([each.low, each.high]) for each in regions]).T
    tubes = tuple((columns, each) for columns, each in zip(layout.columns, regions) if each.kind == "tube")
    return Region(low, high, tubes=tubes)


def _roughest_recipe(members: Sequence[Weights]) -> dict[str, str]:
    """As settings. The coupled network's runs are held to that recipe's limit."""
    names = [member.settings.get("recipe", "") for member in members]
    rough = [name for name in names if name in RECIPES and RECIPES[name].orbit_target]
    return {"recipe": rough[0]} if rough else {}


def couple(networks: Mapping[str, Weights], links: Mapping[str, str]) -> Weights:
    """As `rnnsynth.couple` describes it. The links go into E."""
    members = list(networks.values())
    for member in members:
        member.require_rates("couple")
    kinds = {(member.form, member.activation, member.tau if member.form == "paper" else None) for member in members}
    if len(kinds) != 1:
        raise InputError(
            "coupled networks need the same form and activation, and in the paper form the same tau, but these have "
            f"{sorted((m.form, m.activation, m.tau) for m in members)}. Synthesize them with the same settings."
        )
    layout = Layout({label: member.coordinates for label, member in networks.items()})
    bound_to_tau = (m for m in members if m.has_latent_states or not m.keeps_its_offset)
    tau = next(bound_to_tau, members[0]).tau
    # A member fitted for another τ keeps its own leak: E makes up the difference.
    own = [np.hstack([m.E + (1 / tau - 1 / m.tau) * np.eye(m.size), m.D]) for m in members]
    named = [np.delete(terms[: _given(m)], range(_given(m), m.size), axis=1) for terms, m in zip(own, members)]
    linked, (n, k) = np.hstack(layout.linear_terms(named, links)), (len(layout.states), len(layout.inputs))
    size, columns = sum(member.size for member in members), _columns(members, layout)
    terms, c, latent = np.zeros((size, size + k)), np.zeros(size), np.zeros((size, n + 1))
    terms[:n, [*range(n), *range(size, size + k)]] = linked
    for member, places in zip(members, columns):
        public, hidden = places[: _given(member)], places[_given(member) : member.size]
        c[public + hidden] = member.constant
        if member.has_latent_states and member.tau != tau:
            raise InputError(
                "a network with latent states, as for a delay, keeps its tau. Synthesize all with the same tau."
            )
        if member.latent is not None:
            terms[np.ix_(hidden, places)] = np.hstack([member.E, member.D])[len(public) :]
            latent[np.ix_(hidden, [*public, n])] = member.latent
    held = tuple(f"{label}_{name}" for label, member in networks.items() for name in member.held_inputs)
    origin = Coupled(
        rewrites=layout.coordinates.rewrites,
        aliases=layout.aliases,
        members={label: member.origin for label, member in networks.items()},
        links=dict(links),
        held=held,
    )
    fits = [Fit(member.A, np.hstack([member.B, member.B_in]), member.theta) for member in members]
    whole = recast(
        fits,
        columns,
        terms[:, :size].copy(),
        terms[:, size:].copy(),
        tau=tau,
        form=members[0].form,
        activation=members[0].activation,
        states=layout.coordinates.states,
        inputs=layout.inputs,
        origin=origin,
        c=c if any(m.c is not None for m in members) else None,
        latent=latent[n:] if size > n else None,
        region=_region(members, layout),
        settings=_roughest_recipe(members),
    )
    return replace(whole, bias=np.concatenate([_bias(member, tau) for member in members]))

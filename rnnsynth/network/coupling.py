"""Separately trained networks as one, without retraining."""

from collections.abc import Mapping

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.network.factors import Fit
from rnnsynth.network.origin import Coupled
from rnnsynth.network.synthesis import recast
from rnnsynth.network.weights import Weights
from rnnsynth.systems.joining import Layout
from rnnsynth.systems.regions import Region


def _columns(members: list[Weights], layout: Layout) -> list[list[int]]:
    """Where each member's ω and inputs go. All latent states come after all the named ones."""
    n, latent = len(layout.states), np.cumsum([0, *(member.size - len(member.outputs) for member in members)])
    return [
        [
            *places[: len(member.outputs)],
            *range(n + first, n + end),
            *(place + latent[-1] for place in places[len(member.outputs) :]),
        ]
        for member, places, first, end in zip(members, layout.columns, latent, latent[1:])
    ]


def _region(members: list[Weights], layout: Layout) -> Region | None:
    """Where every member is within its own region."""
    if len(regions := [member.region for member in members if member.region]) < len(members):
        return None
    low, high = layout.ranges([np.column_stack([each.low, each.high]) for each in regions]).T
    tubes = tuple((columns, each) for columns, each in zip(layout.columns, regions) if each.kind == "tube")
    return Region(low, high, tubes=tubes)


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
    layout, tau = (
        Layout({label: member.coordinates for label, member in networks.items()}),
        next((m for m in members if m.size > m.visible), members[0]).tau,
    )
    # A member fitted for another τ keeps its own leak: E makes up the difference.
    own = [np.hstack([m.E + (1 / tau - 1 / m.tau) * np.eye(m.size), m.D]) for m in members]
    named = [
        np.delete(terms[: len(m.outputs)], range(len(m.outputs), m.size), axis=1) for terms, m in zip(own, members)
    ]
    linked, (n, k) = np.hstack(layout.linear_terms(named, links)), (len(layout.states), len(layout.inputs))
    size, columns = sum(member.size for member in members), _columns(members, layout)
    terms, c, latent = np.zeros((size, size + k)), np.zeros(size), np.zeros((size, n + 1))
    terms[:n, [*range(n), *range(size, size + k)]] = linked
    for member, places in zip(members, columns):
        public, hidden = places[: len(member.outputs)], places[len(member.outputs) : member.size]
        c[public + hidden] = member.constant
        if member.size > member.visible and member.tau != tau:
            raise InputError("a network with latent states or a delay keeps its tau. Synthesize all with the same tau.")
        if member.latent is not None:
            terms[np.ix_(hidden, places[member.size :])] = member.D[len(public) :]
            latent[np.ix_(hidden, [*public, n])] = member.latent
    held = tuple(f"{label}_{name}" for label, member in networks.items() for name in member.held_inputs)
    return recast(
        [Fit(member.A, np.hstack([member.B, member.B_in]), member.theta) for member in members],
        columns,
        terms[:, :size].copy(),
        terms[:, size:].copy(),
        tau=tau,
        form=members[0].form,
        activation=members[0].activation,
        states=layout.coordinates.states,
        inputs=layout.inputs,
        origin=Coupled(
            rewrites=layout.coordinates.rewrites,
            aliases=layout.aliases,
            members={label: member.origin for label, member in networks.items()},
            links=dict(links),
            held=held,
        ),
        c=c if any(m.c is not None for m in members) else None,
        latent=latent[n:] if size > n else None,
        region=_region(members, layout),
    )

"""Separately trained networks as one, without retraining."""

from collections.abc import Mapping

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.network.factors import Fit
from rnnsynth.network.network import Network
from rnnsynth.network.synthesis import recast
from rnnsynth.systems.joining import Layout
from rnnsynth.systems.regions import Region


def couple(networks: Mapping[str, Network], links: Mapping[str, str]) -> Network:
    """Join networks under labels: state x of network "a" becomes a_x.

    `links` adds a linear expression of the states to a state's rate, as in {"a_v": "0.1 * (b_x - a_x)"}.
    """
    members = list(networks.values())
    kinds = {(member.form, member.activation, member.tau if member.form == "paper" else None) for member in members}
    if len(kinds) != 1:
        raise InputError(
            "coupled networks need the same form and activation, and in the paper form the same tau, but these have "
            f"{sorted((m.form, m.activation, m.tau) for m in members)}. Synthesize them with the same settings."
        )
    for label in (label for label, member in networks.items() if member.latent is not None):
        raise InputError(
            f"{label}: a network with latent states cannot be coupled. Synthesize the whole as one system."
        )
    layout, tau = Layout(networks), members[0].tau
    # A member fitted for another τ keeps its own leak: E makes up the difference.
    own = [np.hstack([m.E + (1 / tau - 1 / m.tau) * np.eye(m.size), m.D]) for m in members]
    coupling, additive = layout.linear_terms(own, links)
    boxes = [np.column_stack([m.region.low, m.region.high]) for m in members if m.region and m.region.kind == "box"]
    return recast(
        [Fit(member.A, np.hstack([member.B, member.B_in]), member.theta) for member in members],
        layout.columns,
        coupling,
        additive,
        tau=tau,
        form=members[0].form,
        activation=members[0].activation,
        states=layout.states,
        inputs=layout.inputs,
        system={"coupled": {label: member.system for label, member in networks.items()}, "links": dict(links)},
        c=np.concatenate([m.constant for m in members]) if any(m.c is not None for m in members) else None,
        region=Region(*layout.ranges(boxes).T) if len(boxes) == len(members) else None,
    )

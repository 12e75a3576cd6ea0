"""What a network from a recording keeps beside its weights: how to find its state, and the linear model to beat."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.files import plain
from rnnsynth.network.weights import Weights


@dataclass(frozen=True)
class Record:
    """`system["recording"]` in the network file. The defaults stand for files that lack the later keys."""

    states: tuple[str, ...]  # the measured ones, which come first
    dimension: int = 1
    delay: float | None = None
    hold: bool = False
    window: float = 0.0  # the time before the end of a warm-up over which the state is fitted
    typical: list[list[float]] = field(default_factory=list)  # latent states that occur, from which that fit may start
    reading: Mapping[str, Any] = field(default_factory=dict)
    linear: Mapping[str, Any] | None = None  # F, D and c of ω' = F ω + D u + c, with its own `hold` and `window`

    @staticmethod
    def of(network: Weights) -> "Record":
        """A network from equations has all its states measured."""
        try:
            record = Record(**network.system.get("recording", {"states": network.states}))
            usable = tuple(record.states) == network.states[: len(record.states)] and record.window >= 0
            np.reshape(record.typical, (len(record.typical), network.size - len(network.states))).astype(float)
            if usable and len(record.states) * record.dimension == len(network.states):
                return replace(record, states=tuple(record.states), reading=dict(record.reading))
        except (TypeError, ValueError):
            pass
        raise InputError(
            "the network's record of its recording is damaged. Copy the file again, or synthesize it anew."
        )

    def as_system(self, name: str) -> dict[str, Any]:
        return {"name": name, "recording": plain(vars(self))}


def linear_model(network: Weights) -> Weights | None:
    """The best linear model of the same recording, as weights whose one unit is silent."""
    record = Record.of(network)
    if not record.linear or not network.region:
        return None
    F, D, c = (np.array(record.linear[key], dtype=float) for key in "FDc")
    n, p, k = len(c), len(record.states), len(network.inputs)
    own = Record(record.states, hold=record.linear["hold"], window=record.linear["window"])
    return Weights(
        np.zeros((n, 1)), np.zeros((1, n)), np.zeros(1), np.zeros(1), F + np.eye(n) / network.tau, np.zeros((1, k)),
        D.reshape(n, k), network.tau, "exact", "tanh", record.states, network.inputs, own.as_system("linear"),
        network.region.restricted([*range(p), *range(len(network.states), len(network.states) + k)]),
        c=c, latent=np.zeros((n - p, p + 1)) if n > p else None,
    )  # fmt: skip

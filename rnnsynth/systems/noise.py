"""The noise of a stochastic system, dq = F dt + G(q, u, t) dW, in Itô's sense."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rnnsynth.expressions.program import Program


@dataclass(frozen=True)
class NoiseTerm:
    """One entry of G."""

    state: int
    source: int  # which of the independent Wiener processes
    size: Program
    columns: Sequence[int]  # of its variables among the system's; -1 is time


def source_count(terms: Sequence[NoiseTerm]) -> int:
    return 1 + max((term.source for term in terms), default=-1)


def kicks(terms: Sequence[NoiseTerm], size: int, points: np.ndarray, time: float, wiener: np.ndarray) -> np.ndarray:
    """G dW: points (N, variables) and increments (N, sources) -> (N, size).

    Where a term is undefined, as sqrt(x) is once a step has crossed zero, it counts as zero.
    """
    timed, total = np.column_stack([points, np.full(len(points), time)]), np.zeros((len(points), size))
    for term in terms:
        total[:, term.state] += np.nan_to_num(term.size(timed[:, term.columns])[:, 0]) * wiener[:, term.source]
    return total


def is_noisy(record: Mapping[str, Any]) -> bool:
    """Whether the spec in a network file has noise, without compiling it."""
    members = record["coupled"].values() if isinstance(record.get("coupled"), Mapping) else ()
    own = record.get("noise") or record.get("wiener")
    return bool(own) or any(is_noisy(member) for member in members if isinstance(member, Mapping))

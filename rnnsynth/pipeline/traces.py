"""The curves of a run that its network file does not hold. They are kept for `plot` as long as the network lives."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from rnnsynth.network.factors import Fit
from rnnsynth.network.weights import Weights
from rnnsynth.pipeline.products import Run


@dataclass(frozen=True)
class Traces:
    checksum: str  # of the weights that they belong to
    fits: tuple[Fit, ...]  # with their histories
    estimate: np.ndarray | None  # the orbits' first-order error
    bound: np.ndarray | None  # and their proved one


_TRACES: WeakKeyDictionary[Weights, Traces] = WeakKeyDictionary()


def keep_traces(network: Weights, run: Run) -> None:
    _TRACES[network] = Traces(
        checksum=network.checksum,
        fits=tuple(run.fit.fits),
        estimate=run.dynamics.estimate if run.dynamics else None,
        bound=run.proof.curve if run.proof else None,
    )


def traces_of(network: Weights) -> Traces | None:
    """Return the curves of the run that has made these very weights, if that was in this process."""
    checksum = network.checksum
    return next((traces for traces in list(_TRACES.values()) if traces.checksum == checksum), None)

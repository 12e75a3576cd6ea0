"""What the stages hand to each other, where no lower layer defines it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rnnsynth.errors import Unavailable
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.metrics import Bounds, ProvedDynamics
from rnnsynth.recordings.recording import Recording

if TYPE_CHECKING:  # a job imports only what it runs
    from rnnsynth.analysis.bifurcations.diagram import Diagram
    from rnnsynth.analysis.comparison import Comparison
    from rnnsynth.analysis.dynamics import Dynamics
    from rnnsynth.analysis.forecast import Forecast
    from rnnsynth.analysis.stress import Stress
    from rnnsynth.network.weights import Weights
    from rnnsynth.training.samples import Training

Source = FittedSystem | Recording  # what a network is fitted to


@dataclass(frozen=True)
class Proof:
    """All that was proved of one network."""

    bounds: Bounds
    curve: np.ndarray | None = None  # the orbit bound at the first of the comparison's times
    dynamics: ProvedDynamics | None = None


@dataclass(frozen=True)
class Run:
    """All that is known of one run. The last four are None where they were not asked for."""

    source: Source
    fit: "Training"
    network: "Weights"
    orbits: "Comparison | Forecast | None"  # None if a stage after the synthesis has failed
    proof: Proof | None = None
    dynamics: "Dynamics | None" = None
    stress: "Stress | Unavailable | None" = None
    diagram: "Diagram | Unavailable | None" = None

    @property
    def metrics(self) -> Mapping[str, Any]:
        return self.network.metrics

    @staticmethod
    def of(products: Mapping[Any, Any]) -> "Run":
        """Return the run whose stages have made these products, by their names. The metrics go into the network."""
        values: dict[str, Any] = {field.name: products.get(field.name) for field in fields(Run)}
        values["network"] = replace(products["network"], metrics=products["metrics"], measured="")
        return Run(**values)

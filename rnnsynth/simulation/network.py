"""The network as users hold it: its weights, with the means to simulate and to save it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rnnsynth import reports
from rnnsynth.files import PathLike
from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.network import storage
from rnnsynth.network.arrays import name_arrays, numeric_arrays
from rnnsynth.network.origin import read_origin
from rnnsynth.network.weights import Weights
from rnnsynth.notebook import progress_in_cell
from rnnsynth.simulation.arguments import Options, PerStart
from rnnsynth.simulation.orbits import simulate
from rnnsynth.simulation.prediction import Prediction, predict
from rnnsynth.simulation.results import Orbits
from rnnsynth.summaries import Summarised, Topics


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Network(Weights, Summarised):
    """A continuous-time recurrent network of n output units and m hidden units, from `synthesize` or `load`.

    Its public attributes are `metrics`, `hidden_units`, `states`, `inputs`, `form`, `activation`, and the weights `A`,
    `B`, `theta`, `bias`, `E`, `B_in`, `D` and `tau` of the equations in docs/method/network.md. The weights may be
    edited in place. `metrics` is then empty, since it described the old ones.

    `populations` maps the name of each group of hidden units to their indices. Under Dale's law those are E and I.
    """

    def __init__(self, *weights: Any, system: Mapping[str, Any] | None = None, **named: Any) -> None:
        """Take the fields of `Weights`. `system` gives the origin in the form that the network file has."""
        super().__init__(*weights, **named)
        if system is not None:
            outputs = Coordinates(self.states, self.inputs, self.origin.rewrites).names
            object.__setattr__(self, "origin", read_origin(system, outputs, self.inputs))

    def __repr__(self) -> str:
        inputs = f", inputs={self.inputs}" if self.inputs else ""
        kind = f"recipe={self.settings['recipe']!r}" if "recipe" in self.settings else f"form={self.form!r}"
        units = reports.size_text(self)
        return (
            f"Network({self.origin.name}: {units}, states={self.states}{inputs}, {kind}, tau={reports.tau_text(self)})"
        )

    def _topics(self) -> Topics:
        return reports.network_topics(self)

    def dense(self) -> dict[str, np.ndarray]:
        """Return the arrays that `export` writes, such as `W`, by their keys. docs/reference/files.md lists them."""
        return numeric_arrays(self, "dense") | name_arrays(self)

    @staticmethod
    def of(weights: Weights) -> "Network":
        """Return those weights as a Network, which shares their arrays."""
        stored = vars(weights)  # which holds the metrics even while an edit hides them
        return Network(**{field.name: stored[field.name] for field in fields(weights)})

    @property
    def system(self) -> dict[str, Any]:
        """The origin, in the form that the network file has."""
        return self.origin.to_record()

    def simulate(
        self,
        initial_states: ArrayLike | Mapping[str, Any] | Orbits | None = None,
        duration: float | None = None,
        *,
        inputs: PerStart = None,
        step: float | None = None,
        hidden: bool = False,
        tolerance: float | None = None,
        hold: bool | None = None,
        trials: int | None = None,
        seed: int = 0,
        noise: bool = True,
        spikes: bool = False,
        parameters: PerStart = None,
        events: Any = None,
        history: PerStart = None,
        condition: str | None = None,
        check: bool = True,
        perturbations: Sequence[Mapping[str, Any]] | None = None,
    ) -> Orbits:
        """Integrate all n + m units from one start, shape (n,), or from many at once, shape (N, n).

        Starts may be arrays or tensors. A mapping, a Series or a DataFrame is matched to the states by name.
        Without starts, the spec's own orbits are run, with its signals. The duration is by default the spec's.

        With an earlier result in place of the starts, the run goes on from the state of all its units. So does its
        clock, on which the times of inputs, events and perturbations are then meant. Give those again.

        The run is checked against your equations, and gives one RnnsynthWarning if it is off by more than its recipe's
        limit. The result's `error` and `trusted_until` say by how much, and from when. `check=False` leaves that out.

        `inputs` maps each input's name to a number, an expression of t, a CSV file, a function of t or a pair
        (times, values). `step` spaces the outputs, not the solver's steps. `hidden=True` also returns η and `rates`.
        `tolerance` is the solver's, relative to each state's range: a looser one than the default 1e-13 is quicker.

        `hold=True` keeps each sample of an input until the next, and False joins them by straight lines. The default
        is as the network was fitted. `parameters` gives varied ones a value or a signal, in place of their defaults.

        `events` replaces the spec's: a list like that of a spec, or a YAML file that has one. `history` gives delayed
        variables their values before t = 0, each in any form that an input may have.

        `inputs`, `parameters` and `history` may each be a list with one mapping for each start. `condition` names one
        of the spec's conditions, which supplies whatever is not given.

        A system with noise gives one seeded trial from each start, or as many as `trials`; `noise=False` leaves it out.
        So does a spiking network, whose `seed` draws the membrane potentials. `spikes=True` also returns its spikes.

        Each of the `perturbations` is like `{"units": [0, 1], "from": 1, "until": 2, "silence": True}`. `units` are
        indices of hidden units, or a population's name. `silence` sets their output to 0, and `"current": x` adds x to
        their rate of change. A run that is perturbed, or that goes on from another, is not checked against equations.
        """
        options = Options(
            inputs=inputs,
            parameters=parameters,
            history=history,
            events=events,
            condition=condition,
            step=step,
            hold=hold,
            tolerance=tolerance,
            trials=trials,
            seed=seed,
            noise=noise,
            hidden=hidden,
            spikes=spikes,
            check=check,
            perturbations=perturbations,
        )
        with progress_in_cell():
            return simulate(self, initial_states, duration, options)

    def predict(self, data: Any, *, warmup: int | None = None, **options: Any) -> Prediction:
        """Estimate the state from the first `warmup` rows of each trial, and then run free on the inputs alone.

        `data` is a file, a DataFrame, a mapping of columns or an array, with the columns of the training data. Measured
        cells after the warm-up may be empty, and are used only for the result's `errors`. The default warm-up is 50
        rows, or a quarter of a shorter trial. `options` are `time`, `step`, `decimal`, `date_order`, `encoding`,
        `sheet`, `dataset`, and `hold` as for `simulate`.
        """
        return predict(self, data, warmup, options)

    def save(self, path: PathLike) -> None:
        """Write the network file, which `rnnsynth.load` and `numpy.load` open."""
        storage.save(self, path)


def load(path: PathLike) -> Network:
    """Open a network file."""
    return Network.of(storage.read(path))

"""The network as users hold it: its weights, with the means to simulate and to save it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from numpy.typing import ArrayLike

from rnnsynth.files import PathLike
from rnnsynth.importers.signals import with_parameter_signals
from rnnsynth.network import storage
from rnnsynth.network.origin import read_origin
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.orbits import Options, Orbits, simulate
from rnnsynth.simulation.prediction import Prediction, predict
from rnnsynth.systems.rewrites.coordinates import Coordinates


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Network(Weights):
    """A continuous-time recurrent network of n output units and m hidden units, from `synthesize` or `load`.

    Its public attributes are `metrics`, `hidden_units`, `states`, `inputs`, `form`, `activation`, and the weights `A`,
    `B`, `theta`, `bias`, `E`, `B_in`, `D` and `tau` of the equations in docs/method/network.md. The weights may be
    edited in place. `metrics` is then empty, since it described the old ones.
    """

    def __init__(self, *weights: Any, system: Mapping[str, Any] | None = None, **named: Any) -> None:
        """`system` gives the origin in the form that the network file has."""
        super().__init__(*weights, **named)
        if system is not None:
            outputs = Coordinates(self.states, self.inputs, self.origin.rewrites).outputs
            object.__setattr__(self, "origin", read_origin(system, outputs, self.inputs))

    @staticmethod
    def of(weights: Weights) -> "Network":
        return Network(**{field.name: vars(weights)[field.name] for field in fields(weights)})

    @property
    def system(self) -> dict[str, Any]:
        return self.origin.to_record()

    def simulate(
        self,
        initial_states: ArrayLike,
        duration: float,
        *,
        inputs: Mapping[str, Any] | None = None,
        step: float | None = None,
        hidden: bool = False,
        tolerance: float | None = None,
        hold: bool | None = None,
        trials: int | None = None,
        seed: int = 0,
        noise: bool = True,
        spikes: bool = False,
        parameters: Mapping[str, Any] | None = None,
        events: Any = None,
        history: Mapping[str, Any] | None = None,
    ) -> Orbits:
        """Integrate all n + m units from one start, shape (n,), or from many at once, shape (N, n).

        Starts may be arrays or tensors. A mapping, a Series or a DataFrame is matched to the states by name.

        `inputs` maps each input's name to a number, an expression of t, a CSV file, a function of t or a pair
        (times, values). `step` spaces the outputs, not the solver's steps. `hidden=True` also returns η.
        `tolerance` is the solver's, relative to each state's range: a looser one than the default 1e-13 is quicker.

        `hold=True` keeps each sample of an input until the next, and False joins them by straight lines. The default
        is as the network was fitted. `parameters` gives varied ones a value or a signal, in place of their defaults.

        `events` replaces the spec's: a list like that of a spec, or a YAML file that has one. `history` gives delayed
        variables their values before t = 0, each in any form that an input may have.

        A system with noise gives one seeded trial from each start, or as many as `trials`; `noise=False` leaves it out.
        So does a spiking network, whose `seed` draws the membrane potentials. `spikes=True` also returns its spikes.
        """
        signals = with_parameter_signals(self, *({} if each is None else dict(each) for each in (inputs, parameters)))
        options = Options(signals, step, hidden, tolerance, hold, trials, seed, noise, spikes, events, history)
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

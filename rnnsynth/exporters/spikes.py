"""Poisson counts from a network's hidden rates, with the truth behind them, in the layout that lfads-torch reads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rnnsynth.analysis.attractor import evenly_along, own_truth, system_truth
from rnnsynth.errors import InputError, quote
from rnnsynth.files import PathLike, built_in_memory
from rnnsynth.fitted.system import FittedSystem, supplied_signals
from rnnsynth.network.origin import FromEquations
from rnnsynth.simulation.arguments import check_whole, mappings
from rnnsynth.simulation.network import Network
from rnnsynth.simulation.orbits import given_drive
from rnnsynth.systems.regions import random_stream

DEFAULT_BINS = 200
_VALIDATION = 0.2  # of the trials
_MAX_MEAN_COUNT = 1e6  # float32 holds whole numbers a little above this


@dataclass(frozen=True)
class Session:
    """Of `rnnsynth.spikes`, which explains them."""

    trials: int
    bin: float
    duration: float | None
    rate: float
    inputs: Mapping[str, Any] | Sequence[Mapping[str, Any]]
    seed: int

    def __post_init__(self) -> None:
        check_whole("trials", self.trials, 2)
        check_whole("seed", self.seed, 0)
        for name, value in (("bin", self.bin), ("rate", self.rate), ("duration", self.duration or self.bin)):
            if not isinstance(value, int | float | np.number) or not 0 < value < np.inf or self.duration == 0:
                raise InputError(f"{name}: {quote(value)} cannot be used. Give a positive number.")
        if self.rate * self.bin > _MAX_MEAN_COUNT:
            raise InputError(
                f"rate: {self.rate:g} gives over {_MAX_MEAN_COUNT:g} spikes in a bin. Lower it, or the bin."
            )


def _starts(network: Network, system: FittedSystem | None, count: int, rng: np.random.Generator) -> np.ndarray:
    """With noise, the spec's starts in turn. Without, those would give equal trials, so points along its orbits."""
    if network.region is None:
        raise InputError("the network has no domain from which to draw starts. Give each system a `domain`.")
    truth = system_truth(system, network.region) if system else own_truth(network, network.region)
    if network.origin.noisy:
        starts = system.initial_states if system else truth.starts[:, : len(network.outputs)]
        if isinstance(origin := network.origin, FromEquations) and not system:
            starts = origin.initial_states
        return np.resize(starts, (count, len(network.outputs)))
    paths = truth.follow(truth.starts, truth.times)
    if not len(paths := paths[np.isfinite(paths).all(axis=(1, 2))]):
        raise InputError("no orbit from the spec's starts stays finite, so there is none to draw trials from.")
    return rng.permutation(paths[evenly_along(paths / network.region.half[: paths.shape[2]], count)])


def _signals(network: Network, system: FittedSystem | None, session: Session) -> list[dict[str, Any]]:
    """One mapping for all trials, or one for each. They hold what was given, and for the other inputs the spec's."""
    own = supplied_signals(system) if system else {}
    own = {name: signal for name, signal in own.items() if name in network.coordinates.supplied}
    given = mappings("inputs", session.inputs)
    if session.trials % len(given):
        raise InputError(
            f"inputs: {len(given)} mappings cannot share {session.trials} trials evenly. "
            f"Give one for each trial, or make `trials` a multiple of {len(given)}."
        )
    signals = [own | each for each in given]
    return signals if len(signals) == 1 else signals * (session.trials // len(signals))


def spike_data(network: Network, system: FittedSystem | None, session: Session) -> dict[str, np.ndarray]:
    """Arrays of trials × bins × (neurons, states or inputs), each at the middle of its bin.

    A neuron's rate is its unit's activity above the lowest that the activation has, times one factor for all, which
    sets the mean rate. A spiking network gives its own spikes, and as their truth its neurons' steady rates.
    """
    rng, width = random_stream(session.seed, "spikes"), session.bin
    duration = session.duration or min(DEFAULT_BINS * width, system.duration if system else np.inf)
    bins, signals = max(1, int(duration / width + 1e-6)), _signals(network, system, session)
    starts = network.coordinates.restore(_starts(network, system, session.trials, rng))
    options: dict[str, Any] = {"hidden": True, "seed": session.seed, "spikes": bool(network.neuron)}
    orbits = network.simulate(
        starts, bins * width, inputs=signals if len(signals) > 1 else signals[0], step=width / 2, **options
    )
    assert orbits.hidden is not None
    times = orbits.t[1::2]
    inputs = np.array([given_drive(network, each, bins * width)(times) for each in signals])
    inputs = np.broadcast_to(inputs, (session.trials, *inputs.shape[1:]))
    currents = orbits.hidden[:, 1::2] + inputs @ network.B_in.T
    if network.neuron and isinstance(orbits.spikes, list):
        expected, edges = (
            network.neuron.steady_rate(currents) * width,
            (orbits.t[::2], np.arange(network.hidden_units + 1)),
        )
        counts = np.array([np.histogram2d(each.times, each.neurons, edges)[0] for each in orbits.spikes])
    else:
        activity = network.sigma(currents) - network.sigma(np.array(-np.inf))
        expected = activity * (session.rate * width / (activity.mean() + 1e-300))
        counts = rng.poisson(expected)
    arrays = {"encod_data": counts, "recon_data": counts, "truth": expected, "states": orbits.states[:, 1::2]}
    if external := [column for column, name in enumerate(network.inputs) if name in network.coordinates.supplied]:
        arrays["ext_input"] = inputs[..., external]
    cut = session.trials - max(1, round(_VALIDATION * session.trials))
    parts = {"train": slice(cut), "valid": slice(cut, None)}
    found = {
        f"{part}_{key}": array[rows].astype(np.float32) for part, rows in parts.items() for key, array in arrays.items()
    }
    return found | {"conversion_factor": np.array(1.0), "bin_width": np.array(width), "t": times}


def write_spikes(path: PathLike, arrays: Mapping[str, np.ndarray], network: Network) -> None:
    """Every entry is a dataset, as lfads-torch reads them all. Names go into attributes."""
    import h5py

    with built_in_memory(path) as stream, h5py.File(stream, "w") as file:
        for key, array in arrays.items():
            file.create_dataset(key, data=array, **({"compression": "gzip"} if key.endswith("_data") else {}))
        file.attrs.update(
            states=list(network.states),
            inputs=np.array(network.coordinates.supplied, h5py.string_dtype()),
        )

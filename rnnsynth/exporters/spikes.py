"""Poisson counts from a network's hidden rates, with the truth behind them, in the layout that lfads-torch reads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rnnsynth.analysis.attractor import evenly_along, network_truth, system_truth
from rnnsynth.errors import InputError, quote
from rnnsynth.files import PathLike, built_in_memory
from rnnsynth.fitted.system import FittedSystem, supplied_signals
from rnnsynth.network.origin import FromEquations
from rnnsynth.simulation.arguments import check_whole, is_positive_number, mappings
from rnnsynth.simulation.network import Network
from rnnsynth.simulation.orbits import given_drive
from rnnsynth.systems.regions import random_stream

DEFAULT_BINS = 200
_VALIDATION_SHARE = 0.2  # of the trials
_MAX_MEAN_COUNT = 1e6  # float32 holds whole numbers a little above this
_BIN_ROUNDING = 1e-6  # of a bin, so that a duration of whole bins does not lose its last to rounding
_TINY = 1e-300  # keeps a silent network from a division by zero

# A run has a row at every half bin.
_BIN_EDGES = slice(None, None, 2)
_BIN_MIDDLES = slice(1, None, 2)


@dataclass(frozen=True)
class SpikeSession:
    """The checked arguments of `rnnsynth.spikes`, which explains them."""

    trials: int
    bin: float
    duration: float | None
    rate: float
    inputs: Mapping[str, Any] | Sequence[Mapping[str, Any]]
    seed: int

    def __post_init__(self) -> None:
        check_whole("trials", self.trials, 2)
        check_whole("seed", self.seed, 0)
        numbers = {"bin": self.bin, "rate": self.rate}
        if self.duration is not None:
            numbers["duration"] = self.duration
        for name, value in numbers.items():
            if not is_positive_number(value):
                raise InputError(f"{name}: {quote(value)} cannot be used. Give a positive number.")
        if self.rate * self.bin > _MAX_MEAN_COUNT:
            raise InputError(
                f"rate: {self.rate:g} gives over {_MAX_MEAN_COUNT:g} spikes in a bin. Lower it, or the bin."
            )


def _bin_count(system: FittedSystem | None, session: SpikeSession) -> int:
    duration = session.duration
    if not duration:
        spec_duration = system.duration if system else np.inf
        duration = min(DEFAULT_BINS * session.bin, spec_duration)
    return max(1, int(duration / session.bin + _BIN_ROUNDING))


def _starts(network: Network, system: FittedSystem | None, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return the outputs (count, n) at which the trials start.

    With noise, they are the spec's starts in turn. Without it those would give equal trials, so they are points along
    the orbits from those starts, in random order.
    """
    region = network.region
    if region is None:
        raise InputError("the network has no domain from which to draw starts. Give each system a `domain`.")
    truth = system_truth(system, region) if system else network_truth(network, region)
    n = len(network.outputs)

    if network.origin.noisy:
        if system:
            spec_starts = system.initial_states
        elif isinstance(network.origin, FromEquations):
            spec_starts = network.origin.initial_states
        else:
            spec_starts = truth.starts[:, :n]
        return np.resize(spec_starts, (count, n))

    paths = truth.follow(truth.starts, truth.times)
    paths = paths[np.isfinite(paths).all(axis=(1, 2))]
    if len(paths) == 0:
        raise InputError("no orbit from the spec's starts stays finite, so there is none to draw trials from.")
    chosen = evenly_along(paths / region.half[: paths.shape[2]], count)
    return rng.permutation(paths[chosen])


def _signals(network: Network, system: FittedSystem | None, session: SpikeSession) -> list[dict[str, Any]]:
    """Return one mapping of signals for all trials, or one for each.

    They hold what was given, and for the other inputs the spec's signals.
    """
    spec_signals = supplied_signals(system) if system else {}
    defaults = {name: signal for name, signal in spec_signals.items() if name in network.coordinates.supplied}

    given = mappings("inputs", session.inputs)
    if session.trials % len(given):
        raise InputError(
            f"inputs: {len(given)} mappings cannot share {session.trials} trials evenly. "
            f"Give one for each trial, or make `trials` a multiple of {len(given)}."
        )
    signals = [defaults | mapping for mapping in given]
    if len(signals) == 1:
        return signals
    return signals * (session.trials // len(signals))


def _expected_counts(network: Network, currents: np.ndarray, session: SpikeSession) -> np.ndarray:
    """Return a rate network's mean counts: each unit's activity above σ(-∞), times the factor that sets their mean."""
    activity = network.sigma(currents) - network.sigma(np.array(-np.inf))
    mean_count = session.rate * session.bin
    return activity * (mean_count / (activity.mean() + _TINY))


def _counted_spikes(trials: list[Any], bin_edges: np.ndarray, neuron_count: int) -> np.ndarray:
    """Return the counts (trials, bins, neurons) of a spiking network's own spikes."""
    edges = (bin_edges, np.arange(neuron_count + 1))
    return np.array([np.histogram2d(spikes.times, spikes.neurons, edges)[0] for spikes in trials])


def _split_trials(arrays: Mapping[str, np.ndarray], trials: int) -> dict[str, np.ndarray]:
    """Return each array's first trials as train_<key>, and its last as valid_<key>."""
    training_count = trials - max(1, round(_VALIDATION_SHARE * trials))
    split = {}
    for part, rows in (("train", slice(training_count)), ("valid", slice(training_count, None))):
        for key, array in arrays.items():
            split[f"{part}_{key}"] = array[rows].astype(np.float32)
    return split


def spike_data(network: Network, system: FittedSystem | None, session: SpikeSession) -> dict[str, np.ndarray]:
    """Return arrays of trials × bins × (neurons, states or inputs), each at the middle of its bin.

    A neuron's rate is its unit's activity above the lowest that the activation has, times one factor for all, which
    sets the mean rate. A spiking network gives its own spikes, and as their truth its neurons' steady rates.
    """
    rng = random_stream(session.seed, "spikes")
    duration = _bin_count(system, session) * session.bin
    signals = _signals(network, system, session)
    starts = network.coordinates.restore(_starts(network, system, session.trials, rng))

    orbits = network.simulate(
        starts,
        duration,
        inputs=signals if len(signals) > 1 else signals[0],
        step=session.bin / 2,
        hidden=True,
        seed=session.seed,
        spikes=bool(network.neuron),
    )
    assert orbits.hidden is not None
    times = orbits.t[_BIN_MIDDLES]
    inputs = np.array([given_drive(network, mapping, duration)(times) for mapping in signals])
    inputs = np.broadcast_to(inputs, (session.trials, *inputs.shape[1:]))
    currents = orbits.hidden[:, _BIN_MIDDLES] + inputs @ network.B_in.T

    if network.neuron and isinstance(orbits.spikes, list):
        expected = network.neuron.steady_rate(currents) * session.bin
        counts = _counted_spikes(orbits.spikes, orbits.t[_BIN_EDGES], network.hidden_units)
    else:
        expected = _expected_counts(network, currents, session)
        counts = rng.poisson(expected)

    arrays = {"encod_data": counts, "recon_data": counts, "truth": expected, "states": orbits.states[:, _BIN_MIDDLES]}
    supplied = [column for column, name in enumerate(network.inputs) if name in network.coordinates.supplied]
    if supplied:
        arrays["ext_input"] = inputs[..., supplied]

    for_all_trials = {"conversion_factor": np.array(1.0), "bin_width": np.array(session.bin), "t": times}
    return _split_trials(arrays, session.trials) | for_all_trials


def write_spikes(path: PathLike, arrays: Mapping[str, np.ndarray], network: Network) -> None:
    """Write each array as an HDF5 dataset. Names go into attributes, since lfads-torch reads every dataset."""
    import h5py

    with built_in_memory(path) as stream, h5py.File(stream, "w") as file:
        for key, array in arrays.items():
            holds_counts = key.endswith("_data")
            file.create_dataset(key, data=array, compression="gzip" if holds_counts else None)
        file.attrs.update(
            states=list(network.states),
            inputs=np.array(network.coordinates.supplied, h5py.string_dtype()),
        )

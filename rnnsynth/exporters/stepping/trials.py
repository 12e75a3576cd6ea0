"""Fresh trials under held inputs, with the orbits that `simulate` gives for them.

They start all over the network's region, and their inputs are drawn from its ranges. A trial counts until its orbit is
far outside the region, or until chaos has made a small change of its start a hundred times as large.
"""

from dataclasses import dataclass

import numpy as np

from rnnsynth.analysis.attractor import reported_duration
from rnnsynth.exporters.stepping.model import StepModel
from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.flow import network_flow
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import First
from rnnsynth.systems.drawn_signals import SignalDeck
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.systems.signals import Drive, Sampled

_TRIALS = 10  # two of each kind of signal
_TOLERANCE = 1e-11  # of the solver
_FAR_OUTSIDE = 1.5  # half widths from the region's middle
_NUDGE = 1e-6  # of a half width, by which a second orbit starts beside each
_MOST_GROWTH = 100  # of that nudge
_LEAST_RANGE = 0.01  # of the region's width, for an output that hardly moves


@dataclass(frozen=True)
class HeldTrials:
    """T trials of K steps."""

    starts: np.ndarray  # (T, states), in the user's states
    inputs: np.ndarray  # (T, K, k)
    outputs: np.ndarray  # (T, K, outputs), after each step
    counts: np.ndarray  # (T, K) bool: whether that step is still judged
    scale: np.ndarray  # (outputs,): what an error is divided by
    step: float
    coordinates: Coordinates

    @property
    def duration(self) -> float:
        """The time for which the longest trial counts."""
        return float(self.counts.sum(axis=1).max() * self.step)

    def error(self, states: np.ndarray) -> float:
        """Return the largest distance of the user's states (T, K, states) from these orbits, over each range."""
        with np.errstate(all="ignore"):
            distances = np.abs(self.coordinates.forward(states, checked=False) - self._on_their_circles()) / self.scale
        return float(np.nan_to_num(distances[self.counts], nan=np.inf, posinf=np.inf).max(initial=0))

    def _on_their_circles(self) -> np.ndarray:
        """Return the outputs as the user's states stand for them. An angle says nothing of its point's radius."""
        return self.coordinates.forward(self.coordinates.restore(self.outputs), checked=False)


def region_of(network: Weights) -> Region:
    """Return the network's region, or the unit box if it has none."""
    if network.region:
        return network.region
    ones = np.ones(len(network.coordinates.names) + len(network.inputs))
    return Region(-ones, ones)


def is_near_region(network: Weights, states: np.ndarray) -> np.ndarray:
    """Return whether the outputs, which are the first of the states (..., N), are within reach of the region."""
    region = region_of(network)
    n = len(network.outputs)
    return (np.abs(states[..., :n] - region.middle[:n]) < _FAR_OUTSIDE * region.half[:n]).all(axis=-1)


def usual_duration(network: Weights) -> float:
    return reported_duration(network.measured_metrics, network.tau)


def probes(network: Weights, model: StepModel, count: int, purpose: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the model's starts x (count, N) and inputs (count, k), at random points of the region."""
    points = region_of(network).uniform(count, random_stream(0, f"exports {purpose}"))
    inputs = points[:, len(network.coordinates.names) :]
    states = model.coordinates.restore(points[:, : model.output_count])
    return model.first_states(states, inputs), inputs


def _drawn_inputs(network: Weights, times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the inputs (T, K, k) that are held from each of the times (K,) on."""
    region = region_of(network)
    first_column = len(network.coordinates.names)
    inputs = np.empty((_TRIALS, len(times), len(network.inputs)))
    for column, limits in enumerate(zip(region.low[first_column:], region.high[first_column:])):
        deck = SignalDeck(limits, (0.0, times[-1]), rng)
        for trial in range(_TRIALS):
            inputs[trial, :, column] = deck.deal()(times)
    return inputs


def held_trials(network: Weights, step: float, step_count: int, purpose: str) -> HeldTrials:
    """Draw the trials and simulate them. Each `purpose` has trials of its own."""
    rng = random_stream(0, f"exports {purpose}")
    coordinates = network.coordinates
    n = len(coordinates.outputs)
    region = region_of(network)
    half = region.half[:n]

    times = step * np.arange(step_count + 1)
    starts = coordinates.restore(region.uniform(_TRIALS, rng)[:, :n])
    nudged = coordinates.restore(coordinates.forward(starts) + _NUDGE * half * rng.choice([-1, 1], (_TRIALS, n)))
    inputs = _drawn_inputs(network, times[:-1], rng)

    pairs = []
    for start, beside, held in zip(starts, nudged, inputs):
        drive = Drive.of([Sampled(times[:-1], values, held=True) for values in held.T])
        units = network.first_units(np.array([start, beside]), drive)
        flow = network_flow(network, drive, times[-1])
        pairs.append(integrate(flow, units, times, _TOLERANCE, First(n)).states[:, 1:])
    outputs, outputs_beside = np.swapaxes(pairs, 0, 1)

    is_predictable = (np.abs(outputs_beside - outputs) < _MOST_GROWTH * _NUDGE * half).all(axis=2)
    counts = np.logical_and.accumulate(is_near_region(network, outputs) & is_predictable, axis=1)
    counts[:, 0] = np.isfinite(outputs[:, 0]).all(axis=1)

    visited = np.vstack([coordinates.forward(starts), outputs[counts]])
    ranges = np.clip(np.ptp(visited, axis=0), _LEAST_RANGE * 2 * half, 2 * half)
    scale = np.concatenate([coordinate.error_scale(ranges[columns]) for coordinate, columns in coordinates.placed])
    return HeldTrials(starts, inputs, outputs, counts, scale, step, coordinates)

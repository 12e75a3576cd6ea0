"""A system and a network as autonomous fields on all their states, with every input held at one value."""

from dataclasses import replace

import numpy as np

from rnnsynth.analysis.invariants.autonomous import Autonomous, LatentStates
from rnnsynth.analysis.invariants.slow_states import Patience
from rnnsynth.errors import Unavailable, quote
from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.network.origin import FromRecording
from rnnsynth.network.weights import Weights
from rnnsynth.settings import FOLLOWED, RECIPES
from rnnsynth.simulation.flow import network_flow, rounding_noise, state_scale
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.equations import flow_with_stops
from rnnsynth.solvers.flow import First
from rnnsynth.solvers.grids import midpoints
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.systems.signals import Drive, constant

_INPUT_SAMPLES = 4000  # times at which an input must have the same value, to count as held
_FEW_STATES = 32  # up to which each unit's part of the Jacobian is kept, which takes m n² numbers

# As shares of an output's range.
_RECORDING_LIMIT = 0.02  # within which a recording's network counts as resting. Its recipe's limit is for equations
_LARGEST_MARGIN = 0.03  # by which a fixed point may lie outside the region


def held_inputs(system: FittedSystem) -> dict[str, float] | Unavailable:
    """Return the value of each input under the spec's signals. It is unavailable if the field changes in time.

    The inputs are compared at random times, since even ones could all fall on a period of theirs. They are also
    compared between each two switches, so that no brief pulse is missed.
    """
    drive = default_drive(system)
    if (drive.jumps.times > 0).any():
        return Unavailable(f"an event sets a state at t = {drive.jumps.times[drive.jumps.times > 0][0]:g}")

    random_times = random_stream(0, "held").uniform(0, system.duration, _INPUT_SAMPLES)
    switches = np.unique(drive.switches(0, system.duration).clip(0, system.duration))
    between_switches = midpoints(np.union1d(switches, [0, system.duration]))
    values = drive(np.concatenate([[0.0], random_times, between_switches]))
    for name, column in zip(system.inputs, values.T):
        if np.ptp(column) > 0:
            return Unavailable(f"the input {quote(name)} changes in time")
    return dict(zip(system.inputs, values[0].tolist()))


def input_ranges(network: Weights) -> dict[str, tuple[float, float]]:
    """Return the range of each input within the network's region."""
    assert network.region
    first = len(network.coordinates.names)
    return dict(zip(network.inputs, zip(network.region.low[first:].tolist(), network.region.high[first:].tolist())))


def _held_drive(inputs: np.ndarray) -> Drive:
    return Drive.of([constant(float(value)) for value in inputs])


def with_memories_at_rest(coordinates: Coordinates, outputs: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return the fitted system's states (N, n) after a past in which the outputs (N, outputs) never moved.

    Nor did the inputs, which are (k,) or (N, k).
    """
    values = dict(zip(coordinates.outputs, outputs.T))
    values |= dict(zip(coordinates.inputs, np.broadcast_to(inputs, (len(outputs), inputs.shape[-1])).T))
    blocks = [block.memory.states_at_rest(values[block.signal]) for block in coordinates.latent]
    return np.hstack([outputs, *blocks])


def held_system(system: FittedSystem, region: Region, inputs: np.ndarray) -> Autonomous:
    """Return the system's field at those values of its inputs. The region is that of its states and inputs."""
    scale = region.half[: system.size]

    def points(states: np.ndarray) -> np.ndarray:
        if not len(inputs):
            return states
        return np.hstack([states, np.tile(inputs, (len(states), 1))])

    def field(states: np.ndarray) -> np.ndarray:
        return system.field(points(states))

    def jacobian(states: np.ndarray) -> np.ndarray:
        return system.jacobian(points(states))

    def orbits(starts: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
        flow = flow_with_stops(system, _held_drive(inputs), scale, np.empty(0))
        return integrate(flow, starts, times, tolerance).states

    def completed(outputs: np.ndarray) -> np.ndarray:
        return with_memories_at_rest(system.coordinates, outputs, inputs)

    return Autonomous(
        field=field,
        jacobian=jacobian,
        region=region.restricted(range(system.output_count)),
        coordinates=system.coordinates,
        orbits=orbits,
        latent=LatentStates(scale=scale[system.output_count :], completed=completed),
    )


class _HeldNetwork:
    """The field of all states ω, latent ones included, while η - B ω stays as it is at one time:

        f(ω) = A σ(B ω + offset) + (E - I/τ) ω + shift,     J(ω) = A diag(σ') B + E - I/τ.

    With the inputs u, the offset is η - B ω + B_in u, and the shift is c + D u.
    """

    def __init__(self, network: Weights, inputs: np.ndarray, time: float) -> None:
        self.network = network
        self.inputs = inputs
        self.n = network.size
        self.sigma = network.sigma
        offset_without_inputs = network.offset(time)
        self.offset = offset_without_inputs + network.B_in @ inputs
        self.shift = network.constant + network.D @ inputs
        self.linear = network.E - np.eye(self.n) / network.tau
        self.A_transposed, self.B_transposed = network.factors
        self.frozen = replace(network, theta=offset_without_inputs, bias=offset_without_inputs / network.tau)

        self.unit_jacobians = None  # each unit's part of J, over its σ'
        if self.n <= _FEW_STATES:
            self.unit_jacobians = np.einsum("im,mj->mij", network.A, network.B).reshape(-1, self.n**2)

    def _rates(self, states: np.ndarray, activities: np.ndarray) -> np.ndarray:
        return activities @ self.A_transposed + states @ self.linear.T + self.shift

    def field(self, states: np.ndarray) -> np.ndarray:
        return self._rates(states, self.sigma(states @ self.B_transposed + self.offset))

    def linearised(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        arguments = states @ self.B_transposed + self.offset
        activities = self.sigma(arguments)
        slopes = self.sigma.slope(arguments, activities)
        if self.unit_jacobians is None:
            through_units = self.network.through_units(slopes)
        else:
            through_units = (slopes @ self.unit_jacobians).reshape(-1, self.n, self.n)
        return self._rates(states, activities), through_units + self.linear

    def jacobian(self, states: np.ndarray) -> np.ndarray:
        _, jacobians = self.linearised(states)
        return jacobians

    def orbits(self, starts: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
        flow = network_flow(self.frozen, _held_drive(self.inputs), float(times[-1]))
        return integrate(flow, self.frozen.start(starts), times, tolerance, First(self.n)).states

    def completed(self, outputs: np.ndarray) -> np.ndarray:
        return self.network.completed(with_memories_at_rest(self.network.coordinates, outputs, self.inputs))


def held_network(network: Weights, inputs: np.ndarray, time: float = np.inf) -> Autonomous:
    """Return the network's field at that time. By default that is once η - B ω has relaxed."""
    assert network.region
    held = _HeldNetwork(network, inputs, time)
    output_count = len(network.outputs)
    stands_for_more = isinstance(network.origin, FromRecording) or bool(network.coordinates.latent)
    latent = LatentStates(
        scale=state_scale(network)[output_count:],
        completed=held.completed,
        are_auxiliary=network.has_latent_states and not stands_for_more,
    )
    return Autonomous(
        field=held.field,
        jacobian=held.jacobian,
        region=network.region.restricted(range(output_count)),
        coordinates=network.coordinates,
        noise=rounding_noise(network),
        orbits=held.orbits,
        linearised=held.linearised,
        latent=latent,
        margin=2 * min(_error_limit(network), _LARGEST_MARGIN),
    )


def _error_limit(network: Weights) -> float:
    """Return the share of a state's range within which the network is meant to follow its source."""
    if isinstance(network.origin, FromRecording):
        return _RECORDING_LIMIT
    recipe = RECIPES.get(network.settings.get("recipe", ""))
    if recipe and recipe.orbit_target:
        return recipe.orbit_target
    return FOLLOWED


def is_rough(network: Weights) -> bool:
    """Return whether it is from a recording, or from a recipe that is not held to the precise limit."""
    return _error_limit(network) > FOLLOWED


def patience_of(network: Weights, time: float) -> Patience:
    """Return what counts as rest for that network: to move by less than its error limit in that time."""
    return Patience(distance=2 * _error_limit(network), time=time)


def true_patience(time: float) -> Patience:
    """Return what counts as rest for a system, which is the same as for a precise network."""
    return Patience(distance=2 * FOLLOWED, time=time)

"""Simulation for users: checked arguments in, orbits or a clear error out."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rnnsynth.errors import InputError, IntegrationError, RnnsynthWarning, quote
from rnnsynth.files import PathLike, write_csv
from rnnsynth.importers.labels import in_order, labelled, real_numbers
from rnnsynth.importers.signals import make_drive, make_past
from rnnsynth.network.origin import FromEquations
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.flow import network_flow
from rnnsynth.simulation.runs import in_user_states, network_turning_rate, rows_between
from rnnsynth.simulation.spiking import Membranes
from rnnsynth.simulation.trials import noisy_trials
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import TOLERANCE, First, Solution, Spikes
from rnnsynth.systems.signals import Drive

DEFAULT_STEPS = 2000
MAX_VALUES = 500_000_000
_CHECKED_POINTS = 200_000  # against the region
_SUSPECTS = 12  # variables, of those that are farthest from it, among which one is blamed


@dataclass(frozen=True, eq=False)
class Orbits:
    """The result of `simulate`: the times `t`, and the `states` with their `names`. `orbits["x"]` gives one state.

    `states` is (times, n) for one start and (starts, times, n) for many; so is `hidden`, with m for n.
    `spikes` has the arrays `times` and `neurons`. For many starts it is a list of such pairs.
    """

    t: np.ndarray
    states: np.ndarray
    names: tuple[str, ...]
    hidden: np.ndarray | None = None
    aliases: Mapping[str, str] = field(default_factory=dict, repr=False)
    spikes: Spikes | list[Spikes] | None = field(default=None, repr=False)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.states[..., {each: index for index, each in enumerate(self.names)}[self.aliases.get(name, name)]]

    def save(self, path: PathLike) -> None:
        """A CSV file with columns t and the states; with many starts, a last column `trial` numbers them."""
        if self.states.ndim == 2:
            return write_csv(path, ["t", *self.names], np.column_stack([self.t, self.states]).tolist())
        tables = (np.column_stack([self.t, orbit]).tolist() for orbit in self.states)
        rows = ([*row, trial] for trial, table in enumerate(tables) for row in table)
        return write_csv(path, ["t", *self.names, "trial"], rows)

    def save_spikes(self, path: PathLike) -> None:
        """A CSV file with columns t and neuron, which counts from 0; with many starts, `trial` too."""
        if self.spikes is None:
            raise InputError("these orbits hold no spikes. Simulate a spiking network with spikes=True.")
        if isinstance(self.spikes, Spikes):
            return write_csv(path, ["t", "neuron"], zip(*(column.tolist() for column in self.spikes)))
        tables = (zip(*(column.tolist() for column in each)) for each in self.spikes)
        rows = ([*row, trial] for trial, table in enumerate(tables) for row in table)
        return write_csv(path, ["t", "neuron", "trial"], rows)


def checked_starts(network: Weights, initial_states: Any) -> np.ndarray:
    """(n,) or (N, n), in the user's states. Those of `equations` are enough: a forcing, and a parameter that has
    become a state, then start as in the spec."""
    names, origin = network.states, network.origin
    try:
        forcing = origin.further_starts if isinstance(origin, FromEquations) else np.empty(0)
        if columns := labelled(initial_states):
            columns = {origin.aliases.get(name, name): value for name, value in columns.items()}
            given = in_order({**dict(zip(names[::-1], forcing[::-1])), **columns}, names)
        else:
            given = real_numbers(initial_states)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            f"the initial state {quote(initial_states)} must be real numbers, one for each state."
        ) from None
    starts = np.atleast_2d(given)
    if starts.ndim == 2 and starts.shape[1] + len(forcing) == len(names):
        starts = np.hstack([starts, np.tile(forcing, (len(starts), 1))])
    if starts.ndim != 2 or starts.shape[1] != len(names) or not len(starts) or not np.isfinite(starts).all():
        raise InputError(
            f"the initial state {quote(np.squeeze(starts).tolist())} cannot be used. "
            f"Give {len(names)} finite number(s), for {quote(list(names))}."
        )
    return starts if given.ndim == 2 else starts[0]


def output_times(duration: float, step: float | None, values_per_time: int) -> np.ndarray:
    for name, value in (("duration", duration), ("step", 1.0 if step is None else step)):
        if not isinstance(value, int | float | np.number) or not 1e-200 < value < np.inf:
            raise InputError(f"{name}: {quote(value)} cannot be used. Give a positive number.")
    step = step or duration / DEFAULT_STEPS
    if duration / step * values_per_time > MAX_VALUES:
        raise InputError(f"step: {step:g} would give more than {MAX_VALUES:,} values. Use a longer step.")
    return np.append(np.arange(max(1, np.ceil(duration / step - 1e-6))) * step, duration)


def _where_outside(network: Weights, point: np.ndarray) -> str:
    """Names the user's variable whose change alone would bring the point nearest to the region."""
    assert network.region
    coordinates, n = network.coordinates, network.visible
    region, names = network.region.restricted(coordinates.fitted), network.outputs + network.inputs
    variables = [*(range(n)[columns] for _, columns in coordinates.placed), *([at] for at in range(n, len(point)))]
    excess = np.abs(point - region.nearest(point[None])[0]) / region.half

    def left(variable: int) -> tuple[float, float]:
        """The distance without it; and for a tie, how little of the distance is its own."""
        others = [column for column in range(len(point)) if column not in variables[variable]]
        rest = region.restricted(others)
        distance = np.linalg.norm((rest.nearest(point[None, others])[0] - point[others]) / rest.half) if others else 0
        return float(distance), -excess[list(variables[variable])].max()

    suspects = sorted(range(len(variables)), key=lambda each: -excess[list(variables[each])].max())[:_SUSPECTS]
    worst = min(suspects, key=left)
    value = np.append(coordinates.restore(point[:n]), point[n:])[worst]
    low, high = coordinates.restore_box(np.column_stack([region.low, region.high]))[worst]
    name = [*network.states, *(names[column] for column in coordinates.fitted[n:])][worst]
    limits = "" if low <= value <= high else f" (from {low:.6g} to {high:.6g})"
    return f"{name} = {value:.6g} is outside the {region.kind}{limits}"


def _warn_if_outside(network: Weights, times: np.ndarray, states: np.ndarray, drive: Drive) -> None:
    assert network.region
    stride = 1 + len(states) * len(times) // _CHECKED_POINTS
    clock = np.tile(times[::stride], len(states))
    points = np.hstack([np.concatenate(states[:, ::stride]), np.tile(drive(times[::stride]), (len(states), 1))])
    points = points[:, (fitted := network.coordinates.fitted)]
    for row in np.flatnonzero(~network.region.restricted(fitted).contains(points))[:1]:
        warnings.warn(
            f"at t = {clock[row]:.6g}, {_where_outside(network, points[row])} on which the network was fitted. "
            "Its errors do not apply from there on.",
            RnnsynthWarning,
            stacklevel=6,
        )


@dataclass(frozen=True)
class Options:
    """Of `Network.simulate`, which explains them."""

    inputs: Mapping[str, Any]
    step: float | None
    hidden: bool
    tolerance: float | None
    hold: bool | None
    trials: int | None
    seed: int
    noise: bool
    spikes: bool = False
    events: Any = None
    history: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.tolerance is not None and not (isinstance(self.tolerance, float) and 1e-15 <= self.tolerance <= 1e-3):
            raise InputError(f"tolerance: {quote(self.tolerance)} cannot be used. Give a number from 1e-15 to 1e-3.")
        check_whole("seed", self.seed, 0)
        if self.trials is not None:
            check_whole("trials", self.trials, 1)


def check_whole(name: str, value: Any, least: int) -> None:
    if not isinstance(value, int | np.integer) or not least <= value <= MAX_VALUES:
        raise InputError(f"{name}: {quote(value)} cannot be used. Give a whole number from {least} to {MAX_VALUES:,}.")


def _solve(
    network: Weights, starts: np.ndarray, times: np.ndarray, drive: Drive, options: Options, kept: int
) -> Solution:
    if not (options.noise and network.origin.noisy):
        flow = network_flow(network, drive, times[-1], Membranes(options.seed, len(starts) * options.spikes))
        return integrate(flow, network.start(starts), times, options.tolerance or TOLERANCE, First(kept))
    from rnnsynth.network.equations import noise_source  # which loads SymPy

    return noisy_trials(network, noise_source(network, "the network"), starts, times, drive, options.seed, kept)


def simulate(network: Weights, initial_states: ArrayLike, duration: float, options: Options) -> Orbits:
    """Raises if an orbit fails, and warns if one leaves the region of the fit."""
    given, n = checked_starts(network, initial_states), len(network.outputs)
    if options.spikes and not network.neuron:
        raise InputError("spikes: this is a network of rates. Use recipe spiking, or `spikes` for Poisson counts.")
    if options.trials and not (network.origin.noisy or network.neuron):
        raise InputError("trials: the system has no noise, so all would be alike. Add `noise` to its spec.")
    if not options.noise and network.origin.has_ito_in_drift:
        message = (
            "this network was fitted with Itô's term in its drift, so without noise it is off. Synthesize it anew."
        )
        warnings.warn(message, RnnsynthWarning, stacklevel=3)
    kept = network.size + network.hidden_units if options.hidden else n
    starts, turning = np.repeat(np.atleast_2d(given), options.trials or 1, axis=0), network_turning_rate(network)
    times = output_times(duration, options.step, len(starts) * kept)
    output_times(duration, times[1] / rows_between(times, turning)[0], len(starts) * kept)
    drive = make_drive(network, options.inputs, duration, options.hold, options.events)
    past = make_past(network, options.history or {})
    fired: list[Spikes] = []

    def solve(outputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        solution = _solve(network, outputs, rows, drive, options, kept)
        for start, failure in ((start, failure) for start, failure in zip(starts, solution.failures) if failure):
            raise IntegrationError(f"the orbit from {quote(start.tolist())} {failure}. Check the start and the inputs.")
        if network.region:
            _warn_if_outside(network, rows, solution.states[..., :n], drive)
        fired.extend(solution.spikes or ())
        return solution.states

    found = in_user_states(network.coordinates, drive, solve, turning, starts, times, past)
    alone = given.ndim < 2 and not options.trials
    found, spikes = found[0] if alone else found, (fired[0] if alone else fired) if options.spikes else None
    hidden = found[..., -network.hidden_units :] if options.hidden else None
    return Orbits(times, found[..., : len(network.states)], network.states, hidden, network.origin.aliases, spikes)

"""Simulation for users: checked arguments in, orbits or a clear error out."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rnnsynth.errors import InputError, IntegrationError, RnnsynthWarning, quote
from rnnsynth.files import PathLike, write_csv
from rnnsynth.importers.labels import in_order, labelled, real_numbers
from rnnsynth.importers.signals import make_drive
from rnnsynth.network.flow import network_flow
from rnnsynth.network.weights import Weights
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import TOLERANCE, First
from rnnsynth.systems.signals import Drive

DEFAULT_STEPS = 2000
MAX_VALUES = 500_000_000


@dataclass(frozen=True, eq=False)
class Orbits:
    """`states` is (times, n) for one start and (starts, times, n) for many; so is `hidden`, with m for n."""

    t: np.ndarray
    states: np.ndarray
    names: tuple[str, ...]
    hidden: np.ndarray | None = None

    def __getitem__(self, name: str) -> np.ndarray:
        return self.states[..., {each: index for index, each in enumerate(self.names)}[name]]

    def save(self, path: PathLike) -> None:
        """A CSV file with columns t and the states; with many starts, a last column `trial` numbers them."""
        if self.states.ndim == 2:
            return write_csv(path, ["t", *self.names], np.column_stack([self.t, self.states]).tolist())
        tables = (np.column_stack([self.t, orbit]).tolist() for orbit in self.states)
        rows = ([*row, trial] for trial, table in enumerate(tables) for row in table)
        return write_csv(path, ["t", *self.names, "trial"], rows)


def checked_starts(network: Weights, initial_states: Any) -> np.ndarray:
    """(n,) or (N, n). A forced network may be given its own states only: the forcing then starts as in the spec."""
    try:
        forcing = np.asarray(network.system.get("forcing", {}).get("initial_state", []), dtype=float).ravel()
        if columns := labelled(initial_states):
            given = in_order({**dict(zip(network.states[::-1], forcing[::-1])), **columns}, network.states)
        else:
            given = real_numbers(initial_states)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            f"the initial state {quote(initial_states)} must be real numbers, one for each state."
        ) from None
    starts = np.atleast_2d(given)
    if starts.ndim == 2 and starts.shape[1] + len(forcing) == network.size:
        starts = np.hstack([starts, np.tile(forcing, (len(starts), 1))])
    if starts.ndim != 2 or starts.shape[1] != network.size or not len(starts) or not np.isfinite(starts).all():
        raise InputError(
            f"the initial state {quote(np.squeeze(starts).tolist())} cannot be used. "
            f"Give {network.size} finite number(s), for {quote(list(network.states))}."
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


def follow(
    network: Weights, starts: np.ndarray, times: np.ndarray, drive: Drive, hidden: bool, tolerance: float
) -> np.ndarray:
    """(starts, times, units). Raises if an orbit fails, and warns if one leaves the region of the fit."""
    kept = network.size + hidden * network.hidden_units
    flow = network_flow(network, drive, times[-1])
    solution = integrate(flow, network.start(starts), times, tolerance, First(kept))
    for start, failure in zip(starts, solution.failures):
        if failure:
            raise IntegrationError(f"the orbit from {quote(start.tolist())} {failure}. Check the start and the inputs.")
    if network.region:
        stride = 1 + len(starts) * len(times) // 200_000
        for orbit in solution.states[:, ::stride, : network.size]:
            points = drive.points(times[::stride], orbit)
            for row in np.flatnonzero(~network.region.contains(points))[:1]:
                column = np.abs(network.region.to_unit(points[row])).argmax()
                warnings.warn(
                    f"at t = {times[row * stride]:.6g}, {(network.states + network.inputs)[column]} = "
                    f"{points[row, column]:.6g} is outside the {network.region.kind} on which the network was fitted. "
                    "Its errors do not apply from there on.",
                    RnnsynthWarning,
                    stacklevel=4,
                )
                return solution.states
    return solution.states


def simulate(
    network: Weights,
    initial_states: ArrayLike,
    duration: float,
    inputs: Mapping[str, Any],
    step: float | None,
    hidden: bool,
    tolerance: float | None,
    hold: bool,
) -> Orbits:
    if tolerance is not None and not (isinstance(tolerance, float) and 1e-15 <= tolerance <= 1e-3):
        raise InputError(f"tolerance: {quote(tolerance)} cannot be used. Give a number from 1e-15 to 1e-3.")
    given = checked_starts(network, initial_states)
    starts = np.atleast_2d(given)
    times = output_times(duration, step, len(starts) * (network.size + hidden * network.hidden_units))
    units = follow(
        network, starts, times, make_drive(network.inputs, inputs, duration, hold), hidden, tolerance or TOLERANCE
    )
    units = units[0] if given.ndim < 2 else units
    return Orbits(times, units[..., : network.size], network.states, units[..., network.size :] if hidden else None)

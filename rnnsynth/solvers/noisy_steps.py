"""The steps that noisy trials share: short against the field, the noise and the drive, and with every switch."""

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.expressions.switches import switch_times
from rnnsynth.numerics.blocks import in_blocks
from rnnsynth.solvers.grids import subdivided
from rnnsynth.solvers.stochastic import StochasticFlow
from rnnsynth.systems.noise import ITO, NoiseTerm

_STEP_TIMES_RATE = 0.03  # Heun's error in a variance is then 2e-4
_KICK = 0.05  # of a state's scale, in one step, so that a step does not leap over the field's features
_FEWEST_STEPS, _MOST_STEPS = 500, 20_000_000
_BEND = 1e-3  # of its range: how far a rate or a noise may be from a straight line within one step, as time goes on
_NODES = np.array([0.11, 0.5, 0.83])  # of a step, where that is looked at. They are uneven, so no period can hide
_HALVINGS = 14  # at most. A jump that no stop marks is then within a step 16,000 times shorter than the others
_DRIVE_PROBES = 3  # states at which it is looked at


def _spread(sde: StochasticFlow, probes: np.ndarray, times: np.ndarray) -> float:
    """The largest variance that the noise gives a state in unit time, over the square of its scale."""
    variances = np.zeros((len(probes), sde.boundaries.size))
    for term, sizes in zip(sde.noise, sde.sizes(np.linspace(times[0], times[-1], len(probes)), probes).T):
        variances[:, term.state] += sizes**2 * (term.source != ITO)
    return float((variances / sde.flow.scale[: sde.boundaries.size] ** 2).max())


def _switches(sde: StochasticFlow, term: NoiseTerm, state: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Of that term of the noise, as time goes on at that state."""

    def variables(clock: np.ndarray) -> np.ndarray:
        states = np.tile(state[: sde.boundaries.size], (len(clock), 1))
        return np.column_stack([sde.drive.points(clock, states), clock])[:, term.columns]

    return switch_times(term.size, times[0], times[-1], variables)


def _checked(steps: float) -> None:
    if steps > _MOST_STEPS:
        raise InputError(f"with noise, this system needs {steps:.2g} steps or more. Shorten the duration.")


def _resolving_time(sde: StochasticFlow, grid: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """The grid, with each step halved until the rates and the noise at the probes change almost linearly within it."""

    def values(begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        times = np.repeat(begins + np.outer(_NODES, ends - begins), len(probes))
        states = np.tile(probes, (len(times) // len(probes), 1))
        parts = zip(*(in_blocks(each, states.shape[1]) for each in (times, states)))
        found = [np.hstack([sde.flow.rate(t, y)[:, : sde.boundaries.size], sde.sizes(t, y)]) for t, y in parts]
        return np.nan_to_num(np.concatenate(found)).reshape(len(_NODES), len(begins), -1)

    begins, ends, added = grid[:-1], grid[1:], [grid]
    found = values(begins, ends)
    rounding = 1e-6 * np.abs(found).max(axis=(0, 1))
    allowed, share = _BEND * np.ptp(found, axis=(0, 1)) + rounding, (_NODES[1] - _NODES[0]) / np.ptp(_NODES)
    for _ in range(_HALVINGS):
        bent = (np.abs(found[1] - found[0] - share * (found[2] - found[0])) > allowed).any(axis=1)
        if not bent.any():
            break
        added.append(middles := (begins + ends)[bent] / 2)
        _checked(sum(map(len, added)))
        begins, ends = np.append(begins[bent], middles), np.append(middles, ends[bent])
        found = values(begins, ends)
    return np.unique(np.concatenate(added))


def noisy_grid(
    sde: StochasticFlow, probes: np.ndarray, fastest_rate: float, times: np.ndarray, limit_kicks: bool = True
) -> np.ndarray:
    """It holds the `times`. `probes` are typical values of y, (N, d)."""
    rates = fastest_rate / _STEP_TIMES_RATE, limit_kicks * _spread(sde, probes, times) / _KICK**2
    step, stops = 1 / max(*rates, _FEWEST_STEPS / np.ptp(times)), np.asarray(sde.flow.stops, dtype=float)
    _checked(np.ptp(times) / step)
    stops = np.concatenate([stops, *(_switches(sde, term, probes[0], times) for term in sde.noise)])
    grid = np.union1d(times, stops[(stops > times[0]) & (stops < times[-1])])
    grid = subdivided(grid, np.ceil(np.diff(grid) / step - 1e-9).clip(1).astype(int))[0]
    steady = not sde.drive.signals and not any(term.depends_on_time for term in sde.noise)
    with np.errstate(all="ignore"):
        return grid if steady else _resolving_time(sde, grid, probes[:: 1 + len(probes) // _DRIVE_PROBES])

"""The steps that noisy trials share: short against the field, the noise and the drive, and with every switch."""

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.numerics.blocks import in_blocks
from rnnsynth.solvers.grids import subdivided
from rnnsynth.solvers.stochastic import StochasticFlow
from rnnsynth.systems.noise import ITO, noise_switches

_STEP_TIMES_RATE = 0.03  # Heun's error in a variance is then 2e-4
_USUAL = 0.9  # the quantile of the fastest rates that the steps resolve
_KICK = 0.05  # of a state's scale, in one step, so that a step does not leap over the field's features
_BURST = 2  # times that kick: what marks a burst which the even probes have missed
_FEWEST_STEPS, _MOST_STEPS = 500, 20_000_000
_BEND = 1e-3  # of its range: how far a rate or a noise may be from a straight line within one step, as time goes on
_NODES = np.array([0.11, 0.5, 0.83])  # of a step, where that is looked at. They are uneven, so no period can hide
_HALVINGS = 14  # at most. A jump that no stop marks is then within a step 16,000 times shorter than the others
_DRIVE_PROBES = 3  # states at which it is looked at


def _spreads(sde: StochasticFlow, probes: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(N,): at each probe and its time, the largest variance that the noise gives a state in unit time, over the
    square of that state's scale."""
    variances = np.zeros((len(probes), sde.boundaries.size))
    for term, sizes in zip(sde.noise, sde.sizes(times, probes).T):
        variances[:, term.state] += sizes**2 * (term.source != ITO)
    return (variances / sde.flow.scale[: sde.boundaries.size] ** 2).max(axis=1)


def _with_small_kicks(sde: StochasticFlow, grid: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """The grid, with shorter steps wherever a brief burst of noise would kick a state too far in one."""
    middles = (grid[1:] + grid[:-1]) / 2
    states = probes[:, : sde.boundaries.size]
    spreads = [_spreads(sde, np.broadcast_to(state, (len(middles), len(state))), middles) for state in states]
    counts = np.ceil(np.diff(grid) * np.max(spreads, axis=0) / (_BURST * _KICK) ** 2).clip(1)
    _checked(counts.sum())
    return subdivided(grid, counts.astype(int))[0] if counts.max() > 1 else grid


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


def usual_rate(rates: np.ndarray, leak: float = 0.0) -> float:
    """The rate that sets the step, from the fastest ones (N,) at typical points.

    The steepest points are seldom visited, and a constant leak does not act on the noise. For those, the steps need
    only stay stable.
    """
    return max(float(np.quantile(rates, _USUAL)), _STEP_TIMES_RATE * max(rates.max(), leak))


def noisy_grid(
    sde: StochasticFlow, probes: np.ndarray, fastest_rate: float, times: np.ndarray, limit_kicks: bool = True
) -> np.ndarray:
    """It holds the `times`. `probes` are typical values of y, (N, d)."""
    spread = _spreads(sde, probes, np.linspace(times[0], times[-1], len(probes))).max() if limit_kicks else 0.0
    step = 1 / max(fastest_rate / _STEP_TIMES_RATE, spread / _KICK**2, _FEWEST_STEPS / np.ptp(times))
    _checked(np.ptp(times) / step)
    switches = noise_switches(sde.noise, sde.drive, probes[0, : sde.boundaries.size], times[0], times[-1])
    stops = np.concatenate([sde.flow.stops, switches])
    grid = np.union1d(times, stops[(stops > times[0]) & (stops < times[-1])])
    grid = subdivided(grid, np.ceil(np.diff(grid) / step - 1e-9).clip(1).astype(int))[0]
    if not sde.drive.signals and not any(term.depends_on_time for term in sde.noise):
        return grid
    few_probes = probes[:: 1 + len(probes) // _DRIVE_PROBES]
    with np.errstate(all="ignore"):
        grid = _resolving_time(sde, grid, few_probes)
        return _with_small_kicks(sde, grid, few_probes) if limit_kicks else grid

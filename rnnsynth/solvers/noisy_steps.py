"""The grid of steps that all noisy trials share. It is chosen before any trial is run, from typical states, the probes.

1. One longest step holds for the whole run. It is short against the field's fastest rate, and so short that the noise
   moves a state by only a small share of its scale. Such a move is a kick.
2. Steps end at every output time, and at every switch of the drive or of the noise.
3. Where the drive or the noise depends on time, steps are halved until both are almost straight within each.
4. Steps are then cut further wherever a brief burst of noise would kick too far.
"""

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.numerics.blocks import in_blocks
from rnnsynth.solvers.grids import midpoints, strictly_between, subdivided
from rnnsynth.solvers.stochastic import StochasticFlow
from rnnsynth.systems.noise import ITO, noise_switches

_STEP_TIMES_RATE = 0.03  # Heun's error in a variance is then 2e-4
_USUAL_QUANTILE = 0.9  # of the fastest rates at the probes, which the steps resolve
_KICK = 0.05  # of a state's scale, in one step, so that a step does not leap over the field's features
_BURST = 2  # times that kick: what marks a burst which the evenly spaced probes have missed
_FEWEST_STEPS = 500  # of a run, however slow the field and however weak the noise
_MOST_STEPS = 20_000_000  # of a run, whose grid is held whole
_SLACK = 1e-9  # of a step. An interval that only rounding makes longer than some steps does not get one more

# The halving of steps, against what depends on time.
_CURVATURE = 1e-3  # of its range: how far a rate or a noise may be from a straight line within one step
_ROUNDING = 1e-6  # of its size: a further allowance, so that a value which hardly changes is not halved for rounding
_NODES = np.array([0.11, 0.5, 0.83])  # of a step, where the values are taken. They are uneven, so no period can hide
_MOST_HALVINGS = 14  # a jump that no stop marks is then within a step 16,000 times shorter than the others
_TIMED_PROBES = 3  # at most this many probes are tried in every step


def usual_rate(rates: np.ndarray, leak: float = 0.0) -> float:
    """Return the rate that sets the step, given the fastest ones (N,) at typical points.

    The steepest points are seldom visited, and a constant leak does not act on the noise. For those, the steps need
    only stay stable, so a step may be as long as one over the rate.
    """
    for_accuracy = float(np.quantile(rates, _USUAL_QUANTILE))
    for_stability = _STEP_TIMES_RATE * max(rates.max(), leak)
    return max(for_accuracy, for_stability)


def noisy_grid(
    sde: StochasticFlow, probes: np.ndarray, fastest_rate: float, times: np.ndarray, limit_kicks: bool = True
) -> np.ndarray:
    """Return the ends of all steps, among which are the output `times`. `probes` (N, d) are typical values of y.

    Without `limit_kicks` the size of the noise does not shorten the steps, which suits a rough first run.
    """
    step = _longest_step(sde, probes, fastest_rate, times, limit_kicks)
    _require_affordable(np.ptp(times) / step)

    switches = noise_switches(sde.noise, sde.drive, probes[0, : sde.boundaries.size], times[0], times[-1])
    stops = np.concatenate([sde.flow.stops, switches])
    fixed_ends = np.union1d(times, strictly_between(stops, times[0], times[-1]))
    counts = np.ceil(np.diff(fixed_ends) / step - _SLACK).clip(1)
    grid, _ = subdivided(fixed_ends, counts.astype(int))

    depends_on_time = bool(sde.drive.signals) or any(term.depends_on_time for term in sde.noise)
    if not depends_on_time:
        return grid

    few_probes = probes[:: 1 + len(probes) // _TIMED_PROBES]
    with np.errstate(all="ignore"):
        grid = _halved_where_curved(sde, grid, few_probes)
        if limit_kicks:
            grid = _cut_at_bursts(sde, grid, few_probes)
    return grid


def _longest_step(
    sde: StochasticFlow, probes: np.ndarray, fastest_rate: float, times: np.ndarray, limit_kicks: bool
) -> float:
    """Return the longest step h. Noise with a variance v in unit time kicks by √(v h)."""
    variance = 0.0
    if limit_kicks:
        probe_times = np.linspace(times[0], times[-1], len(probes))
        variance = _relative_variances(sde, probes, probe_times).max()

    # The steps in unit time that each demand asks for.
    for_the_field = fastest_rate / _STEP_TIMES_RATE
    for_the_noise = variance / _KICK**2
    for_the_duration = _FEWEST_STEPS / np.ptp(times)
    return 1 / max(for_the_field, for_the_noise, for_the_duration)


def _relative_variances(sde: StochasticFlow, probes: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return max_i Σ_j G_ij² / scale_i² at each probe and its time, as an array (N,).

    That is the largest variance that the noise gives any state in unit time, in units of the state's scale.
    """
    n = sde.boundaries.size
    variances = np.zeros((len(probes), n))
    for term, sizes in zip(sde.noise, sde.sizes(times, probes).T):
        weight = 0.0 if term.source == ITO else 1.0  # Itô's correction is a drift
        variances[:, term.state] += weight * sizes**2
    return (variances / sde.flow.scale[:n] ** 2).max(axis=1)


def _halved_where_curved(sde: StochasticFlow, grid: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """Return the grid with each step halved until the rates and the noise at the probes are almost straight in it."""
    begins = grid[:-1]
    ends = grid[1:]
    values = _values_at_nodes(sde, probes, begins, ends)
    ranges = np.ptp(values, axis=(0, 1))
    sizes = np.abs(values).max(axis=(0, 1))
    allowed = _CURVATURE * ranges + _ROUNDING * sizes

    all_ends = [grid]
    for _ in range(_MOST_HALVINGS):
        is_curved = (_distances_from_chord(values) > allowed).any(axis=1)
        if not is_curved.any():
            break
        middles = (begins + ends)[is_curved] / 2
        all_ends.append(middles)
        _require_affordable(sum(map(len, all_ends)))

        # Only the new halves are looked at again.
        begins = np.append(begins[is_curved], middles)
        ends = np.append(middles, ends[is_curved])
        values = _values_at_nodes(sde, probes, begins, ends)
    return np.unique(np.concatenate(all_ends))


def _values_at_nodes(sde: StochasticFlow, probes: np.ndarray, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the rates and the noise's sizes at the nodes of each step, as an array (nodes, steps, values).

    The values of all probes stand side by side.
    """
    node_times = (begins + np.outer(_NODES, ends - begins)).ravel()
    times = np.repeat(node_times, len(probes))
    states = np.tile(probes, (len(node_times), 1))

    d = states.shape[1]
    blocks = []
    for block_times, block_states in zip(in_blocks(times, d), in_blocks(states, d)):
        rates = sde.flow.rate(block_times, block_states)[:, : sde.boundaries.size]
        blocks.append(np.hstack([rates, sde.sizes(block_times, block_states)]))
    return np.nan_to_num(np.concatenate(blocks)).reshape(len(_NODES), len(begins), -1)


def _distances_from_chord(values: np.ndarray) -> np.ndarray:
    """Return how far each value at the middle node lies from the line through those at the outer two."""
    first, middle, last = values
    share = (_NODES[1] - _NODES[0]) / (_NODES[2] - _NODES[0])
    return np.abs(middle - first - share * (last - first))


def _cut_at_bursts(sde: StochasticFlow, grid: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """Return the grid with shorter steps wherever a brief burst of noise would kick a state too far in one."""
    middles = midpoints(grid)
    variances_by_probe = []
    for state in probes[:, : sde.boundaries.size]:
        at_every_step = np.broadcast_to(state, (len(middles), len(state)))
        variances_by_probe.append(_relative_variances(sde, at_every_step, middles))

    squared_kicks = np.diff(grid) * np.max(variances_by_probe, axis=0)
    counts = np.ceil(squared_kicks / (_BURST * _KICK) ** 2).clip(1)
    _require_affordable(counts.sum())
    if counts.max() > 1:
        grid, _ = subdivided(grid, counts.astype(int))
    return grid


def _require_affordable(steps: float) -> None:
    if steps > _MOST_STEPS:
        raise InputError(f"with noise, this system needs {steps:.2g} steps or more. Shorten the duration.")

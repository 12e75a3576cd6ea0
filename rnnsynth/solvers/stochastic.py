"""Itô equations dy = f dt + G dW, on many trials at once, by Heun's method for f and Euler's for G:

    z = y + f(t, y) h + G(t, y) ΔW
    y <- y + (f(t, y) + f(t + h, z)) h/2 + G(t, y) ΔW

For constant G its weak order is 2 and its strong order 1. Otherwise they are 1 and 1/2 (Kloeden & Platen 1992).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.progress import Progress
from rnnsynth.solvers.flow import DIVERGED, LEFT_THE_FIELD, Flow, Observer, Solution

_STEP_TIMES_RATE = 0.03  # Heun's error in a variance is then 2e-4
_KICK = 0.05  # of a state's scale, in one step, so that a step does not leap over the field's features
_FEWEST_STEPS, _MOST_STEPS = 500, 20_000_000


@dataclass(frozen=True)
class Diffusion:
    kicks: Callable[[float, np.ndarray, np.ndarray], np.ndarray]  # (t, y, ΔW) -> G ΔW, for (N, d) and (N, sources)
    sources: int


def suitable_step(flow: Flow, diffusion: Diffusion, probes: np.ndarray, fastest_rate: float, duration: float) -> float:
    """`probes` are typical states, (N, d)."""
    units = (np.tile(unit, (len(probes), 1)) for unit in np.eye(diffusion.sources))
    spread = np.max(
        np.sum([diffusion.kicks(duration / 2, probes, unit) ** 2 for unit in units], axis=0) / flow.scale**2
    )
    step = min(_STEP_TIMES_RATE / (fastest_rate + 1e-300), _KICK**2 / (spread + 1e-300), duration / _FEWEST_STEPS)
    if duration / step > _MOST_STEPS:
        raise InputError(f"with noise, this stiff system needs {duration / step:.2g} steps. Shorten the duration.")
    return float(step)


def solve(
    flow: Flow,
    diffusion: Diffusion,
    starts: np.ndarray,
    times: np.ndarray,
    step: float,
    rng: np.random.Generator,
    observe: Observer,
) -> Solution:
    """Steps are at most `step` long. They land on the times and on the flow's stops."""
    stops = np.asarray(flow.stops, dtype=float)
    grid = np.union1d(times, stops[(stops > times[0]) & (stops < times[-1])])
    y, ones, progress = starts.astype(float), np.ones(len(starts)), Progress("integrating")
    record, row = np.full((len(y), len(times), observe(y).shape[1]), np.nan), 1
    record[:, 0], limit = observe(y), DIVERGED * (flow.scale + np.abs(y))
    failures: list[str | None] = [None] * len(y)
    with np.errstate(all="ignore"):
        for begin, end in zip(grid, grid[1:]):
            clock = np.linspace(begin, end, max(1, int(np.ceil((end - begin) / step - 1e-9))) + 1)
            for now, then in zip(clock, clock[1:]):
                h, slope = then - now, flow.rate(now * ones, y)
                y += diffusion.kicks(now, y, np.sqrt(h) * rng.standard_normal((len(y), diffusion.sources)))
                y += h / 2 * (slope + flow.rate(np.nextafter(then, now) * ones, y + h * slope))
                progress.update((then - times[0]) / (times[-1] - times[0]))
            if end == times[row]:
                for trial in np.flatnonzero(~(np.abs(y) < limit).all(axis=1)):
                    failures[trial], y[trial] = failures[trial] or f"{LEFT_THE_FIELD} by t = {end:.6g}", np.nan
                record[:, row], row = observe(y), row + 1
    return Solution(record, failures, stiff=False)

"""The likely cause of a run that is off, with what to do about it."""

import numpy as np

from rnnsynth.simulation.checking import restarts
from rnnsynth.simulation.checking.part import OrbitPair
from rnnsynth.simulation.checking.region import fitted_region, where_outside
from rnnsynth.solvers.flow import TOLERANCE

_SENSITIVE = 30  # the growth of a small kick from which an orbit counts as sensitive
_LOOSE = 1e-5  # of the limit: a tolerance of the solver from which its errors can add up to that limit
_BARELY = 0.05  # of the region's half width. So near to it, a fit is still about as good as inside
_MOST_POINTS = 4000  # of the true orbit, that are held against the region


def _outside(pair: OrbitPair, time: float, margin: float) -> str | None:
    """Where the true orbit or an input has left the region by that time, by more than `margin` half widths."""
    network, true = pair.part.run.network, pair.true
    if not network.region:
        return None
    region = fitted_region(network)
    points = true.fitted_points(pair.part.run.translation)
    rows = np.flatnonzero((true.times <= time) & np.isfinite(points).all(axis=1))
    events = np.isin(true.times[rows], true.experiment.event_times)
    rows = rows[events | (np.arange(len(rows)) % (1 + len(rows) // _MOST_POINTS) == 0)]
    rows = rows[~region.contains(points[rows])]
    if not len(rows):
        return None
    excess = (np.abs(points[rows] - region.nearest(points[rows])) / region.half).max(axis=1)
    if excess.max() < margin:
        return None
    return (
        f"at t = {true.times[rows[0]]:.6g}, {where_outside(network, points[rows[0]])} on which the network was "
        "fitted. Synthesize it with a `domain` or a condition that holds this run"
    )


def _is_sensitive(pair: OrbitPair, time: float) -> bool:
    true = pair.true
    end = max(time, true.times[1])
    kicks = (
        restarts.growth(true, true.experiment, begin, end, keep_zeros=False) for begin in (0.0, end / 2, 0.75 * end)
    )
    return any(kick.log_factor > np.log(_SENSITIVE) for kick in kicks)


def _phase_drifts(pair: OrbitPair) -> bool:
    true, part = pair.true, pair.part
    error = restarts.restarted_error(true, part.run, restarts.for_drifting_phase(true), part.times, pair.states)
    return error <= true.yardstick.limit


def likely_cause(pair: OrbitPair, time: float) -> str:
    """For an orbit that is off at that time. The first explanation that fits is taken, from the plainest on."""
    run, yardstick = pair.part.run, pair.true.yardstick
    network = run.network
    if network.is_edited:
        return "the weights have been edited. If that is meant, pass check=False"
    if outside := _outside(pair, time, _BARELY):
        return outside
    if run.tolerance > max(TOLERANCE, _LOOSE * yardstick.limit):
        return f"the solver's tolerance of {run.tolerance:g} is loose. Lower it"
    if network.metrics.get("orbits_followed") is False:
        return "the network does not follow its spec's own orbits either. See the warnings in its metrics"
    if pair.true.experiment.is_smoothed:
        return (
            "the true orbit sticks on a corner of your equations, where the network creeps on, since that corner was "
            "smoothed for the fit. Set a narrower `smoothing`, or synthesize it for as long as this run"
        )
    if _is_sensitive(pair, time):
        return (
            "the true orbit passes near an unstable state, which magnifies even a tiny error. Make this run a "
            "condition of the spec, or fit a state that comes near 0 as a logarithm"
        )
    if not pair.part.noisy and _phase_drifts(pair):
        return (
            "the network keeps to the right cycle, but its phase drifts. Shorten the run, or synthesize it for longer"
        )
    if network.coordinates.latent:
        remedies = ", or ".join(network.coordinates.remedies)
        return f"this run changes too fast for the memory that stands for the delay. It may help to {remedies}"
    if outside := _outside(pair, time, 0.0):
        return outside
    if pair.part.noisy:
        return "the noise has taken this trial where the fit's error tells. Other trials may be right"
    fix = (
        "Use more units" if yardstick.is_rough else "Make this run a condition of the spec, or set a lower `tolerance`"
    )
    return f"the fit's errors add up along this orbit. {fix}"

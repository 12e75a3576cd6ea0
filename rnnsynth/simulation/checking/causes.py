"""The likely cause of a run that is off, with what to do about it."""

import numpy as np

from rnnsynth.simulation.checking import restarts
from rnnsynth.simulation.checking.part import OrbitPair
from rnnsynth.simulation.checking.region import fitted_region, where_outside
from rnnsynth.simulation.checking.sensitivity import kick_growth
from rnnsynth.simulation.checking.true_orbit import TrueOrbit
from rnnsynth.solvers.flow import TOLERANCE

_SENSITIVE_GROWTH = 30  # of a small kick, from which an orbit counts as sensitive
_KICK_SHARES = (0.0, 0.5, 0.75)  # of the time until the run is off: when kicks are tried. An early one may die out
_LOOSE_TOLERANCE = 1e-5  # of the limit: a tolerance of the solver from which its errors can add up to that limit
_BARELY_OUTSIDE = 0.05  # of the region's half width. So near to it, a fit is still about as good as inside
_MOST_POINTS = 4000  # of the true orbit, that are held against the region


def likely_cause(pair: OrbitPair, time: float) -> str:
    """Return why the orbit is off at that time. The first explanation that fits is taken, from the plainest on."""
    run = pair.part.run
    network = run.network
    yardstick = pair.true.yardstick
    if network.is_edited:
        return "the weights have been edited. If that is meant, pass check=False"

    far_outside = _leaving_the_region(pair, time, _BARELY_OUTSIDE)
    if far_outside:
        return far_outside

    if run.tolerance > max(TOLERANCE, _LOOSE_TOLERANCE * yardstick.limit):
        return f"the solver's tolerance of {run.tolerance:g} is loose. Lower it"
    if network.metrics.get("orbits_followed") is False:
        return "the network does not follow its spec's own orbits either. See the warnings in its metrics"
    if pair.true.experiment.is_smoothed:
        return (
            "the true orbit sticks on a corner of your equations, where the network creeps on, since that corner was "
            "smoothed for the fit. Set a narrower `smoothing`, or synthesize it for as long as this run"
        )
    if _is_sensitive(pair.true, time):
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

    barely_outside = _leaving_the_region(pair, time, 0.0)
    if barely_outside:
        return barely_outside

    if pair.part.noisy:
        return "the noise has taken this trial where the fit's error tells. Other trials may be right"
    if yardstick.is_rough:
        remedy = "Use more units"
    else:
        remedy = "Make this run a condition of the spec, or set a lower `tolerance`"
    return f"the fit's errors add up along this orbit. {remedy}"


def _leaving_the_region(pair: OrbitPair, time: float, margin: float) -> str | None:
    """Return where the true orbit or an input first leaves the region, if it is `margin` half widths out by then."""
    network = pair.part.run.network
    if not network.region:
        return None
    region = fitted_region(network)
    true = pair.true
    points = true.fitted_points(pair.part.run.translation)

    # A long orbit is thinned out, but keeps the rows of its events.
    rows = np.flatnonzero((true.times <= time) & np.isfinite(points).all(axis=1))
    is_event = np.isin(true.times[rows], true.experiment.event_times)
    stride = 1 + len(rows) // _MOST_POINTS
    is_sampled = np.arange(len(rows)) % stride == 0
    rows = rows[is_event | is_sampled]

    rows_outside = rows[~region.contains(points[rows])]
    if not len(rows_outside):
        return None
    outside = points[rows_outside]
    excess = np.abs(outside - region.nearest(outside)) / region.half
    if excess.max() < margin:
        return None
    return (
        f"at t = {true.times[rows_outside[0]]:.6g}, {where_outside(network, outside[0])} on which the network was "
        "fitted. Synthesize it with a `domain` or a condition that holds this run"
    )


def _is_sensitive(true: TrueOrbit, time: float) -> bool:
    """Return whether a small kick to the true orbit has grown much by that time."""
    end = max(time, true.times[1])
    for share in _KICK_SHARES:
        growth = kick_growth(true, true.experiment, share * end, end, keep_zeros=False)
        if growth.log_factor > np.log(_SENSITIVE_GROWTH):
            return True
    return False


def _phase_drifts(pair: OrbitPair) -> bool:
    """Return whether the orbit oscillates by itself, and the network follows it in stretches."""
    oscillation = restarts.for_drifting_phase(pair.true)
    error = restarts.restarted_error(pair.true, pair.part.run, oscillation, pair.part.times, pair.states)
    return error <= pair.true.yardstick.limit

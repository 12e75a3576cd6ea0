"""What is wrong with a network from equations, and which change of the spec or the settings may help."""

import numpy as np

from rnnsynth.analysis.attractor import find_attractor
from rnnsynth.analysis.comparison import Comparison
from rnnsynth.analysis.lively import lively_truth
from rnnsynth.analysis.trials import TrialErrors
from rnnsynth.fitted.periodicity import is_periodic
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.network.weights import Weights
from rnnsynth.settings import RECIPES, Settings

_LONG_TAU = 1e4  # durations, above which the paper form's leak is not what loses an orbit
_HURRIED = 0.7  # of the time unit that works, below which a spiking network is told to slow down
_WINDING_RANGE = 6 * np.pi  # three turns, beyond which a periodic state is taken to wind
_PERIODICITY_STRIDE = 10  # rows from one point to the next at which a state is tested for periodicity
_WIDE_SPAN = 1e3  # a state's highest value over its lowest, from which it calls for a logarithm


def why_not_followed(system: FittedSystem, network: Weights, orbits: Comparison, settings: Settings) -> str | None:
    """Return where the orbits are lost and what may help, or None if they are followed and pass the audit."""
    if orbits.following.complaint:
        return f"{orbits.following.complaint}. {_remedy_for_lost_orbits(system, network, settings)}"
    if orbits.audit.complaint:
        return f"against the equations as they are written, {orbits.audit.complaint}. {_remedy_for_the_audit(system)}"
    return None


def _remedy_for_lost_orbits(system: FittedSystem, network: Weights, settings: Settings) -> str:
    recipe = RECIPES[settings.recipe]
    if settings.form == "paper":
        if network.tau < _LONG_TAU * system.duration:
            return "The paper form's leak is not part of E_max: raise tau, or use form exact"
        return "Use more units or passes" if "passes" in recipe.takes else "Use more units"
    if network.neuron:
        return _remedy_for_spikes(system, network, settings)
    if network.is_circuit:
        return "Raise time_limit, give the circuit more synapses or shorter time constants, or train for smaller faults"
    if recipe.orbit_target:
        return "Use more units, or train for smaller faults"
    if settings.max_weight:
        return "Raise max_weight, or allow more units"
    if settings.hidden_units or settings.tolerance or system.parts[0].hidden_units or system.tolerance:
        return "Leave out hidden_units and tolerance, so that the orbits decide both"
    return "Raise time_limit or max_hidden_units, or shorten the duration"


def _remedy_for_spikes(system: FittedSystem, network: Weights, settings: Settings) -> str:
    from rnnsynth.training.spiking.time_unit import working_time_unit

    assert network.region and network.neuron and settings.membrane
    truth = lively_truth(system, network.region)
    attractor = find_attractor(truth)
    if attractor:
        working_unit = working_time_unit(system, truth, attractor, settings.membrane)
        if network.neuron.time_unit < _HURRIED * working_unit:
            return f"The system may be too fast for its neurons: use time_unit {working_unit:g}"
    return "Use more neurons, or a higher rate"


def _remedy_for_the_audit(system: FittedSystem) -> str:
    """Return what may help a network that follows the fitted system, and still fails the audit."""
    remedies = list(system.coordinates.remedies)
    if system.noise:
        remedies.append("give a `domain` that holds the noisy trials")
    remedies.append("set a lower `tolerance`")
    return _it_may_help(remedies)


def trial_warning(system: FittedSystem, network: Weights, trials: TrialErrors, settings: Settings) -> str:
    """Return the complaint of the fresh trials, with what may help if they were run."""
    if trials.error is None:
        return f"there is no `trial_error`: {trials.complaint}"
    if settings.recipe != "precise" or settings.hidden_units or system.parts[0].hidden_units:
        remedies = ["use more units"]
    elif system.latent_blocks:
        remedies = list(network.coordinates.remedies)
    else:
        remedies = ["set a lower `tolerance`"]
    remedies.append("narrow the `domain` and the inputs' ranges to what you will use")
    return f"{trials.complaint}. {_it_may_help(remedies)}"


def _it_may_help(remedies: list[str]) -> str:
    return f"It may help to {', or '.join(remedies)}"


def advice_on_rewrites(system: FittedSystem, orbits: Comparison) -> list[str]:
    """Return warnings on what was smoothed, and on which coordinates would suit the system better."""
    advice = []
    smoothing = system.coordinates.smoothing
    if smoothing:
        advice.append(f"{smoothing.describe()}, and all errors but the audit's are against that system")

    unchanged = {column: name for column, name in enumerate(system.states) if name in system.coordinates.states}
    low = np.nanmin(orbits.true, axis=(0, 1))
    high = np.nanmax(orbits.true, axis=(0, 1))

    points = np.concatenate([orbits.points(path)[::_PERIODICITY_STRIDE] for path in orbits.true])
    points = points[np.isfinite(points).all(axis=1)]
    winding = []
    for column, name in unchanged.items():
        if high[column] - low[column] > _WINDING_RANGE and is_periodic(system, column, points):
            winding.append(name)
    if winding:
        names = ", ".join(winding)
        advice.append(f"{names} can wind for ever. With `angles: [{names}]`, any duration is served")

    if orbits.following.complaint:
        wide = [name for column, name in unchanged.items() if 0 < _WIDE_SPAN * low[column] < high[column]]
        if wide:
            advice.append(f"some states span many decades. Try `logarithms: [{', '.join(wide)}]`")
    return advice

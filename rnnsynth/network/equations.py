"""The equations that a network's origin holds, compiled again. This loads SymPy.

Throughout, `place` names the network in messages.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

from rnnsynth.errors import InputError, Unavailable
from rnnsynth.fitted.joining import joined
from rnnsynth.fitted.rewrites.schedule import Schedule
from rnnsynth.fitted.rewriting import rewritten
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.network.origin import Coupled, FromEquations, FromFunction, FromRecording, Origin
from rnnsynth.network.weights import Weights
from rnnsynth.systems.noise import NoiseTerm
from rnnsynth.systems.signals import Drive, constant
from rnnsynth.truth.build import build_problem
from rnnsynth.truth.joining import joined_problem
from rnnsynth.truth.problem import Problem

# Parsing a spec takes longer than a few hundred trials do, and users simulate one network many times.
_PROBLEMS: WeakKeyDictionary[Weights, Problem] = WeakKeyDictionary()
_NOISE_SOURCES: WeakKeyDictionary[Weights, FittedSystem | tuple[NoiseTerm, ...]] = WeakKeyDictionary()


def _missing_equations(origin: Origin) -> Unavailable | None:
    """Return why the origin holds no equations, or None if it holds them."""
    if isinstance(origin, FromRecording):
        return Unavailable("the network was fitted to a recording, so there is no true field")
    if isinstance(origin, FromFunction):
        return Unavailable("the field is a black box (a Python function), not equations")
    if isinstance(origin, FromEquations):
        return None
    if not isinstance(origin, Coupled) or not origin.members:
        return Unavailable("the file does not hold the system")

    for member in origin.members.values():
        missing = _missing_equations(member)
        if missing:
            return missing
    return None


def _build_problem(origin: Origin, place: str) -> Problem:
    if isinstance(origin, FromEquations):
        return build_problem(origin.spec, place)
    assert isinstance(origin, Coupled)
    members = {label: _build_problem(member, place) for label, member in origin.members.items()}
    return joined_problem(members, origin.links, origin.aliases, place)


def true_problem(network: Weights, place: str) -> Problem | None:
    """Return the user's equations, or None if the network does not know them."""
    if _missing_equations(network.origin):
        return None

    if network not in _PROBLEMS:
        try:
            _PROBLEMS[network] = _build_problem(network.origin, place)
        except InputError:
            if isinstance(network.origin, Coupled):  # as when a link acts on an output that is no state of the user's
                return None
            raise

    problem = _PROBLEMS[network]
    if problem.states != network.states:  # an older coupling leaves some states without a label
        return None
    return problem


def stated_problem(network: Weights, place: str) -> Problem | None:
    """Return all that the network's spec states. The rates of a Python function are not known, and are 0 here."""
    origin = network.origin
    if isinstance(origin, FromFunction):
        zero_rates = dict.fromkeys(network.states, "0")
        return build_problem({**origin.spec, "equations": zero_rates}, place)
    return true_problem(network, place)


def _build_fitted_system(origin: Origin, place: str) -> FittedSystem:
    if isinstance(origin, FromEquations):
        return rewritten(build_problem(origin.spec, place), origin.has_ito_in_drift)
    assert isinstance(origin, Coupled)
    members = {label: _build_fitted_system(member, place) for label, member in origin.members.items()}
    return joined(members, origin.links, place)


def fitted_system(network: Weights, place: str) -> FittedSystem | Unavailable:
    """Return the system as it was fitted, or the reason why there is none."""
    missing = _missing_equations(network.origin)
    if missing:
        return missing

    system = _build_fitted_system(network.origin, place)
    names = network.coordinates.names
    if isinstance(network.origin, Coupled) and system.size == len(names):
        # The network's own names count, and in an older file some of them lack their labels.
        return replace(system, states=names, rewrites=network.origin.rewrites)
    return system


def spec_drive(network: Weights, place: str) -> Drive:
    """Return the spec's signals and events, over its duration. An input of which no signal is known is 0."""
    system = fitted_system(network, place)
    if isinstance(system, FittedSystem):
        return default_drive(system)

    coordinates = network.coordinates
    duration = min((schedule.duration for schedule in coordinates.of_kind(Schedule)), default=1.0)
    signals = {name: constant(0.0) for name in coordinates.supplied if name not in coordinates.varied}
    return coordinates.drive(signals, duration)


def stored_noise(network: Weights, place: str) -> tuple[NoiseTerm, ...]:
    """Return the noise of the network's system, in the network's outputs."""
    source = noise_source(network, place)
    return source.noise if isinstance(source, FittedSystem) else source


def noise_source(network: Weights, place: str) -> FittedSystem | tuple[NoiseTerm, ...]:
    """Return the fitted system, or its noise alone, which is known even where the field is a Python function."""
    if network not in _NOISE_SOURCES:
        _NOISE_SOURCES[network] = _build_noise_source(network, place)
    return _NOISE_SOURCES[network]


def _build_noise_source(network: Weights, place: str) -> FittedSystem | tuple[NoiseTerm, ...]:
    if isinstance(network.origin, FromFunction):
        problem = stated_problem(network, place)
        if problem:
            return problem.ode.noise

    system = fitted_system(network, place)
    if isinstance(system, Unavailable):
        raise InputError(f"{place}: its noise cannot be read, as {system.reason}. Simulate it without noise.")
    return system

"""The equations that a network's origin holds, compiled again. This loads SymPy."""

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


def _why_unknown(origin: Origin) -> str | None:
    """Why the origin holds no equations, if it holds none."""
    match origin:
        case FromRecording():
            return "the network was fitted to a recording, so there is no true field"
        case FromFunction():
            return "the field is a black box (a Python function), not equations"
        case FromEquations():
            return None
        case Coupled() if origin.members:
            return next(filter(None, map(_why_unknown, origin.members.values())), None)
    return "the file does not hold the system"


def _problem(origin: Origin, place: str) -> Problem:
    if isinstance(origin, FromEquations):
        return build_problem(origin.spec, place)
    assert isinstance(origin, Coupled)
    members = {label: _problem(member, place) for label, member in origin.members.items()}
    return joined_problem(members, origin.links, origin.aliases, place)


def true_problem(network: Weights, place: str) -> Problem | None:
    """The user's equations, if the network knows them. `place` names the network in messages."""
    if _why_unknown(network.origin):
        return None
    if network not in _PROBLEMS:
        try:
            _PROBLEMS[network] = _problem(network.origin, place)
        except InputError:
            if isinstance(network.origin, Coupled):  # as when a link acts on an output that is no state of the user's
                return None
            raise
    problem = _PROBLEMS[network]
    return problem if problem.states == network.states else None  # an older coupling leaves some without a label


def stated_problem(network: Weights, place: str) -> Problem | None:
    """All that its spec states. The rates of a Python function are not known, and are 0 here."""
    origin = network.origin
    if not isinstance(origin, FromFunction):
        return true_problem(network, place)
    return build_problem({**origin.spec, "equations": dict.fromkeys(network.states, "0")}, place)


def _fitted_system(origin: Origin, place: str) -> FittedSystem:
    if isinstance(origin, FromEquations):
        return rewritten(build_problem(origin.spec, place), origin.has_ito_in_drift)
    assert isinstance(origin, Coupled)
    return joined({label: _fitted_system(each, place) for label, each in origin.members.items()}, origin.links, place)


def fitted_system(network: Weights, place: str) -> FittedSystem | Unavailable:
    """The system as it was fitted; or the reason why there is none. `place` names the network in messages."""
    if reason := _why_unknown(network.origin):
        return Unavailable(reason)
    system = _fitted_system(network.origin, place)
    names = network.coordinates.names
    if isinstance(network.origin, Coupled) and system.size == len(names):
        return replace(system, states=names, rewrites=network.origin.rewrites)  # which may lack labels
    return system


def spec_drive(network: Weights, place: str) -> Drive:
    """The spec's signals and events, over its duration. An input of which no signal is known is 0."""
    if isinstance(system := fitted_system(network, place), FittedSystem):
        return default_drive(system)
    coordinates = network.coordinates
    duration = min((schedule.duration for schedule in coordinates.of_kind(Schedule)), default=1.0)
    return coordinates.drive(
        {name: constant(0.0) for name in coordinates.supplied if name not in coordinates.varied}, duration
    )


def stored_noise(network: Weights, place: str) -> tuple[NoiseTerm, ...]:
    source = noise_source(network, place)
    return source.noise if isinstance(source, FittedSystem) else source


def noise_source(network: Weights, place: str) -> FittedSystem | tuple[NoiseTerm, ...]:
    """The fitted system; or its noise alone, which is known even where the field is a Python function."""
    if network not in _NOISE_SOURCES:
        _NOISE_SOURCES[network] = _noise_source(network, place)
    return _NOISE_SOURCES[network]


def _noise_source(network: Weights, place: str) -> FittedSystem | tuple[NoiseTerm, ...]:
    if isinstance(network.origin, FromFunction) and (stated := stated_problem(network, place)):
        return stated.ode.noise
    if isinstance(system := fitted_system(network, place), Unavailable):
        raise InputError(f"{place}: its noise cannot be read, as {system.reason}. Simulate it without noise.")
    return system

"""The equations that a network's origin holds, compiled again. This loads SymPy."""

from dataclasses import replace
from weakref import WeakKeyDictionary

from rnnsynth.errors import InputError
from rnnsynth.network.origin import Coupled, FromEquations, FromFunction, FromRecording, Origin
from rnnsynth.network.weights import Weights
from rnnsynth.systems.build import build_system
from rnnsynth.systems.joining import joined
from rnnsynth.systems.noise import NoiseTerm
from rnnsynth.systems.rewrites.schedule import Schedule
from rnnsynth.systems.rewriting import rewritten
from rnnsynth.systems.signals import Drive, constant
from rnnsynth.systems.system import System, default_drive

# Parsing a spec takes longer than a few hundred trials do, and users simulate one network many times.
_NOISE_SOURCES: WeakKeyDictionary[Weights, System | tuple[NoiseTerm, ...]] = WeakKeyDictionary()


def _fitted_system(origin: Origin, place: str) -> System | str:
    match origin:
        case FromRecording():
            return "the network was fitted to a recording, so there is no true field"
        case FromFunction():
            return "the field is a black box (a Python function), not equations"
        case FromEquations():
            return rewritten(build_system(origin.spec, place), origin.has_ito_in_drift)
        case Coupled() if origin.members:
            members = {}
            for label, member in origin.members.items():
                if isinstance(system := _fitted_system(member, place), str):
                    return system
                members[label] = system
            return joined(members, origin.links, place)
    return "the file does not hold the system"


def fitted_system(network: Weights, place: str) -> System | str:
    """The system as it was fitted; or the reason why there is none. `place` names the network in messages."""
    system = _fitted_system(network.origin, place)
    if isinstance(network.origin, Coupled) and isinstance(system, System) and system.size == len(network.outputs):
        return replace(system, states=network.outputs, rewrites=network.origin.rewrites)  # which may lack labels
    return system


def spec_drive(network: Weights, place: str) -> Drive:
    """The spec's signals and events, over its duration. An input of which no signal is known is 0."""
    if isinstance(system := fitted_system(network, place), System):
        return default_drive(system)
    coordinates = network.coordinates
    duration = min((each.duration for each in coordinates.rewrites if isinstance(each, Schedule)), default=1.0)
    return coordinates.drive(
        {name: constant(0.0) for name in coordinates.supplied if name not in coordinates.varied}, duration
    )


def stored_noise(network: Weights, place: str) -> tuple[NoiseTerm, ...]:
    source = noise_source(network, place)
    return source.noise if isinstance(source, System) else source


def noise_source(network: Weights, place: str) -> System | tuple[NoiseTerm, ...]:
    """The fitted system; or its noise alone, which is known even where the field is a Python function."""
    if network not in _NOISE_SOURCES:
        _NOISE_SOURCES[network] = _noise_source(network, place)
    return _NOISE_SOURCES[network]


def _noise_source(network: Weights, place: str) -> System | tuple[NoiseTerm, ...]:
    if isinstance(network.origin, FromFunction):
        return build_system({**network.origin.spec, "equations": dict.fromkeys(network.states, "0")}, place).noise
    if isinstance(system := fitted_system(network, place), str):
        raise InputError(f"{place}: its noise cannot be read, as {system}. Simulate it without noise.")
    return system

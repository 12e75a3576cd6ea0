"""Where a network came from: the user's system, whole, with the rewrites that were made on the way.

Each kind is stored under the key `system` of the network file, as docs/reference/files.md describes.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.files import plain
from rnnsynth.systems.events import Event
from rnnsynth.systems.rewrites.base import Coordinate, Rewrite
from rnnsynth.systems.rewrites.coordinates import requested_rewrites
from rnnsynth.systems.rewrites.memory import Memory
from rnnsynth.systems.rewrites.schedule import Schedule, SetParameter
from rnnsynth.systems.rewrites.time_term import TimeTerm
from rnnsynth.systems.rewrites.varied import varied_parameters
from rnnsynth.systems.signals import TIME

# The rewrites that only a parser could tell from the spec, by their keys beside it in the file.
_RECORDED: dict[str, type[Rewrite]] = {"schedules": Schedule, "set_parameters": SetParameter, "memories": Memory}


@dataclass(frozen=True, kw_only=True)
class Origin:
    """This class itself stands for an origin that is not known, as of weights that were typed in."""

    name: str = "network"
    rewrites: tuple[Rewrite, ...] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)  # other names by which users may call some states

    @property
    def noisy(self) -> bool:
        return False

    @property
    def has_ito_in_drift(self) -> bool:
        """Whether it has a noisy angle or logarithm of format 2, which was fitted with Itô's term in the field."""
        return False

    @property
    def needs_format_3(self) -> bool:
        """Whether a reader of format 2 would get it wrong."""
        return False

    def to_record(self) -> dict[str, Any]:
        return {}


@dataclass(frozen=True, kw_only=True)
class FromEquations(Origin):
    spec: Mapping[str, Any]  # as it was checked, with its starts as numbers
    ito_in_noise: bool = True  # the file says so only where it matters, and a file without the key means false

    @property
    def noisy(self) -> bool:
        return bool(self.spec.get("noise") or self.spec.get("wiener"))

    @property
    def _has_ito_term(self) -> bool:
        return self.noisy and any(isinstance(each, Coordinate) for each in self.rewrites)

    @property
    def has_ito_in_drift(self) -> bool:
        return self._has_ito_term and not self.ito_in_noise

    @property
    def needs_format_3(self) -> bool:
        new_keys = self.spec.keys() & {"smoothing_of", "vary", "events", "history", "memory", "memory_tolerance"}
        return (self._has_ito_term and self.ito_in_noise) or bool(new_keys or self._recorded)

    @property
    def _recorded(self) -> dict[str, Any]:
        found = {
            key: [plain(each) for each in self.rewrites if isinstance(each, kind)] for key, kind in _RECORDED.items()
        }
        return {key: records for key, records in found.items() if records}

    @property
    def initial_states(self) -> np.ndarray:
        """(orbits, states), without the `further_starts`."""
        return np.array(self.spec["initial_states"], dtype=float)

    @property
    def further_starts(self) -> np.ndarray:
        """Of the states beyond those of `equations`: any parameters that events set from states, and the forcing's."""
        parameters = [each.start for each in self.rewrites if isinstance(each, SetParameter) and each.is_state]
        return np.append(parameters, np.array(self.spec.get("forcing", {}).get("initial_state", []), dtype=float))

    def to_record(self) -> dict[str, Any]:
        return (
            dict(self.spec)
            | self._recorded
            | ({"ito_in_noise": True} if self._has_ito_term and self.ito_in_noise else {})
        )


@dataclass(frozen=True, kw_only=True)
class FromFunction(FromEquations):
    """A Python function cannot be stored, so the spec has everything but the equations."""

    def to_record(self) -> dict[str, Any]:
        return {**self.spec, **self._recorded, "black_box": True}


@dataclass(frozen=True)
class LinearModel:
    """ω' = F ω + D u + c, the best linear model of a recording. `hold` and `window` are as for the network."""

    F: np.ndarray
    D: np.ndarray
    c: np.ndarray
    hold: bool
    window: float


@dataclass(frozen=True, kw_only=True)
class FromRecording(Origin):
    """How to find the network's state from recorded rows. The defaults stand for files that lack the later keys."""

    states: tuple[str, ...]  # the measured ones, which come first
    dimension: int = 1  # of the delay embedding
    delay: float | None = None
    hold: bool = False  # whether an input keeps its value until the next row
    window: float = 0.0  # the time before the end of a warm-up over which the state is fitted
    typical: list[list[float]] = field(default_factory=list)  # latent states that occur, from which that fit may start
    reading: Mapping[str, Any] = field(default_factory=dict)  # the options with which its files were read
    linear: LinearModel | None = None

    def to_record(self) -> dict[str, Any]:
        own = {key: value for key, value in vars(self).items() if key not in vars(Origin())}
        return {"name": self.name, "recording": plain(own)}


@dataclass(frozen=True, kw_only=True)
class Coupled(Origin):
    members: Mapping[str, Origin]  # by their labels
    links: Mapping[str, str]
    held: tuple[str, ...] = ()  # the inputs whose samples are kept until the next

    @property
    def noisy(self) -> bool:
        return any(member.noisy for member in self.members.values())

    @property
    def has_ito_in_drift(self) -> bool:
        return any(member.has_ito_in_drift for member in self.members.values())

    @property
    def needs_format_3(self) -> bool:
        return bool(self.held) or any(member.needs_format_3 for member in self.members.values())

    def to_record(self) -> dict[str, Any]:
        members = {label: member.to_record() for label, member in self.members.items()}
        optional = {"aliases": self.aliases, "held": self.held}
        return {"coupled": members, "links": dict(self.links)} | {
            key: value for key, value in optional.items() if value
        }


def _recording(name: str, record: Mapping[str, Any]) -> FromRecording:
    origin = FromRecording(name=name, **record)
    if linear := record.get("linear"):
        F, D, c = (np.array(linear[key], dtype=float) for key in "FDc")
        origin = replace(origin, linear=LinearModel(F, D, c, linear["hold"], linear["window"]))
    return replace(origin, states=tuple(origin.states), reading=dict(origin.reading))


def _coupled(record: Mapping[str, Any]) -> Coupled:
    """Its rewrites are the members', with their labels. Older files name the outputs without those."""
    listed = record["coupled"].values() if isinstance(record["coupled"], Mapping) else [None]
    if not all(isinstance(part, Mapping) for part in (*listed, record.get("links"))):
        raise InputError("its list of coupled systems is damaged. Couple the networks again.")
    members = {label: _origin(member) for label, member in record["coupled"].items()}
    rewrites = [own.labelled(label) for label, member in members.items() for own in member.rewrites]
    rewrites += [own for member in members.values() for own in member.rewrites if isinstance(own, Coordinate)]
    aliases = dict(record.get("aliases", {}))
    return Coupled(
        rewrites=tuple(dict.fromkeys(rewrites)),
        aliases=aliases,
        members=members,
        links=record["links"],
        held=tuple(record.get("held", ())),
    )


def _event(record: Mapping[str, Any]) -> Event:
    lists: dict[str, Any] = {key: tuple(map(str, record[key])) for key in ("targets", "values", "variables")}
    return Event(**{**record, **lists, "at": tuple(map(float, record["at"]))})


def _recorded_rewrites(record: Mapping[str, Any]) -> Iterator[Rewrite]:
    for each in record.get("memories", ()):
        yield Memory(str(each["variable"]), float(each["lag"]), each["history"], int(each["order"]))
    for each in record.get("schedules", ()):
        yield Schedule(tuple(map(_event, each["events"])), float(each["duration"]))
    for each in record.get("set_parameters", ()):
        yield SetParameter(str(each["name"]), float(each["start"]), bool(each["is_state"]))


def _origin(record: Mapping[str, Any]) -> Origin:
    if not record:
        return Origin()
    if "coupled" in record:
        return _coupled(record)
    name = str(record.get("name", Origin.name))
    if "recording" in record:
        return _recording(name, record["recording"])
    spec = {key: value for key, value in record.items() if key not in ("black_box", "ito_in_noise", *_RECORDED)}
    kind = FromFunction if record.get("black_box") else FromEquations
    rewrites = (*requested_rewrites(spec), *varied_parameters(spec), *_recorded_rewrites(record))
    return kind(name=name, rewrites=rewrites, spec=spec, ito_in_noise=bool(record.get("ito_in_noise")))


def read_origin(record: Mapping[str, Any], outputs: Sequence[str], inputs: Sequence[str]) -> Origin:
    """From `system`, `states` and `inputs` of a network file. The file marks a term in t by brackets."""
    origin = _origin(record)
    if isinstance(origin, FromRecording):
        return origin
    made = [each for each in origin.rewrites if not isinstance(each, Coordinate) or each.outputs[0] in outputs]
    terms = [TimeTerm(name) for name in inputs if name == TIME or name.startswith("(")]
    return replace(origin, rewrites=(*made, *terms))

"""Where a network came from: the user's system, whole, with the rewrites that were made on the way.

Each kind is stored under the key `system` of the network file, as docs/reference/files.md describes. A "record" is the
plain mapping that the file holds.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.files import plain
from rnnsynth.fitted.rewrites.base import Coordinate, Rewrite
from rnnsynth.fitted.rewrites.coordinates import requested_rewrites
from rnnsynth.fitted.rewrites.memory import Memory
from rnnsynth.fitted.rewrites.schedule import Schedule, SetParameter
from rnnsynth.fitted.rewrites.time_term import TimeTerm
from rnnsynth.fitted.rewrites.varied import varied_parameters
from rnnsynth.systems.signals import TIME

# The rewrites that only a parser could tell from the spec, by their keys beside it in the file.
_STORED_REWRITES: dict[str, type[Memory] | type[Schedule] | type[SetParameter]] = {
    "memories": Memory,
    "schedules": Schedule,
    "set_parameters": SetParameter,
}
_KEYS_BESIDE_THE_SPEC = ("black_box", "ito_in_noise", *_STORED_REWRITES)

# The keys of a spec that a reader of an earlier format would get wrong, with the format that each needs.
_FORMAT_OF_KEY = {
    "smoothing_of": 3,
    "vary": 3,
    "events": 3,
    "history": 3,
    "memory": 3,
    "memory_tolerance": 3,
    "conditions": 4,
    "memory_piece": 4,
    "max_memory": 4,
}


@dataclass(frozen=True, kw_only=True)
class Origin:
    """The base of all origins. It stands itself for one that is not known, as of weights that were typed in."""

    name: str = "network"
    rewrites: tuple[Rewrite, ...] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)  # other names by which users may call some states

    @property
    def noisy(self) -> bool:
        return False

    @property
    def has_equations(self) -> bool:
        return False

    @property
    def has_ito_in_drift(self) -> bool:
        """Whether it has a noisy angle or logarithm of format 2, which was fitted with Itô's term in the field."""
        return False

    @property
    def least_format(self) -> int:
        """The lowest format whose readers get this origin right. It is 1 for 2 as well: `storage.py` tells those."""
        return 1

    @property
    def further_starts(self) -> np.ndarray:
        """The initial values of the last states, which a user's start may leave out."""
        return np.empty(0)

    def to_record(self) -> dict[str, Any]:
        return {}


@dataclass(frozen=True, kw_only=True)
class FromEquations(Origin):
    """The origin of a network that was fitted to the equations of a spec."""

    spec: Mapping[str, Any]  # as it was checked, with its starts as numbers
    ito_in_noise: bool = True  # the file says so only where it matters, and a file without the key means false

    @property
    def noisy(self) -> bool:
        return bool(self.spec.get("noise") or self.spec.get("wiener"))

    @property
    def has_equations(self) -> bool:
        return True

    @property
    def _has_ito_term(self) -> bool:
        """Whether a noisy system has changed coordinates, to whose rates Itô's lemma adds a term."""
        return self.noisy and any(isinstance(rewrite, Coordinate) for rewrite in self.rewrites)

    @property
    def _has_ito_term_in_noise(self) -> bool:
        return self._has_ito_term and self.ito_in_noise

    @property
    def has_ito_in_drift(self) -> bool:
        return self._has_ito_term and not self.ito_in_noise

    @property
    def least_format(self) -> int:
        formats = [_FORMAT_OF_KEY.get(key, 1) for key in self.spec]
        if self._rewrite_records() or self._has_ito_term_in_noise:
            formats.append(3)
        return max(formats, default=1)

    @property
    def initial_states(self) -> np.ndarray:
        """The spec's starts (orbits, states), without the `further_starts`."""
        return np.array(self.spec["initial_states"], dtype=float)

    @property
    def further_starts(self) -> np.ndarray:
        """The initial values of any parameters that events set from states, and then of the forcing's states."""
        of_parameters = [start for rewrite in self.rewrites for start in rewrite.added_starts]
        of_forcing = self.spec.get("forcing", {}).get("initial_state", [])
        return np.append(of_parameters, np.array(of_forcing, dtype=float))

    def to_record(self) -> dict[str, Any]:
        record = {**self.spec, **self._rewrite_records()}
        if self._has_ito_term_in_noise:
            record["ito_in_noise"] = True
        return record

    def _rewrite_records(self) -> dict[str, Any]:
        """Return the records of the rewrites that are stored beside the spec, by their keys in the file."""
        by_key = {}
        for key, kind in _STORED_REWRITES.items():
            records = [plain(rewrite.to_record()) for rewrite in self.rewrites if isinstance(rewrite, kind)]
            if records:
                by_key[key] = records
        return by_key


@dataclass(frozen=True, kw_only=True)
class FromFunction(FromEquations):
    """A Python function cannot be stored, so the spec has everything but the equations."""

    @property
    def has_equations(self) -> bool:
        return False

    def to_record(self) -> dict[str, Any]:
        return {**self.spec, **self._rewrite_records(), "black_box": True}


@dataclass(frozen=True)
class Observer:
    """What a linear model from least squares knows of the plant's disturbances, for the Kalman filter of its state."""

    step: float  # between the rows that it was fitted to
    scale: np.ndarray  # (p,): the unit of each measured state in `gain` and `noise`
    gain: np.ndarray  # (n, p): by this, a row's innovation moves the state at the next row
    noise: np.ndarray  # (p,): the variance of each innovation
    dead_time: int  # the longest, in rows
    horizon: int | None  # for an unstable plant, the rows over which an error grows about sevenfold

    @staticmethod
    def from_record(record: dict[str, Any]) -> "Observer":
        arrays: dict[str, Any] = {key: np.array(record[key], dtype=float) for key in ("scale", "gain", "noise")}
        return Observer(**(record | arrays))

    def rows_within(self, time: float) -> int:
        """Return the number of steps in that time, which is at least 1."""
        return max(round(time / self.step), 1)


@dataclass(frozen=True)
class LinearModel:
    """The best linear model of a recording, ω' = F ω + D u + c. `hold` and `window` are as in `FromRecording`."""

    F: np.ndarray
    D: np.ndarray
    c: np.ndarray
    hold: bool
    window: float
    observer: Observer | None = None
    is_network: bool = False  # whether the network is this very model, with the same states

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> "LinearModel":
        F = np.array(record["F"], dtype=float)
        D = np.array(record["D"], dtype=float)
        c = np.array(record["c"], dtype=float)
        observer = Observer.from_record(record["observer"]) if record.get("observer") else None
        return LinearModel(
            F=F,
            D=D,
            c=c,
            hold=record["hold"],
            window=record["window"],
            observer=observer,
            is_network=record.get("is_network", False),
        )

    def to_record(self) -> dict[str, Any]:
        """Return the record without the keys that say nothing, so that an older file is saved again as it was."""
        record = {"F": self.F, "D": self.D, "c": self.c, "hold": self.hold, "window": self.window}
        if self.observer:
            record["observer"] = self.observer
        if self.is_network:
            record["is_network"] = True
        return record


@dataclass(frozen=True, kw_only=True)
class FromRecording(Origin):
    """How to find the network's state from recorded rows. The defaults stand for files that lack the later keys."""

    states: tuple[str, ...]  # the measured ones, which come first
    dimension: int = 1  # of the delay embedding
    delay: float | None = None  # between the copies of that embedding
    hold: bool = False  # whether an input keeps its value until the next row
    window: float = 0.0  # the time before the end of a warm-up over which the state is fitted
    typical: list[list[float]] = field(default_factory=list)  # latent states that occur, from which that fit may start
    reading: Mapping[str, Any] = field(default_factory=dict)  # the options with which its files were read
    linear: LinearModel | None = None

    @property
    def observer(self) -> Observer | None:
        """The network's own observer, which it has if it is the linear model from least squares."""
        if self.linear and self.linear.is_network:
            return self.linear.observer
        return None

    def to_record(self) -> dict[str, Any]:
        inherited = vars(Origin())
        details = {key: value for key, value in vars(self).items() if key not in inherited}
        if self.linear:
            details["linear"] = self.linear.to_record()
        return {"name": self.name, "recording": plain(details)}


@dataclass(frozen=True, kw_only=True)
class Coupled(Origin):
    """The origin of a network that `couple` has made of others."""

    members: Mapping[str, Origin]  # by their labels
    links: Mapping[str, str]
    held: tuple[str, ...] = ()  # the inputs whose samples are kept until the next

    @property
    def noisy(self) -> bool:
        return any(member.noisy for member in self.members.values())

    @property
    def has_equations(self) -> bool:
        return bool(self.members) and all(member.has_equations for member in self.members.values())

    @property
    def has_ito_in_drift(self) -> bool:
        return any(member.has_ito_in_drift for member in self.members.values())

    @property
    def least_format(self) -> int:
        formats = [member.least_format for member in self.members.values()]
        if self.held:
            formats.append(3)
        return max(formats, default=1)

    def to_record(self) -> dict[str, Any]:
        members = {label: member.to_record() for label, member in self.members.items()}
        record: dict[str, Any] = {"coupled": members, "links": dict(self.links)}
        if self.aliases:
            record["aliases"] = self.aliases
        if self.held:
            record["held"] = self.held
        return record


def read_origin(record: Mapping[str, Any], outputs: Sequence[str], inputs: Sequence[str]) -> Origin:
    """Return the origin that `system`, `states` and `inputs` of a network file describe."""
    origin = _read_record(record)
    if isinstance(origin, FromRecording):
        return origin

    # A change of coordinates counts only if the network has the outputs that it makes.
    rewrites = []
    for rewrite in origin.rewrites:
        if not isinstance(rewrite, Coordinate) or rewrite.outputs[0] in outputs:
            rewrites.append(rewrite)

    # The file marks a term in t by brackets around the input's name.
    time_terms = [TimeTerm(name) for name in inputs if name == TIME or name.startswith("(")]
    return replace(origin, rewrites=(*rewrites, *time_terms))


def _read_record(record: Mapping[str, Any]) -> Origin:
    if not record:
        return Origin()
    if "coupled" in record:
        return _read_coupled(record)
    name = str(record.get("name", Origin.name))
    if "recording" in record:
        return _read_recording(name, record["recording"])
    return _read_equations(name, record)


def _read_equations(name: str, record: Mapping[str, Any]) -> FromEquations:
    spec = {key: value for key, value in record.items() if key not in _KEYS_BESIDE_THE_SPEC}
    stored_rewrites: list[Rewrite] = []
    for key, kind in _STORED_REWRITES.items():
        stored_rewrites += [kind.from_record(entry) for entry in record.get(key, ())]
    rewrites = (*requested_rewrites(spec), *varied_parameters(spec), *stored_rewrites)

    origin_class = FromFunction if record.get("black_box") else FromEquations
    return origin_class(name=name, rewrites=rewrites, spec=spec, ito_in_noise=bool(record.get("ito_in_noise")))


def _read_recording(name: str, record: Mapping[str, Any]) -> FromRecording:
    origin = FromRecording(name=name, **record)
    if record.get("linear"):
        origin = replace(origin, linear=LinearModel.from_record(record["linear"]))
    return replace(origin, states=tuple(origin.states), reading=dict(origin.reading))


def _read_coupled(record: Mapping[str, Any]) -> Coupled:
    member_records = record["coupled"]
    is_intact = (
        isinstance(member_records, Mapping)
        and all(isinstance(member, Mapping) for member in member_records.values())
        and isinstance(record.get("links"), Mapping)
    )
    if not is_intact:
        raise InputError("its list of coupled systems is damaged. Couple the networks again.")
    members = {label: _read_record(member) for label, member in member_records.items()}

    # The whole's rewrites are the members', with their labels. Older files name changed coordinates without a label, so
    # both forms are listed, and `read_origin` keeps the one that the network has.
    rewrites = []
    for label, member in members.items():
        rewrites += [rewrite.labelled(label) for rewrite in member.rewrites]
    for member in members.values():
        rewrites += [rewrite for rewrite in member.rewrites if isinstance(rewrite, Coordinate)]

    return Coupled(
        aliases=dict(record.get("aliases", {})),
        rewrites=tuple(dict.fromkeys(rewrites)),
        members=members,
        links=record["links"],
        held=tuple(record.get("held", ())),
    )

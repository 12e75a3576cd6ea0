"""Where a network came from: the user's system, whole, with the rewrites that were made on the way.

Each kind is stored under the key `system` of the network file, as docs/reference/files.md describes.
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
_RECORDED: dict[str, type[Memory] | type[Schedule] | type[SetParameter]] = {
    "memories": Memory,
    "schedules": Schedule,
    "set_parameters": SetParameter,
}
# The keys of a spec that a reader of an earlier format would get wrong, by the format that they need.
_FORMAT_OF_KEY = dict.fromkeys(("smoothing_of", "vary", "events", "history", "memory", "memory_tolerance"), 3)
_FORMAT_OF_KEY |= dict.fromkeys(("conditions", "memory_piece", "max_memory"), 4)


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
    def has_equations(self) -> bool:
        return False

    @property
    def has_ito_in_drift(self) -> bool:
        """Whether it has a noisy angle or logarithm of format 2, which was fitted with Itô's term in the field."""
        return False

    @property
    def least_format(self) -> int:
        """From 3 on, the lowest format whose readers get it right. `storage.py` tells the first two apart."""
        return 1

    @property
    def further_starts(self) -> np.ndarray:
        """Of the last states, which a start may leave out."""
        return np.empty(0)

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
    def has_equations(self) -> bool:
        return True

    @property
    def _has_ito_term(self) -> bool:
        return self.noisy and any(isinstance(each, Coordinate) for each in self.rewrites)

    @property
    def has_ito_in_drift(self) -> bool:
        return self._has_ito_term and not self.ito_in_noise

    @property
    def least_format(self) -> int:
        has_new_records = self._recorded or (self._has_ito_term and self.ito_in_noise)
        return max([3 if has_new_records else 1, *(_FORMAT_OF_KEY.get(key, 1) for key in self.spec)])

    @property
    def _recorded(self) -> dict[str, Any]:
        recorded = {}
        for key, kind in _RECORDED.items():
            if records := [plain(each.to_record()) for each in self.rewrites if isinstance(each, kind)]:
                recorded[key] = records
        return recorded

    @property
    def initial_states(self) -> np.ndarray:
        """(orbits, states), without the `further_starts`."""
        return np.array(self.spec["initial_states"], dtype=float)

    @property
    def further_starts(self) -> np.ndarray:
        """Of the states beyond those of `equations`: any parameters that events set from states, and the forcing's."""
        parameters = [start for rewrite in self.rewrites for start in rewrite.added_starts]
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

    @property
    def has_equations(self) -> bool:
        return False

    def to_record(self) -> dict[str, Any]:
        return {**self.spec, **self._recorded, "black_box": True}


@dataclass(frozen=True)
class Observer:
    """What a linear model from least squares knows of the plant's disturbances, for the Kalman filter of its state."""

    step: float  # between the rows that it was fitted to
    scale: np.ndarray  # (p,): the unit of each measured state in the next two
    gain: np.ndarray  # (n, p): by this, a row's innovation moves the state at the next row
    noise: np.ndarray  # (p,): the variance of each innovation
    dead_time: int  # the longest, in rows
    horizon: int | None  # for an unstable plant, the rows over which an error grows about sevenfold

    def rows_within(self, time: float) -> int:
        return max(round(time / self.step), 1)


@dataclass(frozen=True)
class LinearModel:
    """ω' = F ω + D u + c, the best linear model of a recording. `hold` and `window` are as for the network."""

    F: np.ndarray
    D: np.ndarray
    c: np.ndarray
    hold: bool
    window: float
    observer: Observer | None = None
    is_network: bool = False  # whether the network is this very model, with the same states

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> "LinearModel":
        F, D, c = (np.array(record[key], dtype=float) for key in "FDc")
        observer = None
        if record.get("observer"):
            arrays = {key: np.array(record["observer"][key], dtype=float) for key in ("scale", "gain", "noise")}
            observer = Observer(**record["observer"] | arrays)
        return LinearModel(F, D, c, record["hold"], record["window"], observer, record.get("is_network", False))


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

    @property
    def observer(self) -> Observer | None:
        """The network's own, which it has if it is the linear model from least squares."""
        return self.linear.observer if self.linear and self.linear.is_network else None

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
    def has_equations(self) -> bool:
        return bool(self.members) and all(member.has_equations for member in self.members.values())

    @property
    def has_ito_in_drift(self) -> bool:
        return any(member.has_ito_in_drift for member in self.members.values())

    @property
    def least_format(self) -> int:
        return max([3 if self.held else 1, *(member.least_format for member in self.members.values())])

    def to_record(self) -> dict[str, Any]:
        members = {label: member.to_record() for label, member in self.members.items()}
        optional = {"aliases": self.aliases, "held": self.held}
        return {"coupled": members, "links": dict(self.links)} | {
            key: value for key, value in optional.items() if value
        }


def _recording(name: str, record: Mapping[str, Any]) -> FromRecording:
    origin = FromRecording(name=name, **record)
    if record.get("linear"):
        origin = replace(origin, linear=LinearModel.from_record(record["linear"]))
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
    recorded = [rewrite.from_record(each) for key, rewrite in _RECORDED.items() for each in record.get(key, ())]
    rewrites = (*requested_rewrites(spec), *varied_parameters(spec), *recorded)
    return kind(name=name, rewrites=rewrites, spec=spec, ito_in_noise=bool(record.get("ito_in_noise")))


def read_origin(record: Mapping[str, Any], outputs: Sequence[str], inputs: Sequence[str]) -> Origin:
    """From `system`, `states` and `inputs` of a network file. The file marks a term in t by brackets."""
    origin = _origin(record)
    if isinstance(origin, FromRecording):
        return origin
    made = [each for each in origin.rewrites if not isinstance(each, Coordinate) or each.outputs[0] in outputs]
    terms = [TimeTerm(name) for name in inputs if name == TIME or name.startswith("(")]
    return replace(origin, rewrites=(*made, *terms))

"""The setting `circuit`: a user's populations and their wiring. docs/guides/circuits.md says what each key means.

A checked circuit is kept as one text, like every other setting, so that it can name a run and travel to a cluster. Its
first line is a short label. The rest is JSON, with any mask packed into it.
"""

import base64
import json
import os
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from rnnsynth.errors import InputError, at_place, quote, suggestion
from rnnsynth.files import digest
from rnnsynth.limits import MAX_CIRCUIT_UNITS
from rnnsynth.validation import Positive, Share, StrictKeys, Width, validated
from rnnsynth.yaml_text import read_yaml

_ARROW = "->"
_SIGNS = {"excitatory": 1.0, "inhibitory": -1.0, None: 0.0}
_MASK_SUFFIXES = (".npy", ".csv")


class _PopulationKeys(StrictKeys):
    units: Width
    sign: Literal["excitatory", "inhibitory"] | None = None
    tau: Positive | None = None
    inputs: bool | None = None
    readout: bool | None = None


class _CircuitKeys(StrictKeys):
    populations: Annotated[dict[str, _PopulationKeys], Field(min_length=1)]
    density: Any = None
    mask: Any = None


class _Density(StrictKeys):
    density: Share


class _Densities(StrictKeys):
    density: dict[str, Share]


@dataclass(frozen=True)
class Population:
    name: str
    units: int
    sign: float  # 1 if it only excites, -1 if it only inhibits, and 0 if it may do both
    tau: float | None
    takes_inputs: bool
    is_read: bool


@dataclass(frozen=True)
class Wiring:
    """A checked circuit of m units, which are numbered through its populations."""

    populations: tuple[Population, ...]
    densities: np.ndarray  # (receiving population, sending population)
    mask: np.ndarray | None  # (m, m), in place of the densities

    @staticmethod
    def from_text(text: str) -> "Wiring":
        record = json.loads(text.partition("\n")[2])
        populations = tuple(Population(**entry) for entry in record["populations"])
        mask = None
        if record["mask"]:
            m = sum(population.units for population in populations)
            bits = np.frombuffer(zlib.decompress(base64.b64decode(record["mask"])), np.uint8)
            mask = np.unpackbits(bits, count=m * m).reshape(m, m).astype(bool)
        return Wiring(populations, np.array(record["densities"]), mask)

    def to_text(self, name: str) -> str:
        packed = None
        if self.mask is not None:
            packed = base64.b64encode(zlib.compress(np.packbits(self.mask).tobytes())).decode()
        populations = [vars(population) for population in self.populations]
        record = json.dumps({"populations": populations, "densities": self.densities.tolist(), "mask": packed})
        return f"{name}-{digest(record)[:4]}\n{record}"

    @property
    def unit_count(self) -> int:
        return sum(population.units for population in self.populations)

    def for_each_unit(self, values: list[Any]) -> np.ndarray:
        """Return an array (m,) from a value for each population."""
        return np.repeat(values, [population.units for population in self.populations])

    @property
    def signs(self) -> np.ndarray:
        return self.for_each_unit([population.sign for population in self.populations])

    @property
    def takes_inputs(self) -> np.ndarray:
        return self.for_each_unit([population.takes_inputs for population in self.populations])

    @property
    def is_read(self) -> np.ndarray:
        return self.for_each_unit([population.is_read for population in self.populations])

    def synapses(self, rng: np.random.Generator) -> np.ndarray:
        """Return whether each unit (a row) receives each other (a column).

        From each population, a unit receives its density's share of the units, drawn at random and never itself. A
        share that is no whole number is rounded up or down by chance.
        """
        if self.mask is not None:
            return self.mask
        population_of_unit = self.for_each_unit(list(range(len(self.populations))))
        mask = np.zeros((self.unit_count, self.unit_count), dtype=bool)
        for unit, receiving in enumerate(population_of_unit):
            for sending, density in enumerate(self.densities[receiving]):
                candidates = np.flatnonzero(population_of_unit == sending)
                candidates = candidates[candidates != unit]
                count = min(int(density * len(candidates) + rng.random()), len(candidates))
                mask[unit, rng.choice(candidates, count, replace=False)] = True
        return mask


def _chosen(keys: Mapping[str, _PopulationKeys], role: str) -> list[bool]:
    """Return which populations have that role: those that say so, or if none does, all that do not deny it."""
    said = [getattr(population, role) for population in keys.values()]
    if any(said):
        return [bool(value) for value in said]
    return [value is None for value in said]


def _populations(keys: Mapping[str, _PopulationKeys]) -> tuple[Population, ...]:
    populations = []
    for (name, given), takes_inputs, is_read in zip(keys.items(), _chosen(keys, "inputs"), _chosen(keys, "readout")):
        if _ARROW in name or not name.strip() or not name.isprintable():
            raise InputError(f"populations: {quote(name)} cannot be a name. Use a word without {_ARROW}.")
        populations.append(Population(name, given.units, _SIGNS[given.sign], given.tau, takes_inputs, is_read))

    if not any(population.is_read for population in populations):
        raise InputError("populations: none feeds the outputs. Give one `readout: true`.")
    unit_count = sum(population.units for population in populations)
    if unit_count > MAX_CIRCUIT_UNITS:
        raise InputError(f"populations: {unit_count:,} units are above the limit of {MAX_CIRCUIT_UNITS:,}. Use fewer.")
    return tuple(populations)


def _densities(given: Any, names: list[str]) -> np.ndarray:
    """Return the density for each pair. A mapping leaves the pairs that it does not list without synapses."""
    if not isinstance(given, Mapping):
        of_every_pair = validated(_Density, {"density": 1 if given is None else given}).density
        return np.full((len(names), len(names)), of_every_pair)

    densities = np.zeros((len(names), len(names)))
    for pair, density in validated(_Densities, {"density": given}).density.items():
        sending, arrow, receiving = (part.strip() for part in pair.partition(_ARROW))
        if not arrow:
            raise InputError(f"density: {quote(pair)} names no pair. Write it as {names[0]}{_ARROW}{names[-1]}.")
        for name in (sending, receiving):
            if name not in names:
                raise InputError(
                    f"density: {quote(pair)} has the unknown population {quote(name)}. {suggestion(name, names)}"
                )
        densities[names.index(receiving), names.index(sending)] = density
    return densities


def _numbers_in_text(path: Path) -> np.ndarray:
    """Return a table without a header, whose separator pandas finds. Empty rows and columns are left out."""
    import pandas as pd

    table = pd.read_csv(path, sep=None, engine="python", header=None, dtype=float, encoding="utf-8-sig")
    return table.dropna(how="all").dropna(how="all", axis="columns").to_numpy()


def _mask_in_file(path: Path) -> np.ndarray:
    if path.suffix.lower() not in _MASK_SUFFIXES:
        raise InputError(f"{path}: unknown format. Save the mask as {' or '.join(_MASK_SUFFIXES)}.")
    try:
        if path.suffix.lower() == ".npy":
            with open(path, "rb") as stream:
                return np.lib.format.read_array(stream, allow_pickle=False)
        return _numbers_in_text(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or 'no such file'}). Check the path.") from None
    except Exception:  # each library raises many kinds for a damaged file
        raise InputError(f"{path}: this is no table of numbers alone. Save one, without names.") from None


def _mask(given: Any, folder: Path, unit_count: int) -> np.ndarray:
    """Return the mask, from a file beside the circuit's or from an array. Any number but 0 marks a synapse."""
    with at_place("mask"):
        if isinstance(given, str | os.PathLike):
            given = _mask_in_file(folder / given)
        try:
            values = np.asarray(given.toarray() if hasattr(given, "toarray") else given, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{quote(given)} cannot be used. Give a file, or a table of numbers.") from None
        if values.shape != (unit_count, unit_count):
            raise InputError(
                f"it has the shape {values.shape}, but the populations have {unit_count} units. "
                f"Give {unit_count} × {unit_count} numbers, with a row for each receiving unit."
            )
        if not np.isfinite(values).all():
            raise InputError("it holds a value that is no finite number. Write 0 where there is no synapse.")
    return values != 0


def _wiring(data: Any, folder: Path) -> Wiring:
    keys = validated(_CircuitKeys, data)
    populations = _populations(keys.populations)
    if keys.mask is not None and keys.density is not None:
        raise InputError("`mask` takes the place of `density`. Give only one of them.")
    densities = _densities(keys.density, list(keys.populations))
    unit_count = sum(population.units for population in populations)
    return Wiring(populations, densities, None if keys.mask is None else _mask(keys.mask, folder, unit_count))


def circuit_text(given: Any) -> str:
    """Return the checked circuit as its text, from a YAML file's path or from a mapping."""
    if isinstance(given, Mapping):
        return _wiring(given, Path()).to_text("circuit")
    if not isinstance(given, str | os.PathLike):
        raise ValueError("give the path of a YAML file, or a mapping with `populations`")
    path = Path(given)
    data = read_yaml(path)
    with at_place(str(path)):
        return _wiring(data, path.parent).to_text(path.stem)

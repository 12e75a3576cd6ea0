"""The runs that a config asks for. Each is named by its content, so equal work is done once."""

import hashlib
import itertools
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from rnnsynth.choices import Choices, with_recipe
from rnnsynth.errors import InputError, at_place, quote
from rnnsynth.files import digest, read_bytes
from rnnsynth.importers.sources import (
    Opened,
    build_source,
    default_name,
    locate,
    read_description,
    with_keys,
    with_parameters,
)
from rnnsynth.importers.yaml_text import read_yaml
from rnnsynth.pipeline.compatible import check_compatible
from rnnsynth.pipeline.stages import Step, steps
from rnnsynth.recordings.tables import MAX_FILE_BYTES
from rnnsynth.runs.config import Config, Sweep
from rnnsynth.settings import OPTIONS, RECIPES, Settings
from rnnsynth.systems.spec import Description
from rnnsynth.validation import validated

MAX_POINTS = 100_000
_MOST_COMPILED = 1000  # before the first job, which takes some seconds
_PARAMETER = "parameters."


def _number_or_text(value: Any) -> Any:
    """So that 1, 1.0 and 1e0 name the same point."""
    try:
        return float(value) if math.isfinite(float(value)) else value
    except (TypeError, ValueError):
        return value


@dataclass(frozen=True)
class Spec:
    """A system's file, with any swept parameters put in."""

    path: str
    description: Description
    recordings: dict[str, str]  # path -> checksum

    @staticmethod
    def open(reference: str, folder: Path = Path()) -> "Spec":
        path = locate(reference, "systems", folder)
        # Relative where possible, so that moving the project reruns nothing.
        path = Path(os.path.relpath(path)) if path.absolute().is_relative_to(Path.cwd()) else path
        description = read_description(path)
        files = [*description.get("recordings", ()), *description.get("test_recordings", ())]
        for name in (str(path), *files):
            if "{" in name or "}" in name:
                raise InputError(f"{name}: Snakemake cannot use a path with curly brackets. Rename it.")
        return Spec(
            str(path),
            description,
            {name: hashlib.sha256(read_bytes(name, MAX_FILE_BYTES)).hexdigest() for name in files},
        )

    @property
    def name(self) -> str:
        return str(self.description["name"])

    @property
    def recorded(self) -> bool:
        return bool(self.recordings)

    @cached_property
    def has_delays(self) -> bool:
        """Told from the text, since compiling every spec of a large sweep would take long."""
        return bool(
            re.search(r"\bdelay\s*\(", str([self.description.get(key) for key in ("equations", "definitions")]))
        )

    @property
    def parameters(self) -> dict[str, Any]:
        given = self.description.get("parameters")
        return {name: _number_or_text(value) for name, value in given.items()} if isinstance(given, dict) else {}

    @cached_property
    def key(self) -> str:
        return digest(self.description | {"parameters": self.parameters, "recordings": list(self.recordings.values())})

    def build(self) -> Opened:
        return build_source(self.description, self.path)


@dataclass(frozen=True)
class Point:
    """One run."""

    spec: Spec
    settings: Settings
    swept: dict[str, Any]
    from_paper: bool = False

    def __post_init__(self) -> None:
        if self.settings.spec_keys:
            description = with_keys(self.spec.description, self.settings.spec_keys, self.spec.path)
            object.__setattr__(self, "spec", replace(self.spec, description=description))
        if self.settings.delay_defaults and self.spec.has_delays:
            description = self.settings.delay_defaults | self.spec.description
            object.__setattr__(self, "spec", replace(self.spec, description=description))

    @cached_property
    def key(self) -> str:
        """`max_memory` that follows from the width tells no two runs apart, and so is no part of a run's name."""
        spec, implied = self.spec, self.settings.delay_defaults.get("max_memory")
        if implied and spec.description.get("max_memory") == implied:
            spec = replace(spec, description={k: v for k, v in spec.description.items() if k != "max_memory"})
        return digest([spec.key, self.settings.identity])

    @cached_property
    def fit_settings(self) -> Settings:
        return self.settings.for_training()

    @cached_property
    def fit_key(self) -> str:
        return digest([self.spec.key, vars(self.fit_settings)])

    @cached_property
    def sample_settings(self) -> Settings:
        return Settings() if self.spec.recordings else self.settings.for_sampling()

    @cached_property
    def sample_key(self) -> str:
        return digest([self.spec.key, vars(self.sample_settings)])

    def settings_for(self, stage: str) -> Settings:
        """What that stage sees. A product that runs share must not depend on the settings in which they differ."""
        if stage in ("spec", "sample", "train"):
            return Settings() if stage == "spec" else self.sample_settings if stage == "sample" else self.fit_settings
        return self.settings

    @property
    def trainer(self) -> str:
        """The module that fits it."""
        return RECIPES[self.settings.recipe].module(self.spec.recorded)

    def values(self, keys: Iterable[str]) -> list[str]:
        """Those of its swept settings, as in `tau=10`."""
        return [f"{key.removeprefix(_PARAMETER)}={str(self.swept[key]).removesuffix('.0')}" for key in keys]

    @property
    def label(self) -> str:
        return " ".join([self.spec.name, *(self.values(self.swept) or [self.settings.recipe])])

    @property
    def record(self) -> dict[str, Any]:
        """What run.json says of it."""
        known = {"key": self.key, "system": self.spec.name, "from_paper": self.from_paper}
        return known | {"settings": vars(self.settings), "parameters": self.spec.parameters}


@dataclass(frozen=True)
class Switches:
    """The stages that are on."""

    proofs: bool = True
    dynamics: bool = True
    figures: bool = True
    stress: bool | None = None  # None: for the recipes that train against faults
    bifurcations: bool = True  # for the runs that vary a parameter, unless they spike

    def steps(self, point: Point) -> dict[str, Step]:
        """Those of that run, by the products that they make."""
        stress = point.settings.weight_noise is not None if self.stress is None else self.stress
        varied = bool(point.spec.description.get("vary")) and not point.settings.spikes
        return steps(point.spec.recorded, vars(self) | {"stress": stress, "bifurcations": self.bifurcations and varied})


@dataclass(frozen=True)
class Plan:
    sweep: str | None
    listed: Callable[
        [], dict[str, Point]
    ]  # called on demand, which spares a cluster's jobs the listing of a large grid
    switches: Switches
    swept: tuple[str, ...] = ()  # the settings that take more than one value
    batch: int | None = None
    progress: bool = True

    @cached_property
    def points(self) -> dict[str, Point]:
        """By folder, within `root`."""
        return self.listed()

    @property
    def root(self) -> str:
        return f"results/sweeps/{self.sweep}" if self.sweep else "results"

    @cached_property
    def specs(self) -> dict[str, Point]:
        return {point.spec.key: point for point in self.points.values()}

    @cached_property
    def fits(self) -> dict[str, Point]:
        return {point.fit_key: point for point in self.points.values()}

    @cached_property
    def samples(self) -> dict[str, list[Point]]:
        """For each set of samples, a point for each fit that is made from it."""
        users: dict[str, list[Point]] = {}
        for point in self.fits.values():
            users.setdefault(point.sample_key, []).append(point)
        return users

    @cached_property
    def systems(self) -> set[str]:
        return {point.spec.name for point in self.points.values()}

    def short_label(self, point: Point) -> str:
        """What tells that run from the others."""
        if not self.swept:
            return point.label
        return " ".join([point.spec.name] * (len(self.systems) > 1) + point.values(self.swept))

    def validate(self) -> None:
        """Compile every system and try every point's settings on it, so that no job meets bad input.

        In a very large grid of a system's parameters, the later points that differ in plain numbers alone are not
        compiled. If one of those is refused, its run fails with that reason.
        """
        sources: dict[str, Opened] = {}
        forms: dict[str, Opened] = {}
        for point in self.points.values():
            try:
                if (key := point.spec.key) not in sources:
                    texts = [value for value in point.spec.parameters.values() if isinstance(value, str)]
                    form = repr([point.spec.name, point.settings.spec_keys.keys(), texts])
                    if form not in forms or len(sources) < _MOST_COMPILED:
                        forms[form] = point.spec.build()
                    sources[key] = forms[form]
                check_compatible(sources[key], point.settings)
            except InputError as error:
                raise InputError(f"sweep {self.sweep}, point {point.label}: {error}" if self.sweep else error) from None


def _own_width(spec: Spec) -> dict[str, Any]:
    """The spec's own width is part of a run's identity."""
    with at_place(spec.path):
        return validated(Choices, {"hidden_units": spec.description.get("hidden_units")}).given()


def _checked_values(key: str, values: list[str]) -> list[Any]:
    if key.startswith(_PARAMETER):
        return values
    return [getattr(validated(Choices, {key: value}), key) for value in values]


def _grid(grid: Mapping[str, list[Any]], spec: Spec, base: Mapping[str, Any]) -> Iterator[Point]:
    variants: dict[str, Spec] = {}
    base = _own_width(spec) | dict(base)
    for values in itertools.product(*grid.values()):
        chosen = dict(zip(grid, values))
        own = {key.removeprefix(_PARAMETER): value for key, value in chosen.items() if key.startswith(_PARAMETER)}
        if repr(own) not in variants:
            variants[repr(own)] = replace(spec, description=with_parameters(spec.description, own, spec.path))
        settings = with_recipe({**base, **{key: value for key, value in chosen.items() if key in OPTIONS}})
        swept = {key: value if key in OPTIONS else _number_or_text(value) for key, value in chosen.items()}
        yield Point(variants[repr(own)], settings, swept)


def _sweep_plan(config: Config) -> Plan:
    assert config.sweep
    if config.systems or config.recipes:
        raise InputError("config: `sweep` cannot go with `systems` or `recipes`. List them in the sweep file.")
    path = locate(config.sweep, "sweeps")
    data = read_yaml(path)
    with at_place(str(path)):
        sweep = validated(Sweep, {"name": default_name(path)} | data)
        if (count := len(sweep.systems) * math.prod(map(len, sweep.grid.values()))) > MAX_POINTS:
            raise InputError(f"grid: {count:,} points are above the limit of {MAX_POINTS:,}. Split the sweep.")
        for key in config.given().keys() & sweep.grid.keys():
            raise InputError(f"grid: {key} is swept here and fixed in the config too. Remove one of them.")
        with at_place("grid"):
            grid = {key: _checked_values(key, values) for key, values in sweep.grid.items()}

    def listed() -> dict[str, Point]:
        with at_place(str(path)):
            specs = _distinct([Spec.open(reference, path.parent) for reference in sweep.systems])
            with at_place("grid"):
                base = sweep.settings.given() | config.given()
                return {f"runs/{spec.name}-{point.key}": point for spec in specs for point in _grid(grid, spec, base)}

    swept = tuple(
        key for key, values in grid.items() if len(set(values if key in OPTIONS else map(_number_or_text, values))) > 1
    )
    switches = {"dynamics": False} | sweep.switches() | config.switches()
    batch = switches.pop("batch", None)
    return Plan(sweep.name, listed, Switches(**switches), swept, batch, config.progress)


def _distinct(specs: list[Spec]) -> list[Spec]:
    named: dict[str, Spec] = {}
    for spec in specs:
        if (other := named.setdefault(spec.name.casefold(), spec)).key != spec.key:
            raise InputError(
                f"{other.path} and {spec.path} are both named {quote(spec.name)}. Set `name` in one of them."
            )
    return list(named.values())


def make_plan(raw_config: Mapping[str, Any]) -> Plan:
    with at_place("config"):
        config = validated(Config, raw_config)
    if config.sweep:
        return _sweep_plan(config)
    examples = {os.path.realpath(locate(name)) for name in config.paper.systems}
    points = {}
    for spec in _distinct([Spec.open(reference) for reference in config.systems or config.paper.systems]):
        from_paper = os.path.realpath(spec.path) in examples
        presets = {recipe: choices.given() for recipe, choices in config.paper.recipes.items()} if from_paper else {}
        for recipe in config.recipes or ([config.recipe] if config.recipe else list(presets) or [Settings.recipe]):
            settings = with_recipe(_own_width(spec) | presets.get(recipe, {}) | config.given() | {"recipe": recipe})
            points[f"{recipe}/{spec.name}"] = Point(spec, settings, {}, from_paper)
    switches = {key: value for key, value in config.switches().items() if key != "batch"}
    return Plan(None, lambda: points, Switches(**switches), progress=config.progress)

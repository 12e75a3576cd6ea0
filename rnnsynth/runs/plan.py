"""The runs that a config asks for. Each is named by its content, so equal work is done once."""

import hashlib
import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from rnnsynth.choices import Choices, with_recipe
from rnnsynth.errors import InputError, at_place, quote
from rnnsynth.files import read_bytes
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
from rnnsynth.recordings.tables import MAX_FILE_BYTES
from rnnsynth.runs.config import Config, Sweep
from rnnsynth.runs.points import PARAMETER, Point, Spec, Switches, number_or_text
from rnnsynth.settings import OPTIONS, Settings
from rnnsynth.validation import validated

MAX_POINTS = 100_000
_MOST_COMPILED = 1000  # before the first job, which takes some seconds


def open_spec(reference: str, folder: Path = Path()) -> Spec:
    path = locate(reference, "systems", folder)
    # Relative where possible, so that moving the project reruns nothing.
    path = Path(os.path.relpath(path)) if path.absolute().is_relative_to(Path.cwd()) else path
    description = read_description(path)
    files = [*description.get("recordings", ()), *description.get("test_recordings", ())]
    for name in (str(path), *files):
        if "{" in name or "}" in name:
            raise InputError(f"{name}: Snakemake cannot use a path with curly brackets. Rename it.")
    checksums = {name: hashlib.sha256(read_bytes(name, MAX_FILE_BYTES)).hexdigest() for name in files}
    return Spec(str(path), description, checksums)


def _point(spec: Spec, settings: Settings, swept: dict[str, Any], from_paper: bool = False) -> Point:
    """Return the run whose spec holds the keys that the settings stand for."""
    if settings.spec_keys:
        spec = replace(spec, description=with_keys(spec.description, settings.spec_keys, spec.path))
    if spec.has_delays and settings.delay_defaults:
        spec = replace(spec, description=settings.delay_defaults | spec.description)
    return Point(spec, settings, swept, from_paper)


@dataclass(frozen=True)
class Plan:
    sweep: str | None
    listed: Callable[[], dict[str, Point]]  # called on demand, which spares a cluster's jobs a large grid
    switches: Switches
    swept: tuple[str, ...] = ()  # the settings that take more than one value
    batch: int | None = None
    progress: bool = True
    has_recordings: bool = False  # for a sweep

    @cached_property
    def points(self) -> dict[str, Point]:
        """By folder, within `root`."""
        return self.listed()

    @property
    def root(self) -> str:
        return f"results/sweeps/{self.sweep}" if self.sweep else "results"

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
                        forms[form] = build_source(point.spec.description, point.spec.path)
                    sources[key] = forms[form]
                check_compatible(sources[key], point.settings)
            except InputError as error:
                raise InputError(f"sweep {self.sweep}, point {point.label}: {error}" if self.sweep else error) from None


def _spec_width(spec: Spec) -> int | None:
    with at_place(spec.path):
        return validated(Choices, {"hidden_units": spec.description.get("hidden_units")}).hidden_units


def _checked_values(key: str, values: list[str]) -> list[Any]:
    if key.startswith(PARAMETER):
        return values
    return [getattr(validated(Choices, {key: value}), key) for value in values]


def _grid(grid: Mapping[str, list[Any]], spec: Spec, base: Mapping[str, Any]) -> Iterator[Point]:
    variants: dict[str, Spec] = {}
    width = _spec_width(spec)
    for values in itertools.product(*grid.values()):
        chosen = dict(zip(grid, values))
        own = {key.removeprefix(PARAMETER): value for key, value in chosen.items() if key.startswith(PARAMETER)}
        if repr(own) not in variants:
            variants[repr(own)] = replace(spec, description=with_parameters(spec.description, own, spec.path))
        settings = with_recipe({**base, **{key: value for key, value in chosen.items() if key in OPTIONS}})
        swept = {key: value if key in OPTIONS else number_or_text(value) for key, value in chosen.items()}
        yield _point(variants[repr(own)], settings.with_spec_width(width), swept)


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

        specs = _distinct([open_spec(reference, path.parent) for reference in sweep.systems])

    def listed() -> dict[str, Point]:
        base = sweep.settings.given() | config.given()
        with at_place(str(path)), at_place("grid"):
            return {f"runs/{spec.name}-{point.key}": point for spec in specs for point in _grid(grid, spec, base)}

    swept = tuple(
        key for key, values in grid.items() if len(set(values if key in OPTIONS else map(number_or_text, values))) > 1
    )
    switches = {"dynamics": False} | sweep.switches() | config.switches()
    batch = switches.pop("batch", None)
    return Plan(
        sweep.name, listed, Switches(**switches), swept, batch, config.progress, any(spec.recorded for spec in specs)
    )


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
    for spec in _distinct([open_spec(reference) for reference in config.systems or config.paper.systems]):
        from_paper = os.path.realpath(spec.path) in examples
        presets = {recipe: choices.given() for recipe, choices in config.paper.recipes.items()} if from_paper else {}
        for recipe in config.recipes or ([config.recipe] if config.recipe else list(presets) or [Settings.recipe]):
            settings = with_recipe(presets.get(recipe, {}) | config.given() | {"recipe": recipe})
            points[f"{recipe}/{spec.name}"] = _point(spec, settings.with_spec_width(_spec_width(spec)), {}, from_paper)
    switches = {key: value for key, value in config.switches().items() if key != "batch"}
    return Plan(None, lambda: points, Switches(**switches), progress=config.progress)

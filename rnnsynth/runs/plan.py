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
from rnnsynth.pipeline.compatible import check_compatible
from rnnsynth.recordings.tables import MAX_FILE_BYTES
from rnnsynth.runs.config import Config, Sweep
from rnnsynth.runs.points import PARAMETER, Point, Spec, Switches, number_or_text
from rnnsynth.settings import OPTIONS, Settings, shown_setting
from rnnsynth.validation import validated
from rnnsynth.yaml_text import read_yaml

MAX_POINTS = 100_000  # of one sweep
_MOST_COMPILED = 1000  # specs before the first job, which takes some seconds


class _CompiledSpecs:
    """Compiles each spec of a plan once.

    In a very large grid of a system's parameters, a later spec that differs from a compiled one in plain numbers alone
    is not compiled, and that one stands in for it.
    """

    def __init__(self) -> None:
        self._by_key: dict[str, Opened] = {}
        self._by_structure: dict[str, Opened] = {}

    def source(self, point: Point) -> Opened:
        spec = point.spec
        if spec.key in self._by_key:
            return self._by_key[spec.key]

        formulas = [value for value in spec.parameters.values() if isinstance(value, str)]
        structure = repr([spec.name, point.settings.spec_keys.keys(), formulas])
        if structure not in self._by_structure or len(self._by_key) < _MOST_COMPILED:
            self._by_structure[structure] = build_source(spec.description, spec.path)
        self._by_key[spec.key] = self._by_structure[structure]
        return self._by_key[spec.key]


@dataclass(frozen=True)
class Plan:
    """The runs of one call of the workflow, and the options that hold for them all."""

    sweep: str | None  # its name
    list_points: Callable[[], dict[str, Point]]  # called on demand, which spares a cluster's jobs a large grid
    switches: Switches
    swept: tuple[str, ...] = ()  # the settings that take more than one value
    batch: int | None = None  # the number of runs in a batch, if the user has chosen it
    progress: bool = True  # whether a progress bar is shown
    has_recordings: bool = False  # for a sweep

    @cached_property
    def points(self) -> dict[str, Point]:
        """The runs by their folders, which lie within `root`."""
        return self.list_points()

    @property
    def root(self) -> str:
        return f"results/sweeps/{self.sweep}" if self.sweep else "results"

    @cached_property
    def systems(self) -> set[str]:
        """The names of the systems."""
        return {point.spec.name for point in self.points.values()}

    def short_label(self, point: Point) -> str:
        """Return what tells that run from the others."""
        if not self.swept:
            return point.label
        words = point.values(self.swept)
        if len(self.systems) > 1:
            words.insert(0, point.spec.name)
        return " ".join(words)

    def validate(self) -> None:
        """Compile every system and try every point's settings on it, so that no job meets bad input.

        A very large grid is not compiled whole. If one of its later points is refused, that run fails with the reason.
        """
        compiled = _CompiledSpecs()
        for point in self.points.values():
            try:
                check_compatible(compiled.source(point), point.settings)
            except InputError as error:
                place = f"sweep {self.sweep}, point {point.label}: " if self.sweep else ""
                raise InputError(f"{place}{error}") from None


def open_spec(reference: str, folder: Path = Path()) -> Spec:
    """Return the spec of a shipped system or of a file, whose path may be relative to `folder`."""
    path = locate(reference, "systems", folder)
    if path.absolute().is_relative_to(Path.cwd()):  # so that moving the project reruns nothing
        path = Path(os.path.relpath(path))
    description = read_description(path)

    recordings = [*description.get("recordings", ()), *description.get("test_recordings", ())]
    for name in (str(path), *recordings):
        if "{" in name or "}" in name:
            raise InputError(f"{name}: Snakemake cannot use a path with curly brackets. Rename it.")
    checksums = {name: hashlib.sha256(read_bytes(name, MAX_FILE_BYTES)).hexdigest() for name in recordings}
    return Spec(path=str(path), description=description, recordings=checksums)


def _distinct(specs: list[Spec]) -> list[Spec]:
    """Return the specs without repeats. A name is part of a folder's, so two different specs cannot share one."""
    by_name: dict[str, Spec] = {}
    for spec in specs:
        namesake = by_name.setdefault(spec.name.casefold(), spec)
        if namesake.key != spec.key:
            raise InputError(
                f"{namesake.path} and {spec.path} are both named {quote(spec.name)}. Set `name` in one of them."
            )
    return list(by_name.values())


def _spec_width(spec: Spec) -> int | None:
    """Return the spec's own `hidden_units`, if it has any."""
    with at_place(spec.path):
        return validated(Choices, {"hidden_units": spec.description.get("hidden_units")}).hidden_units


def _point(spec: Spec, settings: Settings, swept: dict[str, Any], from_paper: bool = False) -> Point:
    """Return the run whose spec holds the keys that the settings stand for."""
    if settings.spec_keys:
        spec = replace(spec, description=with_keys(spec.description, settings.spec_keys, spec.path))
    if spec.has_delays and settings.delay_defaults:
        spec = replace(spec, description=settings.delay_defaults | spec.description)
    return Point(spec=spec, settings=settings, swept=swept, from_paper=from_paper)


def _check_grid(sweep: Sweep, config: Config) -> None:
    point_count = len(sweep.systems) * math.prod(map(len, sweep.grid.values()))
    if point_count > MAX_POINTS:
        raise InputError(f"grid: {point_count:,} points are above the limit of {MAX_POINTS:,}. Split the sweep.")
    also_fixed = config.given().keys() & sweep.grid.keys()
    if also_fixed:
        raise InputError(f"grid: {min(also_fixed)} is swept here and fixed in the config too. Remove one of them.")


def _checked_values(key: str, texts: list[str]) -> list[Any]:
    """Return the grid's values for a setting in that setting's type. A system's parameter keeps its texts."""
    if key.startswith(PARAMETER):
        return texts
    return [getattr(validated(Choices, {key: text}), key) for text in texts]


def _comparable(key: str, value: Any) -> Any:
    """Return a value of the grid in a form that does not depend on how it was spelt."""
    return shown_setting(value) if key in OPTIONS else number_or_text(value)


def _varying_keys(grid: Mapping[str, list[Any]]) -> tuple[str, ...]:
    """Return the grid's keys that take more than one value."""
    keys = []
    for key, values in grid.items():
        distinct_values = {_comparable(key, value) for value in values}
        if len(distinct_values) > 1:
            keys.append(key)
    return tuple(keys)


def _grid_points(grid: Mapping[str, list[Any]], spec: Spec, fixed: Mapping[str, Any]) -> Iterator[Point]:
    """Yield the system's run for each combination of the grid's values. `fixed` has the other settings."""
    width = _spec_width(spec)
    variants: dict[str, Spec] = {}  # by their parameters, so that runs share a spec and its key is computed once
    for values in itertools.product(*grid.values()):
        chosen = dict(zip(grid, values))

        parameters = {key.removeprefix(PARAMETER): chosen[key] for key in grid if key.startswith(PARAMETER)}
        variant_name = repr(parameters)
        if variant_name not in variants:
            description = with_parameters(spec.description, parameters, spec.path)
            variants[variant_name] = replace(spec, description=description)

        options = {key: value for key, value in chosen.items() if key in OPTIONS}
        settings = with_recipe({**fixed, **options}).with_spec_width(width)
        swept = {key: _comparable(key, value) for key, value in chosen.items()}
        yield _point(variants[variant_name], settings, swept)


def _sweep_plan(reference: str, config: Config) -> Plan:
    """Return the plan for a shipped sweep or a sweep file. What the config gives goes before what the sweep does."""
    if config.systems or config.recipes:
        raise InputError("config: `sweep` cannot go with `systems` or `recipes`. List them in the sweep file.")
    path = locate(reference, "sweeps")
    contents = read_yaml(path)
    with at_place(str(path)):
        sweep = validated(Sweep, {"name": default_name(path)} | contents)
        _check_grid(sweep, config)
        with at_place("grid"):
            grid = {key: _checked_values(key, texts) for key, texts in sweep.grid.items()}
        specs = _distinct([open_spec(system, path.parent) for system in sweep.systems])

    def list_points() -> dict[str, Point]:
        fixed = sweep.settings.given() | config.given()
        points = {}
        with at_place(str(path)), at_place("grid"):
            for spec in specs:
                for point in _grid_points(grid, spec, fixed):
                    points[f"runs/{spec.name}-{point.key}"] = point
        return points

    switches = {"dynamics": False} | sweep.switches() | config.switches()
    return Plan(
        sweep=sweep.name,
        list_points=list_points,
        switches=Switches(**switches),
        swept=_varying_keys(grid),
        batch=config.batch or sweep.batch,
        progress=config.progress,
        has_recordings=any(spec.recorded for spec in specs),
    )


def _recipes(config: Config, presets: Mapping[str, Any]) -> list[str]:
    """Return the recipes that a system is run with: the config's, or else those with presets, or else the default."""
    if config.recipes:
        return list(config.recipes)
    if config.recipe:
        return [config.recipe]
    return list(presets) or [Settings.recipe]


def _points_of_system(spec: Spec, config: Config, from_paper: bool) -> dict[str, Point]:
    """Return the system's run with each recipe, by folder. The paper's examples have preset settings."""
    presets = {}
    if from_paper:
        presets = {recipe: choices.given() for recipe, choices in config.paper.recipes.items()}

    points = {}
    for recipe in _recipes(config, presets):
        given = presets.get(recipe, {}) | config.given() | {"recipe": recipe}
        settings = with_recipe(given).with_spec_width(_spec_width(spec))
        points[f"{recipe}/{spec.name}"] = _point(spec, settings, swept={}, from_paper=from_paper)
    return points


def _systems_plan(config: Config) -> Plan:
    """Return the plan for the config's systems, which are the paper's examples unless it names others."""
    example_paths = {os.path.realpath(locate(name)) for name in config.paper.systems}
    systems = config.systems or config.paper.systems
    points: dict[str, Point] = {}
    for spec in _distinct([open_spec(system) for system in systems]):
        from_paper = os.path.realpath(spec.path) in example_paths
        points.update(_points_of_system(spec, config, from_paper))
    switches = Switches(**config.switches())
    return Plan(sweep=None, list_points=lambda: points, switches=switches, progress=config.progress)


def make_plan(raw_config: Mapping[str, Any]) -> Plan:
    """Return the plan for Snakemake's config."""
    with at_place("config"):
        config = validated(Config, raw_config)
    if config.sweep:
        return _sweep_plan(config.sweep, config)
    return _systems_plan(config)

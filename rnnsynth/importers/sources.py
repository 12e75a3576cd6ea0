"""Opening what a user points at: a spec, an XPPAUT or SBML file, a recording or a shipped name."""

import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from rnnsynth.errors import InputError, at_place, quote, suggestion
from rnnsynth.files import PathLike, project_root
from rnnsynth.importers.checked import checked_problem
from rnnsynth.importers.omex import read_omex
from rnnsynth.importers.sbml import read_sbml
from rnnsynth.importers.sbml_xml import SED_ML
from rnnsynth.importers.xppaut import read_ode
from rnnsynth.recordings.build import build_recording
from rnnsynth.recordings.formats import RECORDING_SUFFIXES
from rnnsynth.recordings.numpy_files import refuse_network
from rnnsynth.recordings.options import RecordingOptions, RecordingSpec
from rnnsynth.recordings.recording import Recording
from rnnsynth.systems.spec import Description
from rnnsynth.truth.problem import Problem
from rnnsynth.validation import validated
from rnnsynth.yaml_text import read_yaml

Opened = Problem | Recording

# An importer reads a file as a spec, which is then checked and compiled like any other. It raises InputError, naming
# the file, for what it cannot read.
Importer = Callable[[Path], Description]


_MAX_NAME_LENGTH = 40  # of the name that a system takes from its file


def _as_recording(path: Path) -> Description:
    """Return a spec that lists only that file. Its rows are read when the recording is built."""
    return {"recordings": [path.name]}


IMPORTERS: dict[str, Importer] = {
    ".yaml": read_yaml,
    ".yml": read_yaml,
    ".ode": read_ode,
    ".xml": read_sbml,
    ".sbml": read_sbml,
    ".omex": read_omex,
    **dict.fromkeys(RECORDING_SUFFIXES, _as_recording),
}


def shipped(kind: str) -> dict[str, Path]:
    """Return the files that come with rnnsynth in `config/<kind>/`, by their names."""
    folder = project_root() / "config" / kind
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def locate(reference: PathLike, kind: str = "systems", folder: Path = Path()) -> Path:
    """Return the file that a path or a shipped name refers to.

    A path is looked for in `folder`, which holds the file that names it, and then in the working folder.
    """
    path = Path(reference)
    suffix = path.suffix.lower()
    if suffix in IMPORTERS:
        in_folder = folder / path
        return in_folder if in_folder.exists() else path
    if suffix == ".sedml":
        raise InputError(f"{reference}: {SED_ML}")

    name = str(reference)
    shipped_files = shipped(kind)
    if name not in shipped_files:
        raise InputError(
            f"{quote(name)} is neither a file ending in {', '.join(IMPORTERS)} nor one of the shipped {kind}. "
            f"{suggestion(name, shipped_files)}"
        )
    return shipped_files[name]


def default_name(path: Path) -> str:
    """Return the file's stem, with _ for what a name may not hold."""
    name = re.sub(r"^\W|[^\w. -]|\W$", "_", path.stem)
    return name[:_MAX_NAME_LENGTH] or "system"


def read_description(path: Path) -> Description:
    """Return any source file as a spec. A recording's paths are made relative to the working folder."""
    importer = IMPORTERS[path.suffix.lower()]
    data = importer(path)
    if "recording" in data and "recordings" not in data:
        data["recordings"] = data.pop("recording")
    data["name"] = data.get("name") or default_name(path)
    if "recordings" not in data:
        return data

    with at_place(str(path)):
        spec = validated(RecordingSpec, data)
    for key in ("recordings", "test_recordings"):
        if key in data:
            data[key] = [str(path.parent / name) for name in getattr(spec, key)]
            for recording in data[key]:
                refuse_network(recording)  # now, so that the workflow stops before it plans any job
    return data


def with_parameters(data: Mapping[str, Any], parameters: Mapping[str, Any], place: str) -> Description:
    """Return a copy of the spec with these values for some of its parameters."""
    if not parameters:
        return dict(data)

    declared = data.get("parameters")
    if not isinstance(declared, Mapping):
        declared = {}
    for name in parameters:
        if name not in declared:
            raise InputError(f"{place}: there is no parameter {quote(name)}. {suggestion(name, declared)}")
    return {**data, "parameters": {**declared, **parameters}}


def with_keys(data: Mapping[str, Any], keys: Mapping[str, Any], place: str) -> Description:
    """Return a copy of the spec in which these keys, such as `duration`, replace its own."""
    if keys and "equations" not in data:
        key = next(iter(keys))
        raise InputError(f"{place}: `{key}` can replace only that of written equations. Leave it out.")
    return {**data, **keys}


def build_source(data: Mapping[str, Any], place: str) -> Opened:
    """Return the problem or the recording that a spec describes. Messages name the spec as `place`."""
    if "recordings" not in data:
        return checked_problem(data, place)
    with at_place(place):
        spec = validated(RecordingSpec, data)
    return build_recording(spec.recordings, spec, spec.test_recordings)


def open_source(
    reference: PathLike,
    parameters: Mapping[str, Any],
    reading: Mapping[str, Any],
    keys: Mapping[str, Any] | None = None,
) -> Opened:
    """Return the problem or the recording in a file, or under a shipped name.

    `parameters` and `keys` replace those of a spec, and `reading` holds options for a recording.
    """
    path = locate(reference)
    place = str(path)
    data = read_description(path)
    data = with_parameters(data, parameters, place)
    data = with_keys(data, keys or {}, place)
    if reading and "recordings" not in data:
        raise InputError(f"{path}: {', '.join(reading)} only apply to a recording. Leave them out.")
    return build_source(data | dict(reading), place)


def _as_trials(data: Any) -> list[Any]:
    """Return a table or a path for each trial. A list of rows or of numbers is a single table."""
    if not isinstance(data, list | tuple):
        return [data]
    if not data:
        raise InputError("the list of recordings is empty.")
    if any(isinstance(item, list | tuple | int | float) for item in data):
        return [data]
    return list(data)


def _names_a_spec(data: Any) -> bool:
    """Return whether this is the path of a file that describes a source, and holds no table itself."""
    if not isinstance(data, str | os.PathLike):
        return False
    importer = IMPORTERS.get(Path(data).suffix.lower())
    return importer is not None and importer is not _as_recording


def recording_from(data: Any, options: Mapping[str, Any]) -> Recording:
    """Return a recording from data in memory, from files, or from a spec that lists files."""
    if _names_a_spec(data):
        source = open_source(data, {}, options)
        if not isinstance(source, Recording):
            raise InputError(f"{data}: this file has equations. Open it with load_system.")
        return source

    reading = dict(options)
    test_data = reading.pop("test_recordings", None)
    trials = _as_trials(data)
    checked_options = validated(RecordingOptions, reading)
    test_trials = [] if test_data is None else _as_trials(test_data)
    return build_recording(trials, checked_options, test_trials)

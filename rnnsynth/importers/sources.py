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
from rnnsynth.importers.yaml_text import read_yaml
from rnnsynth.recordings.build import build_recording
from rnnsynth.recordings.formats import RECORDING_SUFFIXES
from rnnsynth.recordings.numpy_files import refuse_network
from rnnsynth.recordings.options import RecordingOptions, RecordingSpec
from rnnsynth.recordings.recording import Recording
from rnnsynth.systems.spec import Description
from rnnsynth.truth.problem import Problem
from rnnsynth.validation import validated

Opened = Problem | Recording

# An importer reads a file as a spec, which is then checked and compiled like any other. It raises InputError, naming
# the file, for what it cannot read.
Importer = Callable[[Path], Description]


def _as_recording(path: Path) -> Description:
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
    return {path.stem: path for path in sorted((project_root() / "config" / kind).glob("*.yaml"))}


def locate(reference: PathLike, kind: str = "systems", folder: Path = Path()) -> Path:
    """A path, looked for beside the file that names it and then in the working folder; or a shipped name."""
    path = Path(reference)
    if path.suffix.lower() in IMPORTERS:
        return folder / path if (folder / path).exists() else path
    if path.suffix.lower() == ".sedml":
        raise InputError(f"{reference}: {SED_ML}")
    if str(reference) in shipped(kind):
        return shipped(kind)[str(reference)]
    raise InputError(
        f"{quote(str(reference))} is neither a file ending in {', '.join(IMPORTERS)} nor one of the shipped {kind}. "
        f"{suggestion(str(reference), shipped(kind))}"
    )


def default_name(path: Path) -> str:
    """The file's stem, with _ for what a name may not hold."""
    return re.sub(r"^\W|[^\w. -]|\W$", "_", path.stem)[:40] or "system"


def read_description(path: Path) -> Description:
    """Any source file as a spec. A recording's paths are made relative to the working folder."""
    data = IMPORTERS[path.suffix.lower()](path)
    if "recording" in data and "recordings" not in data:
        data["recordings"] = data.pop("recording")
    data["name"] = data.get("name") or default_name(path)
    if "recordings" in data:
        with at_place(str(path)):
            spec = validated(RecordingSpec, data)
        for key in data.keys() & {"recordings", "test_recordings"}:
            data[key] = [str(path.parent / name) for name in getattr(spec, key)]
            for recording in data[key]:
                refuse_network(recording)  # now, so that the workflow stops before it plans any job
    return data


def with_parameters(data: Mapping[str, Any], parameters: Mapping[str, Any], place: str) -> Description:
    known = data.get("parameters") if isinstance(data.get("parameters"), Mapping) else {}
    for name in parameters:
        if name not in (known or {}):
            raise InputError(f"{place}: there is no parameter {quote(name)}. {suggestion(name, known or {})}")
    return {**data, "parameters": {**(known or {}), **parameters}} if parameters else dict(data)


def with_keys(data: Mapping[str, Any], keys: Mapping[str, Any], place: str) -> Description:
    for key in keys if "equations" not in data else ():
        raise InputError(f"{place}: `{key}` can replace only that of written equations. Leave it out.")
    return {**data, **keys}


def build_source(data: Mapping[str, Any], place: str) -> Opened:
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
    """`reading` holds options for a recording, and `keys` replace those of a spec."""
    path = locate(reference)
    data = with_keys(with_parameters(read_description(path), parameters, str(path)), keys or {}, str(path))
    if reading and "recordings" not in data:
        raise InputError(f"{path}: {', '.join(reading)} only apply to a recording. Leave them out.")
    return build_source(data | dict(reading), str(path))


def _tables(data: Any) -> list[Any]:
    """A list of tables or paths is a list of trials."""
    several = isinstance(data, list | tuple) and all(not isinstance(each, list | tuple | int | float) for each in data)
    if several and not data:
        raise InputError("the list of recordings is empty.")
    return list(data) if several else [data]


def recording_from(data: Any, options: Mapping[str, Any]) -> Recording:
    """From data in memory, from files, or from a spec that lists files."""
    if isinstance(data, str | os.PathLike) and IMPORTERS.get(Path(data).suffix.lower()) not in (None, _as_recording):
        if not isinstance(source := open_source(data, {}, options), Recording):
            raise InputError(f"{data}: this file has equations. Open it with load_system.")
        return source
    reading = dict(options)
    tests = reading.pop("test_recordings", None)
    return build_recording(_tables(data), validated(RecordingOptions, reading), [] if tests is None else _tables(tests))

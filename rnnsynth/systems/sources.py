"""Opening what a user points at: a spec, an XPPAUT file, a recording or a shipped name."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rnnsynth.errors import InputError, at_place, quote, suggestion
from rnnsynth.files import PathLike, project_root, read_text
from rnnsynth.systems.build import build_system
from rnnsynth.systems.columns import build_recording
from rnnsynth.systems.recording import Recording, Source
from rnnsynth.systems.signal_sources import TABLE_SUFFIXES
from rnnsynth.systems.spec import RecordingOptions, RecordingSpec
from rnnsynth.systems.xppaut import parse_ode
from rnnsynth.systems.yaml_text import MAX_FILE_BYTES, read_yaml
from rnnsynth.validation import validated

_SUFFIXES = (".yaml", ".yml", ".ode", *TABLE_SUFFIXES)


def shipped(kind: str) -> dict[str, Path]:
    return {path.stem: path for path in sorted((project_root() / "config" / kind).glob("*.yaml"))}


def locate(reference: PathLike, kind: str = "systems", folder: Path = Path()) -> Path:
    """A path, looked for beside the file that names it and then in the working folder; or a shipped name."""
    path = Path(reference)
    if path.suffix.lower() in _SUFFIXES:
        return folder / path if (folder / path).exists() else path
    if str(reference) in shipped(kind):
        return shipped(kind)[str(reference)]
    raise InputError(
        f"{quote(str(reference))} is neither a file ending in {', '.join(_SUFFIXES)} nor one of the shipped {kind}. "
        f"{suggestion(str(reference), shipped(kind))}"
    )


def default_name(path: Path) -> str:
    """The file's stem, with _ for what a name may not hold."""
    return re.sub(r"^\W|[^\w. -]|\W$", "_", path.stem)[:40] or "system"


def read_description(path: Path) -> dict[str, Any]:
    """Any source file as a spec. A recording's paths are made relative to the working folder."""
    data: dict[str, Any]
    if path.suffix.lower() in TABLE_SUFFIXES:
        data = {"recordings": [path.name]}
    elif path.suffix.lower() == ".ode":
        text = read_text(path, MAX_FILE_BYTES)
        with at_place(str(path)):
            data = parse_ode(text)
    else:
        data = read_yaml(path)
    if "recording" in data and "recordings" not in data:
        data["recordings"] = data.pop("recording")
    data["name"] = data.get("name") or default_name(path)
    if "recordings" in data:
        with at_place(str(path)):
            data["recordings"] = [str(path.parent / name) for name in validated(RecordingSpec, data).recordings]
    return data


def with_parameters(data: Mapping[str, Any], parameters: Mapping[str, Any], origin: str) -> dict[str, Any]:
    known = data.get("parameters") if isinstance(data.get("parameters"), Mapping) else {}
    for name in parameters:
        if name not in (known or {}):
            raise InputError(f"{origin}: there is no parameter {quote(name)}. {suggestion(name, known or {})}")
    return {**data, "parameters": {**(known or {}), **parameters}} if parameters else dict(data)


def build_source(data: Mapping[str, Any], origin: str) -> Source:
    if "recordings" not in data:
        return build_system(data, origin)
    with at_place(origin):
        spec = validated(RecordingSpec, data)
    return build_recording(spec.recordings, spec)


def open_source(reference: PathLike, parameters: Mapping[str, Any], reading: Mapping[str, Any]) -> Source:
    """`reading` holds options for a recording."""
    path = locate(reference)
    data = with_parameters(read_description(path), parameters, str(path))
    if reading and "recordings" not in data:
        raise InputError(f"{path}: {', '.join(reading)} only apply to a recording. Leave them out.")
    return build_source(data | dict(reading), str(path))


def recording_from(data: Any, options: Mapping[str, Any]) -> Recording:
    """From data in memory or files. A list of tables or paths is a list of trials."""
    several = isinstance(data, list | tuple) and all(not isinstance(each, list | tuple | int | float) for each in data)
    if several and not data:
        raise InputError("the list of recordings is empty.")
    return build_recording(data if several else [data], validated(RecordingOptions, options))

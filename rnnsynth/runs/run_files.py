"""The files that a run leaves in its folder."""

import os
from dataclasses import dataclass
from typing import Any

from rnnsynth.errors import InputError
from rnnsynth.files import counted, read_json

_END_MARKS = {".npz": b"PK\x05\x06", ".png": b"IEND", ".pdf": b"%%EOF"}
_END_BYTES = 32  # within which each of those stands


@dataclass(frozen=True)
class RunFiles:
    """Where one run's results lie, with what the summary and MLflow need to know of the run."""

    folder: str
    label: str  # the run's name in MLflow and in messages
    fit: tuple[str, str] | None = None  # the stage file that holds its trained network, and the entry's key
    figures: tuple[str, ...] = ()  # by name
    swept: dict[str, Any] | None = None  # its values of a sweep's grid
    key: str = ""  # that its record has once it is finished. Outside a sweep, the folder may hold another run

    @property
    def network(self) -> str:
        return f"{self.folder}/network.npz"

    @property
    def metrics(self) -> str:
        return f"{self.folder}/metrics.json"

    @property
    def record(self) -> str:
        return f"{self.folder}/run.json"

    @property
    def pictures(self) -> list[str]:
        return picture_paths(self.folder, self.figures)


def picture_paths(folder: str, figures: tuple[str, ...]) -> list[str]:
    return [f"{folder}/{name}.{suffix}" for name in figures for suffix in ("png", "pdf")]


def is_whole(path: str) -> bool:
    """Return whether the file exists and ends as its format does, which one that was cut off does not."""
    try:
        if path.endswith(".json"):
            return bool(read_json(path))
        with open(path, "rb") as stream:
            size = stream.seek(0, os.SEEK_END)
            stream.seek(max(size - _END_BYTES, 0))
            ending = stream.read()
    except (OSError, InputError):
        return False
    _, suffix = os.path.splitext(path)
    return size > 0 and _END_MARKS.get(suffix, b"") in ending


@dataclass(frozen=True)
class Listing:
    """All runs of a workflow, for the rules that review them. Snakemake would store a plain list in its records."""

    runs: list[RunFiles]

    def __repr__(self) -> str:
        """Return a short text, since Snakemake's report prints it among a job's parameters."""
        return counted(len(self.runs), "run")

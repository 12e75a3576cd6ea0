"""The files that a run leaves, and whether they are up to date."""

import os
from dataclasses import dataclass
from typing import Any

from rnnsynth.files import read_json
from rnnsynth.runs.stage_files import FOLDER

SYSTEM_FIGURES = ("orbits", "time_series", "error", "drift", "training", "dynamics", "potential")
SPIKE_FIGURES = ("raster", "firing")  # beside those
RECORDING_FIGURES = ("forecast", "free_run", "residuals", "frequency_response", "validation")


def fit_path(root: str, key: str) -> str:
    return f"{root}/{FOLDER}/fits/{key}.npz"


@dataclass(frozen=True)
class RunFiles:
    folder: str
    label: str  # the run's name in MLflow and in messages
    fit: str  # the path of its trained network, which other runs may share
    figures: tuple[str, ...] = ()  # by name
    swept: dict[str, Any] | None = None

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
        return [f"{self.folder}/{name}.{suffix}" for name in self.figures for suffix in ("png", "pdf")]

    def finished_since(self, time: float) -> bool:
        """Whether all its files exist, the last ones are new, and none is older than what it is made from."""
        try:
            record, network, metrics = map(os.path.getmtime, (self.record, self.network, self.metrics))
            last = min(map(os.path.getmtime, self.pictures), default=metrics)
        except OSError:
            return False
        return network <= metrics <= last and max(last, record) >= time

    def made_by(self, code: dict[str, str]) -> bool:
        """Whether all its files exist, and its record has those checksums of the code."""
        try:
            stored = read_json(self.record).get("code", {})
        except (OSError, ValueError):
            return False
        whole = all(map(os.path.exists, (self.network, self.metrics, *self.pictures)))
        return whole and code.items() <= stored.items()


@dataclass(frozen=True)
class Listing:
    """All runs of a workflow, for the rules that review them. Snakemake would store a plain list in its records."""

    runs: list[RunFiles]

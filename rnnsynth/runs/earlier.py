"""Finished runs of a sweep that no batch accounts for: an earlier release made them, or `stages/` was deleted."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rnnsynth.files import read_json
from rnnsynth.runs.code_hash import run_checksum
from rnnsynth.runs.plan import Plan
from rnnsynth.runs.points import Point
from rnnsynth.runs.run_files import RunFiles, is_whole

# A crash or a clock shows in a stored run's metrics by a reason or a warning that begins with one of these.
_STOPPED = ("its process", "the clock")


def _was_stopped(metrics: Mapping[str, Any]) -> bool:
    """Return whether the run crashed or was cut short, so that another try may end otherwise."""
    remarks = [metrics["reason"] or "", *metrics["warnings"]]
    return any(remark.startswith(_STOPPED) for remark in remarks)


def _has_stages(metrics: Mapping[str, Any], stages: list[str]) -> bool:
    """Return whether an earlier release's metrics come from at least those stages."""
    if metrics["status"] != "ok":
        return True
    has_run = {
        "certify": metrics.get("not_proved") != "no proof was asked for",
        "dynamics": "dynamics" in metrics or "valid_time" in metrics,  # earlier releases had none for a recording
        "stress": "stress" in metrics,
        "bifurcations": "bifurcations" in metrics,
    }
    return all(has_run.get(stage, True) for stage in stages)


def _can_be_kept(plan: Plan, folder: str, point: Point) -> bool:
    files = RunFiles(folder=f"{plan.root}/{folder}", label="", figures=plan.switches.figure_names(point.kind))
    paths = [files.network, files.metrics, files.record, *files.pictures]
    if not all(map(is_whole, paths)):
        return False

    record = read_json(files.record)
    metrics = read_json(files.metrics)
    if _was_stopped(metrics):
        return False
    if "checksum" in record:
        return record["checksum"] == run_checksum(point.kind, plan.switches)
    return _has_stages(metrics, plan.switches.stages(point.kind))


def earlier_runs(plan: Plan, points: Mapping[str, Point]) -> dict[str, Point]:
    """Return those of the points whose results are whole, and have all the stages that the plan asks for."""
    runs_folder = Path(plan.root, "runs")
    if not runs_folder.is_dir():
        return {}
    present = {f"runs/{name}" for name in os.listdir(runs_folder)}

    finished = {}
    for folder, point in points.items():
        if folder in present and _can_be_kept(plan, folder, point):
            finished[folder] = point
    return finished

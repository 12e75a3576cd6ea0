"""The message with which a call of the workflow ends: how many runs have succeeded, and which need a look."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from rnnsynth.files import read_json
from rnnsynth.runs.run_files import RunFiles
from rnnsynth.runs.summary import Row, is_finished, read_row
from rnnsynth.runs.verdict import is_judged, shortfalls, verdict

_MOST_NAMED = 10  # runs in each list


@dataclass
class _Endings:
    """How the runs have ended. A list of texts has a line for each run, with its label and the cause."""

    finished_count: int = 0
    warned_count: int = 0
    failed: list[str] = field(default_factory=list)
    not_following: list[str] = field(default_factory=list)  # whose networks do not follow the orbits
    cut_short: list[str] = field(default_factory=list)
    judged: list[Row] = field(default_factory=list)  # the runs of the paper's own recipe

    def add(self, files: RunFiles) -> None:
        """Count a finished run."""
        row = read_row(Path(files.folder), swept={})
        self.finished_count += 1
        if row["status"] == "failed":
            self.failed.append(f"{files.label}: {row['reason']}")
        if row["cut_short"]:
            self.cut_short.append(f"{files.label}: {row['cut_short']}")

        if is_judged(row):  # then the verdict speaks for it, and its warnings do not
            self.judged.append(row)
            return
        if row["warnings"]:
            self.warned_count += 1
        if row["status"] == "ok" and row.get("orbits_followed") is False:
            first_warning = read_json(files.metrics)["warnings"][0]
            self.not_following.append(f"{files.label}: {first_warning}")

    def counts(self, run_count: int) -> str:
        """Return a text such as "3 run(s): 2 ok, 1 failed"."""
        ok_count = self.finished_count - len(self.failed)
        text = f"{run_count} run(s): {ok_count} ok, {len(self.failed)} failed"
        if self.finished_count < run_count:
            text += f", {run_count - self.finished_count} not finished"
        if self.warned_count:
            text += f"; {self.warned_count} with warnings"
        return text


def _has_finished(files: RunFiles) -> bool:
    """Return whether the folder has this very run's results. Outside a sweep, it may hold another's."""
    return is_finished(Path(files.folder)) and read_json(files.record)["key"] == files.key


def _first_few(lines: list[str]) -> list[str]:
    """Return the first lines of a list, indented."""
    shown = lines[:_MOST_NAMED]
    if len(lines) > _MOST_NAMED:
        shown.append("...")
    return [f"  {line}" for line in shown]


def closing_message(root: str, runs: Sequence[RunFiles]) -> str:
    """Return how the runs have ended. Those of the paper's own recipe are judged by the verdict, which comes last."""
    endings = _Endings()
    for files in runs:
        if _has_finished(files):
            endings.add(files)

    lines = [f"{endings.counts(len(runs))}. The results are in {root}."]
    lines += _first_few(endings.failed)
    if endings.not_following:
        count = len(endings.not_following)
        lines.append(f"Of those that have a network, {count} must be used with care, as orbits_followed is false:")
        lines += _first_few(endings.not_following)
    if endings.cut_short:
        lines.append(f"The clock cut {len(endings.cut_short)} short. Run the same command again to try those anew:")
        lines += _first_few(endings.cut_short)

    tables = [table.as_text() for table in verdict(endings.judged)]
    return "\n\n".join(["\n".join(lines), *tables, *shortfalls(endings.judged)])

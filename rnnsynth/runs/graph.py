"""What the workflow's rules declare for each batch: their inputs, the values that they depend on, and their time.

Snakemake alone decides from these which jobs to run. Nothing here knows its flags.
"""

import math
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

from rnnsynth.errors import InputError
from rnnsynth.files import digest, project_root, write_text
from rnnsynth.pipeline.stages import DRAWINGS, STAGES
from rnnsynth.runs.batches import batches_of_one, fit_makers, fit_seconds, new_batches, stored_batches
from rnnsynth.runs.code_hash import code_hash, run_checksum, stage_modules
from rnnsynth.runs.earlier import earlier_runs
from rnnsynth.runs.orders import SHARED_STAGES, Batch, Member, batch_folder, order_path, read_order, stage_path
from rnnsynth.runs.plan import Plan
from rnnsynth.runs.run_files import RunFiles, is_whole
from rnnsynth.runs.stage_job import journal_path, unfinished_marker
from rnnsynth.runs.work import Work, members_for, needed_stages, own_files
from rnnsynth.settings import RECIPES

_MARGIN = 10  # the time to ask a cluster for, over the guess
_SCRIPT = project_root() / "workflow/scripts/stage.py"


class Graph:
    """`cores` tells how many cores to keep busy. On a cluster's node, a sweep's batches are read from their orders."""

    def __init__(self, plan: Plan, cores: Callable[[], int], is_on_node: bool = False) -> None:
        self.plan = plan
        self.kept: set[str] = set()  # the names of the batches whose runs an earlier release has finished
        self._cores = cores
        self._reads_orders = is_on_node and bool(plan.sweep)
        self._read: dict[str, Batch] = {}
        self._members: dict[tuple[str, str], list[Member]] = {}
        self._rounds: dict[tuple[str, str], int] = {}
        self._damaged: set[tuple[str, str]] = set()

    @cached_property
    def batches(self) -> dict[str, Batch]:
        """All batches by name, with those of a sweep's earlier calls."""
        plan = self.plan
        if not plan.sweep:
            return {batch.name: batch for batch in batches_of_one(plan.points)}
        stored = stored_batches(plan)
        placed = {member.folder for batch in stored if not batch.only_shares for member in batch.members}
        unplaced = {folder: point for folder, point in plan.points.items() if folder not in placed}
        finished = earlier_runs(plan, unplaced)
        waiting = {folder: point for folder, point in unplaced.items() if folder not in finished}
        kept = new_batches(finished, plan, self._cores(), {})
        self.kept = {batch.name for batch in kept}
        added = new_batches(waiting, plan, self._cores(), fit_makers(stored) if waiting else {})
        return {batch.name: batch for batch in (*stored, *kept, *added)}

    @cached_property
    def places(self) -> dict[str, tuple[Batch, Member]]:
        """The batch of each of the plan's runs, by the run's folder."""
        batches = [batch for batch in self.batches.values() if not batch.only_shares]
        places = {member.folder: (batch, member) for batch in batches for member in batch.members}
        return {folder: places[folder] for folder in self.plan.points}

    @cached_property
    def wanted(self) -> list[Batch]:
        """The batches that hold the plan's runs."""
        return list({batch.name: batch for batch, _ in self.places.values()}.values())

    @cached_property
    def runs(self) -> dict[str, RunFiles]:
        plan = self.plan
        figures = {kind: plan.switches.figure_names(kind) for batch in self.wanted for kind in batch.kinds}
        runs = {}
        for folder, (batch, member) in self.places.items():
            point = member.point
            fit = self.path(batch.maker(member, "train"), "train"), point.fit_key
            label = plan.short_label(point)
            runs[folder] = RunFiles(f"{plan.root}/{folder}", label, fit, figures[point.kind], point.swept, point.key)
        return runs

    def overview(self) -> str:
        """Return what the call is about, in a sentence or two."""
        points = self.plan.points
        fits = {point.fit_key for point in points.values()}
        text = f"{len(points)} run(s) from {len(fits)} trained network(s), in {self.plan.root}"
        kept = sum(batch.name in self.kept for batch, _ in self.places.values())
        if kept:
            text += f". {kept} finished run(s) without stage files are kept, though they may be an earlier release's."
            text += " To make them anew, add --forcerun train."
        return text

    def is_shared_by_fits(self, name: str) -> bool:
        """Return whether several fits are trained on the samples of that batch of one."""
        users = [batch for batch in self.batches.values() if batch.only_shares and name in batch.lenders]
        return len(users) > 1

    def batch(self, name: str) -> Batch:
        if self._reads_orders:
            if name not in self._read:
                text = Path(order_path(self.plan.root, name)).read_text(encoding="utf-8")
                self._read[name] = read_order(name, text, {})
            return self._read[name]
        if name not in self.batches:
            raise InputError(f"{name} is not among this config's runs. Pass the --config that has it.")
        return self.batches[name]

    def folder(self, name: str) -> Path:
        return Path(batch_folder(self.plan.root, name))

    def path(self, name: str, stage: str) -> str:
        return stage_path(self.plan.root, name, stage)

    def members(self, name: str, stage: str) -> list[Member]:
        if (name, stage) not in self._members:
            self._members[name, stage] = members_for(stage, self.batch(name), self.plan.switches)
        if not self._members[name, stage]:
            raise InputError(f"{name} has no stage {stage} with this config. Ask for another file, or switch it on.")
        return self._members[name, stage]

    def inputs(self, name: str, stage: str) -> list[str]:
        """Return the files of the earlier stages that this job reads."""
        batch, members = self.batch(name), self.members(name, stage)
        needs = {kind: needed_stages(stage, kind, self.plan.switches) for kind in batch.kinds}
        sources = {(batch.maker(member, need), need) for member in members for need in needs[member.point.kind]}
        return sorted(self.path(maker, need) for maker, need in sources)

    def last_files(self, name: str) -> list[str]:
        """Return the files of the batch's last stages."""
        stages = {"measure"}
        if self.plan.switches.figures:
            stages.update(stage for kind in self.batch(name).kinds for stage in self.plan.switches.drawings(kind))
        return [self.path(name, stage) for stage in sorted(stages)]

    def lasting_files(self, name: str) -> list[str]:
        """Return the files of all the batch's stages from its training on, also where another batch trains."""
        batch = self.batch(name)
        stages = {stage for kind in batch.kinds for stage in self.plan.switches.stages(kind)} - set(SHARED_STAGES)
        fits = {self.path(batch.maker(member, "train"), "train") for member in batch.members}
        return sorted(fits | {self.path(name, stage) for stage in stages})

    def choice_path(self, name: str) -> str:
        """Return the path of the empty file that says which run a batch of one stands for."""
        return f"{self.folder(name).as_posix()}/{self.batch(name).members[0].point.key}.chosen"

    def forget_other_choices(self) -> None:
        """So that going back to earlier settings makes their file anew."""
        for batch in () if self.plan.sweep else self.wanted:
            for path in self.folder(batch.name).glob("*.chosen"):
                if path != Path(self.choice_path(batch.name)):
                    path.unlink()

    def state(self, name: str, stage: str) -> str:
        """Return a checksum of all that the job's results depend on beside its inputs: its runs, and its code."""
        members, switches = self.members(name, stage), self.plan.switches
        kinds = {member.point.kind for member in members}
        modules = sorted({module for kind in kinds for module in stage_modules([stage], kind)})
        parts = [" ".join(member.point.key_of(stage) for member in members), code_hash(_SCRIPT, *modules)]
        if stage in ("certify", "figures"):
            parts.append(str(switches.dynamics))
        if stage == "measure":
            parts += sorted(" ".join(switches.stages(kind)) for kind in kinds)
        return digest(parts)

    def round(self, name: str, stage: str) -> int:
        """Return a number that rises when a job that has ended is to be done again.

        That is so if it was cut short, if a run crashed, or if one of the runs' own files is damaged or lost.
        """
        if self._reads_orders:
            return 0
        if (name, stage) not in self._rounds:
            if Path(self.path(name, stage)).exists() and self._has_damage(name, stage):
                self._damaged.add((name, stage))
            is_due = (name, stage) in self._damaged or unfinished_marker(self.folder(name), stage).exists()
            self._rounds[name, stage] = self._stored_round(name, stage) + is_due
        return self._rounds[name, stage]

    def _stored_round(self, name: str, stage: str) -> int:
        path = self.folder(name) / f"{stage}.round"
        return int(path.read_text()) if is_whole(str(path)) else 0

    def _has_damage(self, name: str, stage: str) -> bool:
        """A run that the plan no longer has may be deleted."""
        folders = [member.folder for member in self.members(name, stage) if member.folder in self.plan.points]
        return not all(is_whole(path) for folder in folders for path in own_files(stage, f"{self.plan.root}/{folder}"))

    def open_rounds(self) -> None:
        """Write down the rounds that this call begins, so that the next call declares the same."""
        for (name, stage), number in self._rounds.items():
            if number != self._stored_round(name, stage):
                write_text(self.folder(name) / f"{stage}.round", str(number))
                unfinished_marker(self.folder(name), stage).unlink(missing_ok=True)

    def close_journals(self) -> None:
        """Delete the journals of the jobs that are done, so that a job which is forced begins anew."""
        for name in self.batches if self.plan.sweep else ():
            for stage in (*STAGES, *DRAWINGS):
                is_done = Path(self.path(name, stage)).exists() or (stage == "sample" and self._is_trained(name))
                if is_done and not unfinished_marker(self.folder(name), stage).exists():
                    journal_path(self.folder(name), stage).unlink(missing_ok=True)

    def _is_trained(self, name: str) -> bool:
        """Snakemake deletes a sweep's samples then."""
        return Path(self.path(name, "train")).exists()

    def work(self, name: str, stage: str) -> Work:
        plan, batch = self.plan, self.batch(name)
        checksums = {kind: run_checksum(kind, plan.switches) for kind in batch.kinds} if stage == "measure" else {}
        self.round(name, stage)
        is_repair = (name, stage) in self._damaged
        return Work(stage, plan.root, batch, plan.switches, bool(plan.sweep), checksums, is_repair)

    def minutes(self, name: str, stage: str) -> int:
        """Return enough for the guess with its margin, and for the slowest fit to reach its time limit."""
        points = [member.point for member in self.members(name, stage)]
        row = (STAGES | DRAWINGS)[stage]
        if stage != "train":
            return math.ceil(row.minutes + _MARGIN * row.seconds * (len(points) - 1) / 60)
        slowest = max(RECIPES[point.settings.recipe].minutes(point.settings) for point in points)
        return math.ceil(row.minutes + slowest + _MARGIN * sum(map(fit_seconds, points[1:])) / 60)

    def gpus(self, name: str, stage: str) -> int:
        return max(member.point.gpus for member in self.members(name, stage)) if stage == "train" else 0

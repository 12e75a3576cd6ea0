"""What the workflow's rules declare for each batch: their inputs, the values that they depend on, and their time.

Snakemake alone decides from these which jobs to run. Nothing here knows its flags. A job is one stage of one batch, and
`name` is always a batch's name.
"""

import math
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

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
from rnnsynth.runs.work import Work, files_in_run_folder, members_for, needed_stages
from rnnsynth.settings import RECIPES

_MARGIN = 10  # the time to ask a cluster for, over the guess
_SCRIPT = project_root() / "workflow/scripts/stage.py"


class _Batching(NamedTuple):
    """How a plan's runs are divided."""

    batches: list[Batch]
    kept: set[str]  # the names of those whose runs were finished without stage files


def _sweep_batching(plan: Plan, cores: int) -> _Batching:
    """Return the batches of the sweep's earlier calls, and new ones for the runs that those lack."""
    stored = stored_batches(plan)
    placed: set[str] = set()
    for batch in stored:
        if not batch.only_shares:
            placed.update(member.folder for member in batch.members)
    unplaced = {folder: point for folder, point in plan.points.items() if folder not in placed}

    finished = earlier_runs(plan, unplaced)
    kept = new_batches(finished, plan, cores, makers={})

    waiting = {folder: point for folder, point in unplaced.items() if folder not in finished}
    added = new_batches(waiting, plan, cores, fit_makers(stored)) if waiting else []
    return _Batching(batches=[*stored, *kept, *added], kept={batch.name for batch in kept})


class Graph:
    """The batches of a plan, and what each of their jobs declares.

    `cores` tells how many cores to keep busy. On a cluster's node, a sweep's batches are read from their orders.
    """

    def __init__(self, plan: Plan, cores: Callable[[], int], is_on_node: bool = False) -> None:
        self.plan = plan
        self._cores = cores
        self._reads_orders = is_on_node and bool(plan.sweep)
        self._read_batches: dict[str, Batch] = {}
        # Snakemake asks about a job many times, and must get one answer. So these are kept, by batch and stage.
        self._members: dict[tuple[str, str], list[Member]] = {}
        self._rounds: dict[tuple[str, str], int] = {}
        self._damaged: set[tuple[str, str]] = set()

    # The batches and their runs.

    @cached_property
    def _batching(self) -> _Batching:
        if self.plan.sweep:
            return _sweep_batching(self.plan, self._cores())
        return _Batching(batches=batches_of_one(self.plan.points), kept=set())

    @cached_property
    def batches(self) -> dict[str, Batch]:
        """All batches by name, with those of a sweep's earlier calls."""
        return {batch.name: batch for batch in self._batching.batches}

    @property
    def kept(self) -> set[str]:
        """The names of the batches whose runs an earlier release has finished."""
        return self._batching.kept

    @cached_property
    def places(self) -> dict[str, tuple[Batch, Member]]:
        """The batch of each of the plan's runs, by the run's folder."""
        places = {}
        for batch in self.batches.values():
            if not batch.only_shares:
                for member in batch.members:
                    places[member.folder] = (batch, member)
        return {folder: places[folder] for folder in self.plan.points}

    @cached_property
    def wanted(self) -> list[Batch]:
        """The batches that hold the plan's runs."""
        by_name = {batch.name: batch for batch, _ in self.places.values()}
        return list(by_name.values())

    @cached_property
    def runs(self) -> dict[str, RunFiles]:
        """The files of each of the plan's runs, by the run's folder."""
        kinds = {kind for batch in self.wanted for kind in batch.kinds}
        figures = {kind: self.plan.switches.figure_names(kind) for kind in kinds}
        runs = {}
        for folder, (batch, member) in self.places.items():
            point = member.point
            fit_file = self.path(batch.maker(member, "train"), "train")
            runs[folder] = RunFiles(
                folder=f"{self.plan.root}/{folder}",
                label=self.plan.short_label(point),
                fit=(fit_file, point.fit_key),
                figures=figures[point.kind],
                swept=point.swept,
                key=point.key,
            )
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
            return self._batch_from_order(name)
        if name not in self.batches:
            raise InputError(f"{name} is not among this config's runs. Pass the --config that has it.")
        return self.batches[name]

    def _batch_from_order(self, name: str) -> Batch:
        if name not in self._read_batches:
            text = Path(order_path(self.plan.root, name)).read_text(encoding="utf-8")
            self._read_batches[name] = read_order(name, text, known={})
        return self._read_batches[name]

    def members(self, name: str, stage: str) -> list[Member]:
        """Return the members that the job works on."""
        if (name, stage) not in self._members:
            self._members[name, stage] = members_for(stage, self.batch(name), self.plan.switches)
        if not self._members[name, stage]:
            raise InputError(f"{name} has no stage {stage} with this config. Ask for another file, or switch it on.")
        return self._members[name, stage]

    # The files.

    def folder(self, name: str) -> Path:
        return Path(batch_folder(self.plan.root, name))

    def path(self, name: str, stage: str) -> str:
        """Return the path of the file that the job hands on."""
        return stage_path(self.plan.root, name, stage)

    def inputs(self, name: str, stage: str) -> list[str]:
        """Return the files of the earlier stages that this job reads."""
        batch = self.batch(name)
        needs = {kind: needed_stages(stage, kind, self.plan.switches) for kind in batch.kinds}
        earlier_jobs = set()
        for member in self.members(name, stage):
            for earlier_stage in needs[member.point.kind]:
                earlier_jobs.add((batch.maker(member, earlier_stage), earlier_stage))
        return sorted(self.path(maker, earlier_stage) for maker, earlier_stage in earlier_jobs)

    def last_files(self, name: str) -> list[str]:
        """Return the files of the batch's last stages."""
        stages = {"measure"}
        if self.plan.switches.figures:
            for kind in self.batch(name).kinds:
                stages.update(self.plan.switches.drawings(kind))
        return [self.path(name, stage) for stage in sorted(stages)]

    def lasting_files(self, name: str) -> list[str]:
        """Return the files of all the batch's stages from its training on, also where another batch trains."""
        batch = self.batch(name)
        stages = {stage for kind in batch.kinds for stage in self.plan.switches.stages(kind)}
        later_files = {self.path(name, stage) for stage in stages if stage not in SHARED_STAGES}
        fit_files = {self.path(batch.maker(member, "train"), "train") for member in batch.members}
        return sorted(fit_files | later_files)

    def choice_path(self, name: str) -> str:
        """Return the path of the empty file that says which run a batch of one stands for."""
        point = self.batch(name).members[0].point
        return f"{self.folder(name).as_posix()}/{point.key}.chosen"

    def forget_other_choices(self) -> None:
        """Delete the files of the runs that were chosen before, so that going back to one makes its file anew."""
        if self.plan.sweep:
            return
        for batch in self.wanted:
            chosen = Path(self.choice_path(batch.name))
            for path in self.folder(batch.name).glob("*.chosen"):
                if path != chosen:
                    path.unlink()

    # The parameters, by which Snakemake sees that a job is out of date.

    def state(self, name: str, stage: str) -> str:
        """Return a checksum of all that the job's results depend on beside its inputs: its runs, and its code."""
        members = self.members(name, stage)
        switches = self.plan.switches
        kinds = {member.point.kind for member in members}
        modules = {module for kind in kinds for module in stage_modules([stage], kind)}
        product_keys = " ".join(member.point.key_of(stage) for member in members)

        parts = [product_keys, code_hash(_SCRIPT, *sorted(modules))]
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
        if (name, stage) in self._rounds:
            return self._rounds[name, stage]

        has_ended = Path(self.path(name, stage)).exists()
        is_damaged = has_ended and self._has_damage(name, stage)
        if is_damaged:
            self._damaged.add((name, stage))

        number = self._stored_round(name, stage)
        if is_damaged or unfinished_marker(self.folder(name), stage).exists():
            number += 1
        self._rounds[name, stage] = number
        return number

    def _round_path(self, name: str, stage: str) -> Path:
        return self.folder(name) / f"{stage}.round"

    def _stored_round(self, name: str, stage: str) -> int:
        path = self._round_path(name, stage)
        return int(path.read_text()) if is_whole(str(path)) else 0

    def _has_damage(self, name: str, stage: str) -> bool:
        """Return whether a file that the job wrote into a run's folder is damaged or lost."""
        for member in self.members(name, stage):
            if member.folder not in self.plan.points:  # a run that the plan no longer has may be deleted
                continue
            paths = files_in_run_folder(stage, f"{self.plan.root}/{member.folder}")
            if not all(map(is_whole, paths)):
                return True
        return False

    def open_rounds(self) -> None:
        """Write down the rounds that this call begins, so that the next call declares the same."""
        for (name, stage), number in self._rounds.items():
            if number != self._stored_round(name, stage):
                write_text(self._round_path(name, stage), str(number))
                unfinished_marker(self.folder(name), stage).unlink(missing_ok=True)

    def close_journals(self) -> None:
        """Delete the journals of the jobs that are done, so that a job which is forced begins anew."""
        if not self.plan.sweep:
            return
        for name in self.batches:
            for stage in (*STAGES, *DRAWINGS):
                if self._is_done(name, stage):
                    journal_path(self.folder(name), stage).unlink(missing_ok=True)

    def _is_done(self, name: str, stage: str) -> bool:
        """Return whether a sweep's job has ended, and has not asked for another try."""
        has_ended = Path(self.path(name, stage)).exists()
        if stage == "sample" and not has_ended:  # Snakemake deletes the samples once the batch is trained
            has_ended = Path(self.path(name, "train")).exists()
        return has_ended and not unfinished_marker(self.folder(name), stage).exists()

    # What a job is told, and what it asks a cluster for.

    def work(self, name: str, stage: str) -> Work:
        batch = self.batch(name)
        checksums = {}
        if stage == "measure":
            checksums = {kind: run_checksum(kind, self.plan.switches) for kind in batch.kinds}
        self.round(name, stage)  # which looks for damage, unless it has done so already
        return Work(
            stage=stage,
            root=self.plan.root,
            batch=batch,
            switches=self.plan.switches,
            is_sweep=bool(self.plan.sweep),
            checksums=checksums,
            is_repair=(name, stage) in self._damaged,
        )

    def minutes(self, name: str, stage: str) -> int:
        """Return the minutes to ask a cluster for.

        They are the stage's own for one run, and the guess with its margin for each further run. In training, the
        slowest fit may also reach its time limit.
        """
        points = [member.point for member in self.members(name, stage)]
        declared = (STAGES | DRAWINGS)[stage]
        if stage != "train":
            further_minutes = _MARGIN * declared.seconds * (len(points) - 1) / 60
            return math.ceil(declared.minutes + further_minutes)

        slowest_fit = max(RECIPES[point.settings.recipe].minutes(point.settings) for point in points)
        further_minutes = _MARGIN * sum(map(fit_seconds, points[1:])) / 60
        return math.ceil(declared.minutes + slowest_fit + further_minutes)

    def gpus(self, name: str, stage: str) -> int:
        if stage != "train":
            return 0
        return max(member.point.gpus for member in self.members(name, stage))

"""One stage's work on one batch: reading earlier products, running the stage, and writing the runs' own files."""

import importlib
import os
import re
import shutil
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from rnnsynth.errors import InputError, RnnsynthError, reason_for
from rnnsynth.files import counted, to_json, write_arrays, write_text
from rnnsynth.pipeline.stages import DRAWINGS, STAGES, Argument, run_step
from rnnsynth.progress import logger
from rnnsynth.runs.orders import SHARED_STAGES, Batch, Member, batch_folder, stage_path
from rnnsynth.runs.points import FIGURES, RunKind, Switches
from rnnsynth.runs.provenance import provenance
from rnnsynth.runs.run_files import is_whole, picture_paths
from rnnsynth.runs.stage_files import Entry, StageFile

_STAGE_BY_PRODUCT: dict[str | None, str] = {stage.product: name for name, stage in STAGES.items()}
_EVERY_FIGURE = tuple(name for names in FIGURES.values() for name in names)
_ON_DYNAMICS = ("dynamics", "potential")  # the figures that are empty without that stage
_BLOCK_BYTES = 2**20  # that are read at once for a checksum
_LONGEST_LABEL = 150  # signs in the name of a folder of pictures, since file systems limit a name's length


class RunFailed(RnnsynthError):
    """This run has failed, in this stage or an earlier one. The batch's other runs go on."""


def reason_of(error: Exception, stage: str) -> str:
    """Return why a run failed. That is logged, with the traceback if the fault is rnnsynth's own."""
    reason = reason_for(error, stage)
    logger.error("failed: %s", reason, exc_info=None if isinstance(error, RnnsynthError) else error)
    return reason


def _loaded(module: str, name: str) -> Callable[..., Any]:
    """Return a function by its name, so that an edit of it does not make every stage anew."""
    return getattr(importlib.import_module(module), name)


def file_checksum(path: str) -> int:
    """Return the CRC-32 of a file, which may be too large to read at once."""
    checksum = 0
    with open(path, "rb") as stream:
        for block in iter(lambda: stream.read(_BLOCK_BYTES), b""):
            checksum = zlib.crc32(block, checksum)
    return checksum


def files_in_run_folder(stage: str, folder: str) -> list[str]:
    """Return the files that the stage writes into a run's folder."""
    if stage == "synthesize":
        return [f"{folder}/network.npz"]
    if stage == "measure":
        return [f"{folder}/metrics.json", f"{folder}/run.json"]
    return picture_paths(folder, FIGURES.get(stage, ()))


def needed_stages(stage: str, kind: RunKind, switches: Switches) -> list[str]:
    """Return the earlier stages whose products that one takes, for a run of that kind."""
    step = (STAGES | DRAWINGS)[stage].step(kind.recorded)
    if not step:
        return []
    makers = [_STAGE_BY_PRODUCT.get(argument) for argument in step.arguments]
    return [name for name in switches.stages(kind) if name in makers]


def members_for(stage: str, batch: Batch, switches: Switches) -> list[Member]:
    """Return the batch's members that the stage works on. Of those that share its product, the first stands for all."""
    kinds_with_stage = {kind for kind in batch.kinds if stage in switches.stages(kind) + switches.drawings(kind)}
    members = []
    for member in batch.members:
        is_made_elsewhere = stage in member.makers
        if member.point.kind in kinds_with_stage and not is_made_elsewhere:
            members.append(member)
    if stage not in SHARED_STAGES:
        return members

    by_key: dict[str, Member] = {}
    for member in members:
        by_key.setdefault(member.point.key_of(stage), member)
    return list(by_key.values())


@dataclass(frozen=True)
class Work:
    """All that a job is told."""

    stage: str
    root: str
    batch: Batch
    switches: Switches
    is_sweep: bool  # there, a failed run has a row with its reason. Elsewhere it fails the job
    checksums: dict[RunKind, str]  # for `measure`: of the code that makes each kind of run
    is_repair: bool = False  # whether it runs because a file was damaged. It then leaves the sound ones as they are

    def __repr__(self) -> str:
        """Return a short text, since Snakemake's report prints it among a job's parameters."""
        return f"{self.stage} on {counted(len(self.members), 'run')}"

    @cached_property
    def members(self) -> list[Member]:
        return members_for(self.stage, self.batch, self.switches)

    @property
    def folder(self) -> Path:
        return Path(batch_folder(self.root, self.batch.name))

    def key(self, member: Member) -> str:
        """Return the key of the member's entry in this stage."""
        return member.point.key_of(self.stage)

    def run_folder(self, member: Member) -> str:
        return f"{self.root}/{member.folder}"

    def has_its_files(self, member: Member) -> bool:
        """Return whether all that this stage writes into the member's folder is there, and whole."""
        return all(map(is_whole, files_in_run_folder(self.stage, self.run_folder(member))))


class Worker:
    """Does a `Work` for one member after another."""

    def __init__(self, work: Work) -> None:
        self.work = work
        self._files: dict[str, StageFile] = {}
        # For each stage, the key and the product that were read last. Members that share one follow each other.
        self._latest_keys: dict[str, str] = {}
        self._latest_products: dict[str, Any] = {}

    def _file(self, member: Member, stage: str) -> StageFile:
        path = stage_path(self.work.root, self.work.batch.maker(member, stage), stage)
        if path not in self._files:
            self._files[path] = StageFile(path)
        return self._files[path]

    def entry(self, member: Member, stage: str) -> Entry:
        """Return how that earlier stage has ended for the member."""
        file = self._file(member, stage)
        key = member.point.key_of(stage)
        if key not in file.entries:
            raise SystemExit(f"error: {file.path} lacks {member.point.label}. Add --forcerun {stage} to make it again.")
        return file.entries[key]

    def product(self, member: Member, stage: str) -> Any:
        """Return what that earlier stage made for the member. Raises RunFailed if it made nothing."""
        entry = self.entry(member, stage)
        if entry.failure:
            raise RunFailed(entry.failure)
        if stage == "synthesize":  # later stages judge the file that the user gets
            from rnnsynth.network import storage

            return storage.read(f"{self.work.run_folder(member)}/network.npz")

        if self._latest_keys.get(stage) != entry.key:
            self._latest_products[stage] = self._file(member, stage).product(entry.key)
            self._latest_keys[stage] = entry.key
        return self._latest_products[stage]

    def tasks_cut_short(self, member: Member, stages: list[str]) -> list[str]:
        """Return the tasks that a clock has ended in those earlier stages, each once."""
        tasks = []
        for stage in stages:
            tasks += self.entry(member, stage).cut_short
        return list(dict.fromkeys(tasks))

    def do(self, member: Member, crash: str | None = None) -> tuple[Entry, Any]:
        """Return the member's entry and product, and write its files.

        `crash` tells how the member's process has died. With it the stage is not run, and only that is written down.
        """
        stage = self.work.stage
        needed = needed_stages(stage, member.point.kind, self.work.switches)
        cut_short = self.tasks_cut_short(member, needed)

        product = None
        failure = crash
        if not crash:
            try:
                product = self._run_stage(member, needed, cut_short)
            except RunFailed as error:
                failure = str(error)
        if stage == "measure" and failure:
            failure_metrics = _loaded("rnnsynth.pipeline.outcome", "failure_metrics")
            product = failure_metrics(failure, cut_short)

        self._write_files(member, product, failure)
        if stage == "synthesize" or stage in DRAWINGS:
            # Their products are the run's own files. Snakemake sees a change of those by these checksums.
            product = [file_checksum(path) for path in files_in_run_folder(stage, self.work.run_folder(member))]
        entry = Entry(key=self.work.key(member), failure=failure, cut_short=cut_short, has_crashed=bool(crash))
        return entry, product

    def _arguments(self, member: Member, needed: list[str], cut_short: list[str]) -> dict[Argument, Any]:
        """Return all that the stage may take: the products of the needed stages, and what is given beside them."""
        point = member.point
        products: dict[Any, Any] = {STAGES[stage].product: self.product(member, stage) for stage in needed}
        return products | {
            "description": point.spec.description,
            "place": point.spec.path,
            "settings": point.settings_for(self.work.stage),
            "with_dynamics": self.work.switches.dynamics,
            "cut_short": cut_short,
            "folder": Path(self.work.run_folder(member)),
        }

    def _run_stage(self, member: Member, needed: list[str], cut_short: list[str]) -> Any:
        """Return the member's product, and add to `cut_short` each task that a clock ends.

        Raises RunFailed where only this run is to fail. Any other error ends the job.
        """
        stage = self.work.stage
        step = (STAGES | DRAWINGS)[stage].step(member.point.kind.recorded)
        assert step
        try:
            return run_step(stage, step, self._arguments(member, needed, cut_short), cut_short)
        except RunFailed:  # in an earlier stage, which has logged the reason
            raise
        except (MemoryError, OSError):  # no verdict on the run
            raise
        except Exception as error:
            is_full_disk = stage in DRAWINGS and isinstance(error, InputError)
            if is_full_disk or not self.work.is_sweep:
                raise
            raise RunFailed(reason_of(error, stage)) from None

    def _write_files(self, member: Member, product: Any, failure: str | None) -> None:
        """Write the stage's files into the run's folder. A run that has failed gets them too, with its reason."""
        stage = self.work.stage
        folder = Path(self.work.run_folder(member))
        if stage == "synthesize":
            _write_network(folder, product, failure)
        elif stage == "measure":
            self._write_json(folder / "metrics.json", product)
            self._write_json(folder / "run.json", self._record(member))
        elif stage in DRAWINGS and failure:  # otherwise the stage has saved its figures itself
            save_failure = _loaded("rnnsynth.pipeline.draw", "save_failure")
            save_failure(failure, [folder / name for name in FIGURES[stage]])

    def _write_json(self, path: Path, value: Any) -> None:
        text = to_json(value, indent=1) + "\n"
        can_stay = self.work.is_repair and path.exists() and path.read_bytes() == text.encode()
        if not can_stay:
            write_text(path, text)

    def _record(self, member: Member) -> dict[str, Any]:
        """Return the contents of `run.json`."""
        is_trained = not self.entry(member, "train").failure
        seconds = self.product(member, "train").seconds if is_trained else None
        checksum = self.work.checksums[member.point.kind]
        return {**member.point.record, **provenance(), "training_seconds": seconds, "checksum": checksum}


def _write_network(folder: Path, network: Any, failure: str | None) -> None:
    """Write the run's network file. If that changes it, the other files go, as they must not pass for the new one's."""
    from rnnsynth.network import storage

    path = folder / "network.npz"
    before = path.read_bytes() if path.exists() else None
    if failure:
        write_arrays(path, {"failure": failure})
    else:
        storage.save(network, path)

    if path.read_bytes() != before:
        stale_files = files_in_run_folder("measure", str(folder)) + picture_paths(str(folder), _EVERY_FIGURE)
        for stale in stale_files:
            Path(stale).unlink(missing_ok=True)


def shown_figures(stage: str, switches: Switches) -> list[str]:
    """Return those of the stage's figures that have something to show in the report."""
    return [name for name in FIGURES[stage] if switches.dynamics or name not in _ON_DYNAMICS]


def gather_pictures(work: Work, target: str) -> None:
    """Link a batch's pictures into the folder that Snakemake's report reads, as `<run>/<figure>.png`."""
    names = shown_figures(work.stage, work.switches)
    for member in work.members:
        label = re.sub(r"[^\w =.+-]", "_", member.point.label)[:_LONGEST_LABEL]
        folder = Path(target, label)
        if folder.exists():  # two labels that differ only in signs which a path cannot hold
            folder = Path(target, f"{label} {member.point.key}")
        folder.mkdir(parents=True)
        for name in names:
            link_or_copy(Path(work.run_folder(member), f"{name}.png"), folder / f"{name}.png")


def link_or_copy(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:  # not every file system has hard links
        shutil.copyfile(source, target)

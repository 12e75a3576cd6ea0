"""How runs are divided into batches, so that Python starts once for many small runs.

Outside a sweep, each run is a batch of one. A sweep's batch is named by its members and keeps them: a larger grid adds
batches, and changes none.

A sweep's new runs are divided by guesses at their seconds. The runs that share a fit form a group, which stays
together where it can. The groups are cut into waves, each with the work of one batch for every core, and each wave is
dealt among its batches.
"""

import heapq
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from rnnsynth.files import digest
from rnnsynth.pipeline.stages import DRAWINGS, STAGES
from rnnsynth.runs.orders import SHARED_STAGES, Batch, Member, read_order
from rnnsynth.runs.plan import Plan
from rnnsynth.runs.points import Point, RunKind, Switches
from rnnsynth.runs.stage_files import FOLDER
from rnnsynth.settings import RECIPES

MOST_RUNS = 1000  # in a batch, so that its files stay small
_BATCH_SECONDS = 120  # beside which starting its jobs costs little: 5 s here, and 15 s on Slurm
_MOST_BATCHES = 400  # of a long sweep, since Snakemake plans about 1,000 jobs a second and sites limit the queue
_RECORDING_SECONDS = 30  # typical of the shipped examples


def fit_seconds(point: Point) -> float:
    """Return a guess at the time that the run's training takes."""
    if point.spec.recorded:
        return min(_RECORDING_SECONDS, point.settings.time_limit)
    equation_count = len(point.spec.description.get("equations", ""))
    return RECIPES[point.settings.recipe].seconds(point.settings, equation_count)


def _later_seconds(kind: RunKind, switches: Switches) -> float:
    """Return a guess at the time that one run takes after its training."""
    seconds = sum(STAGES[name].seconds for name in switches.stages(kind))
    if switches.figures:
        seconds += sum(DRAWINGS[name].seconds for name in switches.drawings(kind))
    return seconds


def batches_of_one(points: Mapping[str, Point]) -> list[Batch]:
    """Return a batch for each run, under its folder's name, and one for each spec, set of samples and fit."""
    batches = {}
    for folder, point in points.items():
        makers: dict[str, str] = {}
        for stage in SHARED_STAGES:
            name = f"{stage}/{point.key_of(stage)}"
            batches[name] = Batch(name, [Member(folder, point, dict(makers))], only_shares=True)
            makers[stage] = name
        batches[folder] = Batch(folder, [Member(folder, point, makers)])
    return list(batches.values())


def stored_batches(plan: Plan) -> list[Batch]:
    """Return the batches of a sweep's earlier calls, without any whose order or whose lender's order is lost."""
    batches = {}
    for path in sorted(Path(plan.root, FOLDER).glob("*/order.json")):
        name = path.parent.name
        try:
            batches[name] = read_order(name, path.read_text(encoding="utf-8"), plan.points)
        except ValueError:  # the order is damaged
            continue
    return [batch for batch in batches.values() if batch.lenders <= batches.keys()]


@dataclass(frozen=True)
class _FitGroup:
    """The runs that share one fit, with guesses at their seconds."""

    folders: list[str]
    fit_seconds: float
    seconds_per_run: float  # after the fit

    @property
    def later_seconds(self) -> float:
        return self.seconds_per_run * len(self.folders)

    @property
    def seconds(self) -> float:
        return self.fit_seconds + self.later_seconds


@dataclass(frozen=True)
class _Piece:
    """Runs that go into the same batch, and a guess at their seconds."""

    folders: list[str]
    seconds: float


def _folders_by_fit(points: Mapping[str, Point]) -> list[list[str]]:
    """Return the folders that share each fit, with the fits of one spec and of one seed next to each other."""
    by_spec: dict[str, dict[int, dict[str, list[str]]]] = {}
    for folder, point in points.items():
        by_seed = by_spec.setdefault(point.spec.key, {})
        by_fit = by_seed.setdefault(point.settings.seed, {})
        by_fit.setdefault(point.fit_key, []).append(folder)

    ordered: list[list[str]] = []
    for by_seed in by_spec.values():
        for by_fit in by_seed.values():
            ordered += by_fit.values()
    return ordered


def _fit_groups(points: Mapping[str, Point], switches: Switches) -> list[_FitGroup]:
    """Return the groups with their guesses, for which each group's first run stands for all."""
    seconds_by_kind: dict[RunKind, float] = {}
    groups = []
    for folders in _folders_by_fit(points):
        first = points[folders[0]]
        if first.kind not in seconds_by_kind:
            seconds_by_kind[first.kind] = _later_seconds(first.kind, switches)
        groups.append(_FitGroup(folders, fit_seconds=fit_seconds(first), seconds_per_run=seconds_by_kind[first.kind]))
    return groups


def _seconds_per_batch(groups: Sequence[_FitGroup], cores: int) -> float:
    total = sum(group.seconds for group in groups)
    preferred = max(_BATCH_SECONDS, total / _MOST_BATCHES)
    return min(preferred, total / cores)  # no core is left without work


def _pieces(group: _FitGroup, batch_seconds: float) -> list[_Piece]:
    """Return the group as one piece. Its runs are parted only if they would fill a batch without their fit."""
    is_too_long = group.later_seconds > max(batch_seconds, group.fit_seconds)
    if is_too_long or len(group.folders) > MOST_RUNS:
        return [_Piece([folder], group.seconds_per_run) for folder in group.folders]
    return [_Piece(group.folders, group.seconds)]


def _waves(pieces: Sequence[_Piece], most_seconds: float, most_runs: int) -> Iterator[list[_Piece]]:
    """Yield lists of consecutive pieces. Each ends with the piece by which it reaches either limit."""
    wave: list[_Piece] = []
    seconds = 0.0
    run_count = 0
    for piece in pieces:
        wave.append(piece)
        seconds += piece.seconds
        run_count += len(piece.folders)
        if seconds > most_seconds or run_count >= most_runs:
            yield wave
            wave = []
            seconds = 0.0
            run_count = 0
    if wave:
        yield wave


def _dealt(wave: Sequence[_Piece], batch_seconds: float, cores: int) -> list[list[str]]:
    """Return the folders of batches that run side by side. Each piece goes to the one with the least work so far.

    So each batch gets its share of every system, and a wrong guess at the seconds of one delays all alike.
    """
    needed_by_size = math.ceil(sum(len(piece.folders) for piece in wave) / MOST_RUNS)
    needed_by_time = round(sum(piece.seconds for piece in wave) / batch_seconds)
    batch_count = min(max(needed_by_size, needed_by_time), cores, len(wave))

    batches: list[list[str]] = [[] for _ in range(batch_count)]
    loads = [(0.0, number) for number in range(batch_count)]  # a heap of each batch's seconds
    for piece in wave:
        least_load, number = loads[0]
        batches[number] += piece.folders
        heapq.heapreplace(loads, (least_load + piece.seconds, number))
    return batches


def _divided(points: Mapping[str, Point], plan: Plan, cores: int) -> list[list[str]]:
    """Return the folders of each batch."""
    if plan.batch:  # the user has chosen the number of runs
        folders = list(chain.from_iterable(_folders_by_fit(points)))
        return [folders[start : start + plan.batch] for start in range(0, len(folders), plan.batch)]

    groups = _fit_groups(points, plan.switches)
    batch_seconds = _seconds_per_batch(groups, cores)
    pieces = [piece for group in groups for piece in _pieces(group, batch_seconds)]
    batches = []
    for wave in _waves(pieces, most_seconds=batch_seconds * cores, most_runs=MOST_RUNS * cores):
        batches += _dealt(wave, batch_seconds, cores)
    return batches


def _apart_by_recording(points: Mapping[str, Point]) -> list[dict[str, Point]]:
    """Return the runs on each recording by themselves, and all runs on equations together.

    So a batch never reads a file that the sweep no longer names.
    """
    by_recording: dict[str | None, dict[str, Point]] = {}
    for folder, point in points.items():
        recording = point.spec.key if point.spec.recorded else None
        by_recording.setdefault(recording, {})[folder] = point
    return list(by_recording.values())


def _named_batch(members: list[Member], only_shares: bool = False) -> Batch:
    """Return the batch whose name is a checksum of its runs, and of where they get their fits."""
    runs = [f"{member.folder} {member.makers.get('train')}" for member in members]
    return Batch(digest([only_shares, *runs]), members, only_shares)


def _lending_batches(
    divided: Sequence[list[str]], points: Mapping[str, Point], makers: Mapping[str, str]
) -> list[Batch]:
    """Return a batch that only trains, for each fit that several of the new batches need and that has no maker yet."""
    first_users: dict[str, int] = {}
    lenders: dict[str, Batch] = {}
    for number, folders in enumerate(divided):
        for folder in folders:
            fit_key = points[folder].fit_key
            first_user = first_users.setdefault(fit_key, number)
            has_maker = fit_key in makers or fit_key in lenders
            if first_user != number and not has_maker:
                lenders[fit_key] = _named_batch([Member(folder, points[folder], {})], only_shares=True)
    return list(lenders.values())


def _member(folder: str, point: Point, makers: Mapping[str, str]) -> Member:
    """Return the member for that run. A batch that trains its fit makes its other shared products too."""
    maker = makers.get(point.fit_key)
    if maker:
        return Member(folder, point, dict.fromkeys(SHARED_STAGES, maker))
    return Member(folder, point, {})


def fit_makers(batches: Sequence[Batch]) -> dict[str, str]:
    """Return the name of the batch that trains each fit, by the fit's key."""
    makers = {}
    for batch in batches:
        for member in batch.members:
            if not member.makers:
                makers[member.point.fit_key] = batch.name
    return makers


def new_batches(points: Mapping[str, Point], plan: Plan, cores: int, makers: Mapping[str, str]) -> list[Batch]:
    """Return batches for those runs of a sweep. `makers` names the batches that train some of their fits already."""
    divided = []
    for related_points in _apart_by_recording(points):
        divided += _divided(related_points, plan, cores)

    batches = _lending_batches(divided, points, makers)
    all_makers = {**makers, **fit_makers(batches)}
    for folders in divided:
        members = [_member(folder, points[folder], all_makers) for folder in folders]
        batches.append(_named_batch(members))
    return batches

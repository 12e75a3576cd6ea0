"""How runs are divided into batches, so that Python starts once for many small runs.

Outside a sweep, each run is a batch of one. A sweep's batch is named by its members and keeps them: a larger grid adds
batches, and changes none.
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
    return RECIPES[point.settings.recipe].seconds(point.settings, len(point.spec.description.get("equations", "")))


def _later_seconds(kind: RunKind, switches: Switches) -> float:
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
        try:
            batches[path.parent.name] = read_order(path.parent.name, path.read_text(encoding="utf-8"), plan.points)
        except ValueError:
            continue
    return [batch for batch in batches.values() if batch.lenders <= batches.keys()]


@dataclass(frozen=True)
class _Piece:
    """Runs that go into the same batch, and a guess at their seconds."""

    folders: list[str]
    seconds: float


def _by_fit(points: Mapping[str, Point]) -> list[list[str]]:
    """Return the folders that share each fit, with the fits of one spec and of one seed next to each other."""
    tree: dict[str, dict[int, dict[str, list[str]]]] = {}
    for folder, point in points.items():
        fits = tree.setdefault(point.spec.key, {}).setdefault(point.settings.seed, {})
        fits.setdefault(point.fit_key, []).append(folder)
    return [folders for seeds in tree.values() for fits in seeds.values() for folders in fits.values()]


def _rounds(pieces: Sequence[_Piece], seconds: float, runs: int) -> Iterator[list[_Piece]]:
    """Yield consecutive pieces, until they reach either limit."""
    taken: list[_Piece] = []
    spent = 0.0
    count = 0
    for piece in pieces:
        taken.append(piece)
        spent += piece.seconds
        count += len(piece.folders)
        if spent > seconds or count >= runs:
            yield taken
            taken, spent, count = [], 0.0, 0
    if taken:
        yield taken


def _dealt(pieces: Sequence[_Piece], seconds: float, cores: int) -> list[list[str]]:
    """Deal the pieces among batches that run side by side.

    Each batch gets its share of every system, so that a wrong guess at the seconds of one delays all alike.
    """
    by_size = math.ceil(sum(len(piece.folders) for piece in pieces) / MOST_RUNS)
    by_time = round(sum(piece.seconds for piece in pieces) / seconds)
    count = min(max(by_size, by_time), cores, len(pieces))
    batches: list[list[str]] = [[] for _ in range(count)]
    loads = [(0.0, number) for number in range(count)]
    for piece in pieces:
        load, number = loads[0]
        batches[number] += piece.folders
        heapq.heapreplace(loads, (load + piece.seconds, number))
    return batches


def _divided(points: Mapping[str, Point], plan: Plan, cores: int) -> list[list[str]]:
    """Return the folders of each batch. Runs that share a fit are parted only if they would fill a batch without it."""
    groups = _by_fit(points)
    if plan.batch:
        folders = list(chain.from_iterable(groups))
        return [folders[start : start + plan.batch] for start in range(0, len(folders), plan.batch)]
    firsts = [points[group[0]] for group in groups]
    later_by_kind = {kind: _later_seconds(kind, plan.switches) for kind in {point.kind for point in firsts}}
    costs = [(fit_seconds(point), later_by_kind[point.kind]) for point in firsts]
    total = sum(fit + later * len(group) for group, (fit, later) in zip(groups, costs))
    seconds = max(_BATCH_SECONDS, total / _MOST_BATCHES)
    seconds = min(seconds, total / cores)  # no core is left without work
    pieces = []
    for group, (fit, later) in zip(groups, costs):
        if later * len(group) > max(seconds, fit) or len(group) > MOST_RUNS:
            pieces += [_Piece([folder], later) for folder in group]
        else:
            pieces.append(_Piece(group, fit + later * len(group)))
    rounds = _rounds(pieces, seconds * cores, MOST_RUNS * cores)
    return [batch for side_by_side in rounds for batch in _dealt(side_by_side, seconds, cores)]


def _named(members: list[Member], only_shares: bool = False) -> Batch:
    name = digest([only_shares, *(f"{member.folder} {member.makers.get('train')}" for member in members)])
    return Batch(name, members, only_shares)


def fit_makers(batches: Sequence[Batch]) -> dict[str, str]:
    """Return the name of the batch that trains each fit, by the fit's key."""
    return {member.point.fit_key: batch.name for batch in batches for member in batch.members if not member.makers}


def new_batches(points: Mapping[str, Point], plan: Plan, cores: int, makers: Mapping[str, str]) -> list[Batch]:
    """Return batches for those runs of a sweep. `makers` names the batches that train some of their fits already.

    A fit that several new batches need gets a batch of its own. Runs on a recording are batched with no other system's,
    so that a batch never reads a file that the sweep no longer names.
    """
    by_recording: dict[str, dict[str, Point]] = {}
    for folder, point in points.items():
        by_recording.setdefault(point.spec.key if point.spec.recorded else "", {})[folder] = point
    divided = [folders for part in by_recording.values() for folders in _divided(part, plan, cores)]

    batches = []
    makers = dict(makers)
    first_user: dict[str, int] = {}
    for number, folders in enumerate(divided):
        for folder in folders:
            key = points[folder].fit_key
            if first_user.setdefault(key, number) != number and key not in makers:
                batches.append(_named([Member(folder, points[folder], {})], only_shares=True))
                makers[key] = batches[-1].name
    for folders in divided:
        members = []
        for folder in folders:
            maker = makers.get(points[folder].fit_key)
            members.append(Member(folder, points[folder], dict.fromkeys(SHARED_STAGES, maker) if maker else {}))
        batches.append(_named(members))
    return batches

"""Batches: many small runs of a sweep in one job, so that Python starts once for all of them.

Only runs that are not up to date are put into batches, so a batch's members cannot be told from the config. They are
written down as an `Order`, which is all that the job reads.
"""

import heapq
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, Literal

from rnnsynth.files import digest
from rnnsynth.pipeline.stages import STAGES
from rnnsynth.runs.code_hash import code_hash
from rnnsynth.runs.plan import Plan, Point, Spec, Switches
from rnnsynth.runs.run_files import RECORDING_FIGURES, SPIKE_FIGURES, SYSTEM_FIGURES, RunFiles, fit_path
from rnnsynth.settings import RECIPES, Settings

Forced = Literal["fits", "runs"] | None  # what is made again even if it is up to date; "fits" implies their runs

MOST_RUNS = 1000  # in a batch, so that its order and its log stay small
_LOCAL_SECONDS, _CLUSTER_SECONDS = 60, 120  # beside which a job's start costs little: 3 s here, and 10 s on Slurm
_JOBS_PER_SLOT = 4  # in a long sweep. Fewer would leave slots idle at its end, since the times are guesses
_FIGURE_SECONDS, _RECORDING_SECONDS = 4, 30  # typical of the shipped examples
_MARGIN = 10  # the time to ask a cluster for, over the guess
_START_MINUTES = 5  # for compiling the solvers on a new node


def files_of(plan: Plan, folder: str, point: Point) -> RunFiles:
    names: tuple[str, ...] = RECORDING_FIGURES if point.spec.recorded else SYSTEM_FIGURES
    names += SPIKE_FIGURES * point.settings.spikes
    names += ("bifurcations",) * ("diagram" in plan.switches.steps(point))
    names = names + ("stress",) * ("stress" in plan.switches.steps(point)) if plan.switches.figures else ()
    return RunFiles(
        f"{plan.root}/{folder}", plan.short_label(point), fit_path(plan.root, point.fit_key), names, point.swept
    )


def fit_code(point: Point) -> str:
    """A checksum of the code that makes that run's fit."""
    early = (STAGES[name].step(point.spec.recorded) for name in ("spec", "sample", "train"))
    return code_hash(None, point.trainer, *(step.module for step in early if step))


def run_code(point: Point, switches: Switches) -> dict[str, str]:
    """Checksums of the code that makes that run's numbers, with the stages that are on, and its figures."""
    steps = switches.steps(point)
    code = {"stages": digest([*steps, code_hash(None, point.trainer, *(step.module for step in steps.values()))])}
    return code | ({"figures": code_hash(None, "rnnsynth.pipeline.draw")} if switches.figures else {})


@dataclass(frozen=True)
class Member:
    files: RunFiles
    spec: str  # its key
    settings: Settings


@dataclass(frozen=True)
class Order:
    """One batch. Members that share samples or a fit stand together."""

    members: list[Member]
    specs: dict[str, Spec]
    switches: Switches
    shared_fits: list[str]  # the paths of those that other batches need too, which the rule `train` makes
    forced: Forced
    retries: int
    minutes: int  # to ask a cluster for
    gpus: int

    def point(self, member: Member) -> Point:
        return Point(self.specs[member.spec], member.settings, member.files.swept or {})


@dataclass(frozen=True)
class _Piece:
    """Runs that go into the same batch, and a guess at their seconds."""

    folders: list[str]
    seconds: float


def _fit_seconds(point: Point) -> float:
    if point.spec.recorded:
        return min(_RECORDING_SECONDS, point.settings.time_limit)
    return RECIPES[point.settings.recipe].seconds(point.settings, len(point.spec.description.get("equations", "")))


def _later_seconds(point: Point, switches: Switches) -> float:
    products = switches.steps(point)
    return sum(stage.seconds for stage in STAGES.values() if stage.product in products) + (
        _FIGURE_SECONDS * switches.figures
    )


def _by_fit(points: Mapping[str, Point]) -> list[list[str]]:
    """The folders that share each fit, with the fits of one spec and of one set of samples next to each other."""
    tree: dict[str, dict[str, dict[str, list[str]]]] = {}
    for folder, point in points.items():
        fits = tree.setdefault(point.spec.key, {}).setdefault(point.sample_key, {})
        fits.setdefault(point.fit_key, []).append(folder)
    return [folders for samples in tree.values() for fits in samples.values() for folders in fits.values()]


def _rounds(pieces: Sequence[_Piece], seconds: float, runs: int) -> Iterator[list[_Piece]]:
    """Consecutive pieces, until they reach either limit."""
    taken: list[_Piece] = []
    spent, count = 0.0, 0
    for piece in pieces:
        taken.append(piece)
        spent, count = spent + piece.seconds, count + len(piece.folders)
        if spent > seconds or count >= runs:
            yield taken
            taken, spent, count = [], 0.0, 0
    if taken:
        yield taken


def _dealt(pieces: Sequence[_Piece], seconds: float, slots: int) -> list[list[str]]:
    """Among batches that run side by side. Each gets its share of every system, so that a wrong guess at the seconds
    of one delays all alike."""
    fewest = math.ceil(sum(len(piece.folders) for piece in pieces) / MOST_RUNS)
    count = min(max(round(sum(piece.seconds for piece in pieces) / seconds), fewest), slots, len(pieces))
    batches: list[list[str]] = [[] for _ in range(count)]
    loads = [(0.0, number) for number in range(count)]
    for piece in pieces:
        load, number = loads[0]
        batches[number] += piece.folders
        heapq.heapreplace(loads, (load + piece.seconds, number))
    return batches


def _divided(points: Mapping[str, Point], plan: Plan, slots: int, local: bool) -> list[list[str]]:
    """The folders of each batch. Runs that share a fit are parted only if they would fill a batch without it."""
    groups = _by_fit(points)
    if plan.batch:
        folders = list(chain.from_iterable(groups))
        return [folders[start : start + plan.batch] for start in range(0, len(folders), plan.batch)]
    costs = [(_fit_seconds(points[group[0]]), _later_seconds(points[group[0]], plan.switches)) for group in groups]
    total = sum(fit + later * len(group) for group, (fit, later) in zip(groups, costs))
    seconds = max(_LOCAL_SECONDS if local else _CLUSTER_SECONDS, total / (_JOBS_PER_SLOT * slots))
    seconds = min(seconds, total / slots) if local else seconds  # no core of this machine is left without work
    pieces = []
    for group, (fit, later) in zip(groups, costs):
        if later * len(group) > max(seconds, fit) or len(group) > MOST_RUNS:
            pieces += [_Piece([folder], later) for folder in group]
        else:
            pieces.append(_Piece(group, fit + later * len(group)))
    return [
        batch for each in _rounds(pieces, seconds * slots, MOST_RUNS * slots) for batch in _dealt(each, seconds, slots)
    ]


def _minutes(points: Sequence[Point], switches: Switches) -> int:
    """Enough for the guess with its margin, and for the slowest fit to reach its time limit."""
    fits = {point.fit_key: point for point in points}.values()
    seconds = sum(map(_fit_seconds, fits)) + sum(_later_seconds(point, switches) for point in points)
    slowest = max(RECIPES[point.settings.recipe].minutes(point.settings) for point in fits)
    return math.ceil(_START_MINUTES + slowest + _MARGIN * seconds / 60)


def gpus(point: Point) -> int:
    """Enough that the device's number exists."""
    kind, _, number = point.fit_settings.device.partition(":")
    return int(number or 0) + 1 if kind == "cuda" else 0


def make_orders(plan: Plan, waiting: Mapping[str, RunFiles], slots: int, local: bool, **terms: Any) -> list[Order]:
    """For the runs that are waiting, by folder. `slots` jobs can run at once, and `terms` go into every order."""
    batches = _divided({folder: plan.points[folder] for folder in waiting}, plan, slots, local)
    users: dict[str, set[int]] = {}
    for number, folders in enumerate(batches):
        for folder in folders:
            users.setdefault(waiting[folder].fit, set()).add(number)
    orders = []
    for folders in batches:
        points = [plan.points[folder] for folder in folders]
        members = [Member(waiting[folder], point.spec.key, point.settings) for folder, point in zip(folders, points)]
        shared = sorted({member.files.fit for member in members if len(users[member.files.fit]) > 1})
        trained = [point for point, member in zip(points, members) if member.files.fit not in shared]
        orders.append(
            Order(
                members,
                {point.spec.key: point.spec for point in points},
                plan.switches,
                shared,
                minutes=_minutes(points, plan.switches),
                gpus=max(map(gpus, trained), default=0),
                **terms,
            )
        )
    return orders

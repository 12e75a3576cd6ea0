"""A batch: the runs that one job of each stage works on. A sweep writes each batch down as an order, and keeps it."""

import json
from dataclasses import dataclass
from functools import cached_property

from rnnsynth.files import to_json
from rnnsynth.runs.points import Point, RunKind, Spec
from rnnsynth.runs.stage_files import FOLDER
from rnnsynth.settings import Settings

SHARED_STAGES = ("spec", "sample", "train")  # whose products several runs may share


def batch_folder(root: str, name: str) -> str:
    return f"{root}/{FOLDER}/{name}"


def stage_path(root: str, name: str, stage: str) -> str:
    """Return the path of the file that the stage's job for that batch hands on."""
    return f"{batch_folder(root, name)}/{stage}.entries"


def order_path(root: str, name: str) -> str:
    return f"{batch_folder(root, name)}/order.json"


@dataclass(frozen=True)
class Member:
    """One run of a batch."""

    folder: str  # of the run, within the workflow's root
    point: Point
    makers: dict[str, str]  # for a shared stage whose product another batch makes: that batch's name


@dataclass(frozen=True)
class Batch:
    """The runs that one job of each stage works on."""

    name: str
    members: list[Member]  # those that share a product stand together
    only_shares: bool = False  # whether it just makes shared products, for runs that other batches finish

    def maker(self, member: Member, stage: str) -> str:
        """Return the name of the batch that does that stage for that member."""
        return member.makers.get(stage, self.name)

    @cached_property
    def kinds(self) -> set[RunKind]:
        return {member.point.kind for member in self.members}

    @cached_property
    def lenders(self) -> set[str]:
        """The names of the other batches whose products it needs."""
        return {name for member in self.members for name in member.makers.values()}

    def as_order(self) -> str:
        """Return the text from which `read_order` makes this batch again."""
        specs = {}
        members = []
        for member in self.members:
            point = member.point
            specs[point.spec.key] = [point.spec.path, point.spec.description, point.spec.recordings]
            members.append([member.folder, point.spec.key, point.settings.changed, point.swept, member.makers])
        return json.dumps({"only_shares": self.only_shares, "specs": to_json(specs), "members": members})


def read_order(name: str, text: str, known: dict[str, Point]) -> Batch:
    """Return the batch of that order. A run whose folder is `known` takes that point, whose paths are today's."""
    order = json.loads(text)
    specs = {}
    for key, (path, description, recordings) in json.loads(order["specs"]).items():
        specs[key] = Spec(path=path, description=description, recordings=recordings)

    members = []
    for folder, spec_key, settings, swept, makers in order["members"]:
        if folder in known:
            point = known[folder]
        else:
            point = Point(spec=specs[spec_key], settings=Settings(**settings), swept=swept)
        members.append(Member(folder, point, makers))
    return Batch(name, members, only_shares=order["only_shares"])

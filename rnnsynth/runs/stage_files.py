"""What one stage's job hands to the next: a file with an entry for each run of its batch, without pickle.

An entry is a line of JSON, and then the product as an .npz file of the length that the line gives. Entries are only
ever appended, so a job that is killed can go on from its last whole one. These files are a cache: a change to the code
that writes them makes them anew.
"""

import dataclasses
import importlib
import io
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rnnsynth.files import PathLike

# Their folder. Snakemake sees a change of code only where its own records were kept, and a results folder may be copied
# without them. So raise the number whenever a product's class moves or changes its fields.
FOLDER = "stages/6"


def to_bytes(product: Any) -> bytes:
    """Encode the package's dataclasses, with the arrays, mappings, lists and tuples in them."""
    arrays: dict[str, Any] = {}

    def encoded(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[key := f"array{len(arrays)}"] = value
            return {"array": key}
        if dataclasses.is_dataclass(value):
            fields = {field.name: encoded(getattr(value, field.name)) for field in dataclasses.fields(value)}
            return {"class": [type(value).__module__.removeprefix("rnnsynth."), type(value).__name__], "fields": fields}
        if isinstance(value, Mapping):
            return {"mapping": {key: encoded(item) for key, item in value.items()}}
        if type(value) in (list, tuple):
            return {type(value).__name__: list(map(encoded, value))}
        assert not isinstance(value, tuple), f"{type(value)} would lose its names: make it a dataclass"
        return value.item() if isinstance(value, np.generic) else value

    tree = json.dumps(encoded(product))
    stream = io.BytesIO()
    np.savez(stream, tree=np.frombuffer(tree.encode(), dtype=np.uint8), **arrays)
    return stream.getvalue()


def from_bytes(data: bytes) -> Any:
    arrays = np.load(io.BytesIO(data))

    def decoded(node: Any) -> Any:
        match node:
            case {"array": key}:
                return arrays[key]
            case {"class": [module, name], "fields": fields}:
                kind = getattr(importlib.import_module(f"rnnsynth.{module}"), name)
                if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
                    raise TypeError(f"{name} is not a stage's product")
                return kind(**{key: decoded(item) for key, item in fields.items()})
            case {"mapping": items}:
                return {key: decoded(item) for key, item in items.items()}
            case {"list": items}:
                return list(map(decoded, items))
            case {"tuple": items}:
                return tuple(map(decoded, items))
        return node

    return decoded(json.loads(arrays["tree"].tobytes()))


@dataclass(frozen=True)
class Entry:
    """How a stage has ended for one run, or for the runs that share its product."""

    key: str
    failure: str | None = None  # why there is no product
    cut_short: list[str] = field(default_factory=list)  # the tasks that a clock has ended
    has_crashed: bool = False

    @property
    def is_final(self) -> bool:
        """Whether another try would end in the same way."""
        return not (self.cut_short or self.has_crashed)


def append_entry(path: PathLike, entry: Entry, product: Any = None) -> None:
    data = b"" if product is None else to_bytes(product)
    head = json.dumps({"size": len(data), **vars(entry)})
    with open(path, "ab") as stream:
        stream.write(head.encode() + b"\n" + data)


class StageFile:
    """The entries of one file by their keys. Of several with one key, the last counts."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self.entries: dict[str, Entry] = {}
        self.count = 0  # of whole entries, with those that a later one replaces
        self.whole_size = 0  # in bytes, up to the end of the last whole entry
        self._places: dict[str, tuple[int, int]] = {}
        file_size = os.path.getsize(path)
        with open(path, "rb") as stream:
            while self.whole_size < file_size:
                try:
                    head = json.loads(stream.readline())
                except ValueError:
                    break
                size = head.pop("size")
                if stream.tell() + size > file_size:
                    break
                self.entries[head["key"]] = Entry(**head)
                self._places[head["key"]] = (stream.tell(), size)
                self.count += 1
                self.whole_size = stream.seek(size, os.SEEK_CUR)

    def product(self, key: str) -> Any:
        start, size = self._places[key]
        if not size:
            return None
        with open(self.path, "rb") as stream:
            stream.seek(start)
            return from_bytes(stream.read(size))


def only_product(path: PathLike) -> Any:
    """Return the product in the file of a batch of one."""
    file = StageFile(path)
    (key,) = file.entries
    return file.product(key)

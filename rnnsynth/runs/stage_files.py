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


def _encoded(value: Any, arrays: dict[str, Any]) -> Any:
    """Return the value as a tree that JSON can hold. Each array goes into `arrays`, and the tree has its key."""
    if isinstance(value, np.ndarray):
        key = f"array{len(arrays)}"
        arrays[key] = value
        return {"array": key}
    if dataclasses.is_dataclass(value):
        module = type(value).__module__.removeprefix("rnnsynth.")
        names = [declared.name for declared in dataclasses.fields(value)]
        fields = {name: _encoded(getattr(value, name), arrays) for name in names}
        return {"class": [module, type(value).__name__], "fields": fields}
    if isinstance(value, Mapping):
        return {"mapping": {key: _encoded(item, arrays) for key, item in value.items()}}
    if type(value) in (list, tuple):
        return {type(value).__name__: [_encoded(item, arrays) for item in value]}

    assert not isinstance(value, tuple), f"{type(value)} would lose its names: make it a dataclass"
    if isinstance(value, np.generic):
        return value.item()
    return value


def _product_class(module: str, name: str) -> type:
    """Return one of the package's dataclasses. A file can have nothing else called."""
    named = getattr(importlib.import_module(f"rnnsynth.{module}"), name)
    if not (isinstance(named, type) and dataclasses.is_dataclass(named)):
        raise TypeError(f"{name} is not a stage's product")
    return named


def _decoded(node: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """Return the value for which `_encoded` made that tree."""
    match node:
        case {"array": key}:
            return arrays[key]
        case {"class": [module, name], "fields": fields}:
            product_class = _product_class(module, name)
            return product_class(**{key: _decoded(item, arrays) for key, item in fields.items()})
        case {"mapping": items}:
            return {key: _decoded(item, arrays) for key, item in items.items()}
        case {"list": items}:
            return [_decoded(item, arrays) for item in items]
        case {"tuple": items}:
            return tuple(_decoded(item, arrays) for item in items)
    return node


def to_bytes(product: Any) -> bytes:
    """Return an .npz file of the package's dataclasses, with the arrays, mappings, lists and tuples in them."""
    arrays: dict[str, Any] = {}
    tree = json.dumps(_encoded(product, arrays))
    stream = io.BytesIO()
    np.savez(stream, tree=np.frombuffer(tree.encode(), dtype=np.uint8), **arrays)
    return stream.getvalue()


def from_bytes(data: bytes) -> Any:
    """Return the product that `to_bytes` has encoded."""
    arrays = np.load(io.BytesIO(data))
    tree = json.loads(arrays["tree"].tobytes())
    return _decoded(tree, arrays)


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
        self._extents: dict[str, tuple[int, int]] = {}  # where each product starts, and its size
        self._read_entries()

    def _read_entries(self) -> None:
        """Read each entry's line, and skip its product. An entry that was cut off ends the reading."""
        file_size = os.path.getsize(self.path)
        with open(self.path, "rb") as stream:
            while self.whole_size < file_size:
                try:
                    head = json.loads(stream.readline())
                except ValueError:
                    return
                start = stream.tell()
                size = head.pop("size")
                if start + size > file_size:
                    return

                entry = Entry(**head)
                self.entries[entry.key] = entry
                self._extents[entry.key] = (start, size)
                self.count += 1
                self.whole_size = stream.seek(size, os.SEEK_CUR)

    def product(self, key: str) -> Any:
        """Return that entry's product, or None if it has none."""
        start, size = self._extents[key]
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

"""What one job hands to the next: the package's dataclasses in an .npz file, without pickle.

These files are a cache: a change to the code that writes them makes them anew.
"""

import dataclasses
import importlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from rnnsynth.files import PathLike, write_arrays

# Their folder. Snakemake sees a change of code only where its own records were kept, and a results folder may be copied
# without them. So raise the number whenever a product's class moves or changes its fields.
FOLDER = "stages/5"


def write_stage(path: PathLike, product: Any, code: str = "") -> None:
    """`code` is the checksum of the code that made it, for a reader that has no record of Snakemake's to ask."""
    arrays: dict[str, np.ndarray] = {"code": np.array(code)}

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
    write_arrays(path, arrays | {"tree": np.frombuffer(tree.encode(), dtype=np.uint8)})


def read_stage(arrays: Mapping[str, np.ndarray]) -> Any:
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


def write_failure(path: PathLike, reason: str) -> None:
    """What stands in for a product that a run of a sweep could not make."""
    write_arrays(path, {"failure": np.array(reason)})

"""The groups and datasets of an HDF5 file. Nothing that refers to another file is among them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.recordings.readers import check_cell_count

HDF5_FIX = "Save it anew with no compression but gzip, or as CSV"


def is_group(node: Any) -> bool:
    return hasattr(node, "keys")


def is_stored_here(node: Any) -> bool:
    """Return whether the node is a dataset whose values lie in this very file."""
    return hasattr(node, "shape") and not node.external and not node.is_virtual


def has_numpy_type(dataset: Any) -> bool:
    """Return whether h5py can read the dataset. It cannot read HDF5's own type for times, among a few others."""
    try:
        return dataset.dtype is not None
    except TypeError:
        return False


def children(group: Any) -> dict[str, Any]:
    """Return the group's own members, without links. They are in the order of their making, if the file tracks it."""
    import h5py

    members = {}
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        node = group[name]
        if is_group(node) or is_stored_here(node):
            members[name] = node
    return members


def walk(group: Any, path: tuple[str, ...] = (), seen: set[Any] | None = None) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield each node below the group with its path. A node with several names comes only once."""
    if seen is None:
        seen = {group.id}
    for name, node in children(group).items():
        if node.id in seen:
            continue
        seen.add(node.id)
        yield (*path, name), node
        if is_group(node):
            yield from walk(node, (*path, name), seen)


def stored_values(dataset: Any) -> np.ndarray:
    """Return the dataset's values as they are stored."""
    if not is_stored_here(dataset):
        raise InputError(f"the values of {quote(dataset.name)} lie in another file. Copy them into this one.")
    check_cell_count(dataset.size * max(dataset.dtype.itemsize // 8, 1))
    return dataset[()]

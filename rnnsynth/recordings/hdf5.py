"""An HDF5 file as a table: a dataset for each column, or one dataset of rows × columns."""

import io
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.recordings.arrays import table_of, without_title_rows
from rnnsynth.recordings.tables import MAX_FILE_BYTES, Table

_NAME_ATTRIBUTES = ("columns", "column_names", "names", "labels")  # where programs keep a matrix's header
_LISTED = 20  # datasets in a message


def _datasets(file: Any) -> dict[str, Any]:
    """Those of more than one value, by their paths. Nothing that refers to another file is among them."""
    found: dict[str, Any] = {}
    file.visititems(lambda path, item: found.update({path: item}) if (getattr(item, "size", 0) or 0) > 1 else None)
    return {path: dataset for path, dataset in found.items() if not (dataset.external or dataset.is_virtual)}


def _decoded(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "SO":
        return values
    texts = [each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in values.ravel()]
    return np.reshape(texts, values.shape)


def _one_dataset(dataset: Any, name: str) -> Table:
    values = np.squeeze(dataset[()])
    if values.dtype.names:
        return table_of({field: _decoded(values[field]) for field in values.dtype.names})
    if values.ndim == 1:
        return table_of({name: _decoded(values)})
    for header in (_decoded(np.ravel(dataset.attrs[key])) for key in _NAME_ATTRIBUTES if key in dataset.attrs):
        if values.ndim == 2 and len(header) in values.shape:
            return table_of(dict(zip(header, _decoded(values.T if len(header) == values.shape[1] else values))))
    return table_of(_decoded(values))


def _are_columns(datasets: dict[str, Any]) -> bool:
    """Whether they are vectors of one length, in one group."""
    kinds = {(PurePosixPath(path).parent, dataset.size) for path, dataset in datasets.items()}
    return len(kinds) == 1 and all(max(each.shape) == each.size and not each.dtype.names for each in datasets.values())


def _listed(datasets: dict[str, Any]) -> str:
    shapes = [f"{quote(path)} ({' × '.join(map(str, each.shape))})" for path, each in datasets.items()]
    return ", ".join(shapes[:_LISTED]) + ", ..." * (len(shapes) > _LISTED)


def _table(every: dict[str, Any], wanted: str) -> Table:
    if not every:
        raise InputError("the file holds no dataset of several values. Save one for each column.")
    chosen = {path: each for path, each in every.items() if PurePosixPath(path).is_relative_to(wanted)}
    if not chosen:
        raise InputError(f"there is no dataset or group {quote(wanted)}. Set `dataset` to one of {_listed(every)}.")
    if len(chosen) > 1 and not _are_columns(chosen):
        raise InputError(
            f"the file has the datasets {_listed(chosen)}. Set `dataset` to one of rows × columns, or to a group "
            "that has one of the same length for each column."
        )
    if sum(each.size for each in chosen.values()) * np.dtype(float).itemsize > MAX_FILE_BYTES:
        raise InputError(f"as numbers, {_listed(chosen)} would pass {MAX_FILE_BYTES:,} bytes. Save fewer rows.")
    named = {PurePosixPath(path).name: each for path, each in chosen.items()}
    if len(named) == 1:
        [(name, only)] = named.items()
        return _one_dataset(only, name)
    return table_of({name: _decoded(np.ravel(each[()])) for name, each in named.items()})


def parse_hdf5(content: bytes, dataset: str | None) -> Table:
    """`dataset` is the path of a dataset, or of a group of columns."""
    import h5py

    try:
        with h5py.File(io.BytesIO(content), "r") as file:
            return without_title_rows(_table(_datasets(file), (dataset or "").strip("/")))
    except InputError:
        raise
    except Exception as error:  # the reader raises errors of many types on a damaged file
        raise InputError(f"this HDF5 file cannot be read: {quote(str(error))}. Save it anew, or as CSV.") from None

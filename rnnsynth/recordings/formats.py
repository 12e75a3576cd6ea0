"""The table of the file formats that a recording may have."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rnnsynth.errors import at_place
from rnnsynth.files import read_bytes, read_text
from rnnsynth.recordings.arrays import table_of
from rnnsynth.recordings.delimited import parse_table
from rnnsynth.recordings.hdf5 import parse_hdf5
from rnnsynth.recordings.matlab import parse_matlab
from rnnsynth.recordings.numpy_files import parse_npy, parse_npz
from rnnsynth.recordings.options import RecordingOptions
from rnnsynth.recordings.parquet import parse_parquet
from rnnsynth.recordings.tables import MAX_FILE_BYTES, Table
from rnnsynth.recordings.workbooks import parse_workbook

# A reader turns a file's bytes into a table. It raises InputError for what it cannot read.
Reader = Callable[[bytes, RecordingOptions], Table]

_BINARY: dict[str, Reader] = {
    ".npy": parse_npy,
    ".npz": parse_npz,
    ".mat": parse_matlab,
    ".parquet": parse_parquet,
    ".xlsx": parse_workbook,
    ".h5": parse_hdf5,
    ".hdf5": parse_hdf5,
    ".hdf": parse_hdf5,
    ".nc": parse_hdf5,
    ".nwb": parse_hdf5,
}
RECORDING_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", *_BINARY)


def read_table(source: Any, options: RecordingOptions) -> tuple[str, Table]:
    """Return the name by which messages call a file or data in memory, and its table."""
    if not isinstance(source, str | os.PathLike):
        with at_place(options.name):
            return options.name, table_of(source)

    label = str(source)
    reader = _BINARY.get(Path(source).suffix.lower())
    if reader:
        content = read_bytes(source, MAX_FILE_BYTES)
        with at_place(label):
            return label, reader(content, options)
    text = read_text(source, MAX_FILE_BYTES, options.encoding)
    with at_place(label):
        return label, parse_table(text)

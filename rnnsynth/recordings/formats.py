"""The table of the file formats that a recording may have."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rnnsynth.errors import at_place
from rnnsynth.files import read_bytes, read_text
from rnnsynth.recordings.arrays import parse_array, parse_parquet, table_of
from rnnsynth.recordings.hdf5 import parse_hdf5
from rnnsynth.recordings.options import RecordingOptions
from rnnsynth.recordings.tables import MAX_FILE_BYTES, Table, parse_table
from rnnsynth.recordings.workbooks import parse_workbook

_BINARY: dict[str, Callable[[bytes, RecordingOptions], Table]] = {
    ".npy": lambda content, _: parse_array(content, ".npy"),
    ".mat": lambda content, _: parse_array(content, ".mat"),
    ".parquet": lambda content, _: parse_parquet(content),
    ".xlsx": lambda content, options: parse_workbook(content, options.sheet),
    ".h5": lambda content, options: parse_hdf5(content, options.dataset),
    ".hdf5": lambda content, options: parse_hdf5(content, options.dataset),
}
RECORDING_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", *_BINARY)


def read_table(source: Any, options: RecordingOptions) -> tuple[str, Table]:
    """From a path, or from data in memory; with the name by which messages call it."""
    if not isinstance(source, str | os.PathLike):
        with at_place(options.name):
            return options.name, table_of(source)
    if parse := _BINARY.get(Path(source).suffix.lower()):
        content = read_bytes(source, MAX_FILE_BYTES)
        with at_place(str(source)):
            return str(source), parse(content, options)
    text = read_text(source, MAX_FILE_BYTES, options.encoding)
    with at_place(str(source)):
        return str(source), parse_table(text)

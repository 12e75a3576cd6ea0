"""NumPy's files as tables. Python objects in them are never loaded."""

import io
import zipfile
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from rnnsynth.errors import InputError, at_place
from rnnsynth.files import PathLike
from rnnsynth.recordings.arrays import table_of
from rnnsynth.recordings.options import RecordingOptions
from rnnsynth.recordings.readers import reading
from rnnsynth.recordings.tables import MAX_FILE_BYTES, Table
from rnnsynth.recordings.variable_tables import table_of_variables
from rnnsynth.recordings.variables import Unreadable, Variable, variable_of

# rnnsynth's own files end in .npz too. Each kind is known by arrays that it always has.
_OWN_FILES = {
    "a network": {"meta.npy", "A.npy", "B.npy", "theta.npy"},
    "a network's dense export": {"W.npy", "bias.npy", "activation.npy"},
    "the network file of a run that failed": {"failure.npy"},
}
_OBJECTS = "an array of Python objects"
_OBJECTS_FIX = "Save numbers, dates or text of one type, as `astype(float)` and `astype(str)` give them"


def parse_npy(content: bytes, _: RecordingOptions) -> Table:
    """Return the table for the file's one array."""
    with reading("this .npy file", "Save an array of numbers with numpy.save"):
        array = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    return table_of(array)


def _refuse_own_file(members: Sequence[str]) -> None:
    for what, arrays in _OWN_FILES.items():
        # A recording may well have a column `failure`, but never that one alone.
        is_match = arrays == set(members) if len(arrays) == 1 else arrays <= set(members)
        if is_match:
            raise InputError(f"this is {what}, and not a recording. Give a file of measurements in its place.")


def refuse_network(path: PathLike) -> None:
    """Refuse a network that is given as a recording, without reading its arrays. Other faults are found on reading."""
    if not str(path).lower().endswith(".npz"):
        return
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive, at_place(str(path)):
        _refuse_own_file(archive.namelist())


def _variables(name: str, array: np.ndarray) -> list[Variable]:
    """Return the array as one variable. An array of records is a group, with a variable for each field."""
    if array.size < 2:
        return []
    if array.dtype.names:
        return [variable_of((name, field), array[field]) for field in array.dtype.names]
    return [variable_of((name,), array)]


def parse_npz(content: bytes, options: RecordingOptions) -> Table:
    """Return the table of the file's arrays, or of the one that the option `dataset` names."""
    variables = []
    unreadable = []
    with reading("this .npz file", "Save its arrays anew with numpy.savez"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        _refuse_own_file(members)
        if sum(entry.file_size for entry in archive.infolist()) > MAX_FILE_BYTES:
            raise InputError(f"unpacked, the file passes {MAX_FILE_BYTES:,} bytes. Save fewer rows.")

        for member in members:
            name = member.removesuffix(".npy")
            try:
                variables += _variables(name, np.lib.format.read_array(archive.open(member), allow_pickle=False))
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                unreadable.append(Unreadable((name,), _OBJECTS, _OBJECTS_FIX))
    return table_of_variables(variables, options, unreadable)

"""NumPy's files as tables. Python objects in them are never loaded."""

import io

import numpy as np

from rnnsynth.recordings.arrays import table_of
from rnnsynth.recordings.options import RecordingOptions
from rnnsynth.recordings.readers import reading
from rnnsynth.recordings.tables import Table


def parse_npy(content: bytes, _: RecordingOptions) -> Table:
    """Return the table for the file's one array."""
    with reading("this .npy file", "Save an array of numbers with numpy.save"):
        array = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    return table_of(array)

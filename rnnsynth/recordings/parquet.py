"""A Parquet file as a table."""

import io

from rnnsynth.recordings.arrays import table_of
from rnnsynth.recordings.grids import without_title_rows
from rnnsynth.recordings.options import RecordingOptions
from rnnsynth.recordings.readers import check_cell_count, reading
from rnnsynth.recordings.tables import Table


def parse_parquet(content: bytes, _: RecordingOptions) -> Table:
    """Return the table that the file's DataFrame would give, with its index and its dates."""
    from pyarrow import parquet

    with reading("this .parquet file", "Save it anew, or as CSV"):
        file = parquet.ParquetFile(io.BytesIO(content))
        check_cell_count(file.metadata.num_rows * file.metadata.num_columns)
        frame = file.read().to_pandas()
    return without_title_rows(table_of(frame))

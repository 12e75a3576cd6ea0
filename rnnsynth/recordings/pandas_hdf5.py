"""The DataFrames and Series that pandas' `to_hdf` writes, in its formats "fixed" and "table".

pandas' own reader unpickles parts of the file, so it is not used. Dates are stored in UTC, and are left so.
"""

import datetime
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.recordings.conventions import text_attribute
from rnnsynth.recordings.hdf5_nodes import has_numpy_type, is_group, stored_values
from rnnsynth.recordings.pickled_data import Construct, plain_data

# A period is stored as its number, and its length as one of these classes with its arguments beyond the first two.
_PERIODS = {
    ("YearEnd", 12): "Y",
    ("QuarterEnd", 12): "Q",
    ("MonthEnd",): "M",
    ("Day",): "D",
    ("Hour",): "h",
    ("Minute",): "min",
    ("Second",): "s",
}


def is_pandas_group(node: Any) -> bool:
    return is_group(node) and "pandas_type" in node.attrs


def _attribute(node: Any, key: str) -> Any:
    """Return an attribute, or None if it is absent. PyTables pickles all that is neither text nor a number."""
    value = node.attrs.get(key)
    if not isinstance(value, bytes):
        return value
    if value.endswith(b"."):  # as every pickle does
        try:
            return plain_data(value)
        except (ValueError, LookupError):
            pass  # it is text that ends in a full stop
    return value.decode(errors="replace")


def _cell(value: Any, place: Any) -> Any:
    if not isinstance(value, Construct):
        return value
    if value.name == "NA":
        return None
    raise InputError(
        f"{quote(place.name)} holds Python objects ({value.name}), which are never loaded. "
        "Convert that column to numbers, dates or text, or save the table as Parquet."
    )


def _objects(dataset: Any) -> np.ndarray:
    """Return an array of text or of mixed values, which the fixed format stores as one pickle."""
    array = plain_data(stored_values(dataset)[0].tobytes())
    _, shape, _, _, cells = array.state  # as NumPy describes an array
    values = np.empty(len(cells), dtype=object)
    values[:] = [_cell(cell, dataset) for cell in cells]
    return values.reshape(shape)


def _typed(values: np.ndarray, type_name: str, encoding: str, missing_text: Any) -> np.ndarray:
    """Return stored values in the type that pandas notes beside them."""
    if type_name in ("datetime64", "timedelta64"):  # from before pandas 2, which had only this unit
        return values.view(f"{type_name}[ns]")
    if type_name.startswith(("datetime64", "timedelta64")):
        return values.view(type_name.partition(",")[0].removesuffix("]") + "]")  # without its time zone
    if type_name == "date":
        return np.array([datetime.date.fromordinal(day) for day in values.ravel()], "M8[D]").reshape(values.shape)
    if values.dtype.kind != "S":
        return values
    texts = np.char.decode(values, encoding).astype(object)
    if isinstance(missing_text, str) and missing_text:
        texts[texts == missing_text] = None
    return texts


def _index(values: np.ndarray, name: Any, frequency: Any) -> Any:
    """Return the index with those values. Integers with a frequency stand for periods, such as months."""
    import pandas as pd

    if values.dtype.kind != "i" or not isinstance(frequency, Construct):
        return pd.Index(values, name=name)
    length = _PERIODS.get((frequency.name, *frequency.arguments[2:]))
    if length is None:
        raise InputError(f"its index has periods of the kind {frequency.name}. Convert them with `to_timestamp`.")
    return pd.PeriodIndex.from_ordinals(values, freq=length, name=name)


def _decoded_labels(labels: Any, codes: np.ndarray) -> Any:
    """Return the label that each code stands for. The code -1 stands for a missing value."""
    import pandas as pd

    return pd.Series(labels).reindex(codes).to_numpy()


def _encoding(group: Any) -> str:
    return _attribute(group, "encoding") or "utf-8"


def _fixed_array(group: Any, key: str, type_key: str = "value_type") -> np.ndarray:
    dataset = group[key]
    if "shape" in dataset.attrs:  # pandas' mark of an array without cells
        raise InputError(f"the table {quote(group.name)} is empty. It needs a row of numbers for each time.")
    if dataset.dtype.kind == "O":
        return _objects(dataset)
    type_name = text_attribute(dataset, type_key)
    return _typed(stored_values(dataset), type_name, _encoding(group), _attribute(dataset, "nan_rep"))


def _fixed_level(group: Any, key: str) -> Any:
    values = _fixed_array(group, key, type_key="kind")
    return _index(values, _attribute(group[key], "name"), _attribute(group[key], "freq"))


def _fixed_index(group: Any, key: str) -> Any:
    """Return an index of the rows or of the columns, with one level or several."""
    import pandas as pd

    if _attribute(group, f"{key}_variety") != "multi":
        return _fixed_level(group, key)
    levels = []
    for number in range(group.attrs[f"{key}_nlevels"]):
        labels = _fixed_level(group, f"{key}_level{number}")
        codes = stored_values(group[f"{key}_label{number}"])
        levels.append(pd.Index(_decoded_labels(labels, codes), name=labels.name))
    return pd.MultiIndex.from_arrays(levels)


def _fixed_series(group: Any) -> Any:
    import pandas as pd

    return pd.Series(_fixed_array(group, "values"), _fixed_index(group, "index"), name=_attribute(group, "name"))


def _fixed_frame(group: Any) -> Any:
    """Return the DataFrame. Its columns of one type lie together in a block of rows × columns."""
    import pandas as pd

    index = _fixed_index(group, "axis1")
    columns: dict[Any, np.ndarray] = {}
    for number in range(group.attrs["nblocks"]):
        names = _fixed_index(group, f"block{number}_items")
        block = _fixed_array(group, f"block{number}_values").reshape(len(index), len(names))
        columns.update(zip(names, block.T))
    in_order = {name: columns[name] for name in _fixed_index(group, "axis0")}
    return pd.DataFrame(in_order).set_axis(index)


def _table_field(group: Any, records: np.ndarray, field: str) -> np.ndarray:
    """Return one field of the records as a block of rows × columns."""
    table = group["table"]
    block = records[field].reshape(len(records), -1)
    if _attribute(table, f"{field}_meta") == "category":
        categories = _table_frame(group[f"meta/{field}/meta"]).iloc[:, 0].to_numpy()
        return _decoded_labels(categories, block.ravel()).reshape(block.shape)
    missing_text = _attribute(table, f"{field}_nan_rep") or _attribute(group, "nan_rep")
    return _typed(block, text_attribute(table, f"{field}_dtype"), _encoding(group), missing_text)


def _table_frame(group: Any) -> Any:
    """Return the DataFrame. It is one array of records, with a field for the index and one for each block."""
    import pandas as pd

    table = group["table"]
    if not has_numpy_type(table):
        raise InputError(f"the index of {quote(group.name)} holds Python's dates. Convert it with `to_datetime`.")
    records = stored_values(table)
    columns: dict[Any, np.ndarray] = {}
    for field in _attribute(group, "values_cols"):
        names = _attribute(table, f"{field}_kind")
        columns.update(zip(names, _table_field(group, records, field).T))
    [(_, order)] = _attribute(group, "non_index_axes")
    frame = pd.DataFrame({name: columns[name] for name in order})

    levels = _attribute(group, "levels")
    if isinstance(levels, list):  # those of a MultiIndex, which are stored as columns
        return frame.set_index(levels)
    about_index = _attribute(group, "info").get("index", {})
    values = _typed(records["index"], text_attribute(table, "index_kind"), _encoding(group), None)
    return frame.set_axis(_index(values, about_index.get("index_name"), about_index.get("freq")))


def pandas_object(group: Any) -> Any:
    """Return the DataFrame or the Series that the group holds."""
    pandas_type = text_attribute(group, "pandas_type")
    if pandas_type == "frame":
        return _fixed_frame(group)
    if pandas_type == "series":
        return _fixed_series(group)
    if pandas_type in ("frame_table", "series_table"):
        return _table_frame(group)
    raise InputError(f"{quote(group.name)} is pandas' {quote(pandas_type)}, which cannot be read. Save a DataFrame.")

"""What an HDF5 dataset's attributes say about its values, by the conventions of netCDF (CF) and of NWB."""

import re
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.recordings.arrays import text_of
from rnnsynth.recordings.tables import CellKind

_NETCDF_UNWRITTEN = 9.969209968386869e36  # what netCDF leaves in a cell of floats that was never written
_NOT_A_TIME = np.iinfo(np.int64).min  # how NumPy, and so xarray, stores a missing date
_TIME_UNITS = re.compile(r"\s*([a-z]+?)s?(\s+since\s.*)?\s*", re.IGNORECASE)
# Months and years are not among these, since they have no fixed length.
_SECONDS_PER_UNIT = {
    **dict.fromkeys(("day", "d"), 86400.0),
    **dict.fromkeys(("hour", "hr", "h"), 3600.0),
    **dict.fromkeys(("minute", "min"), 60.0),
    **dict.fromkeys(("second", "sec", "s"), 1.0),
    "millisecond": 1e-3,
    "microsecond": 1e-6,
    "nanosecond": 1e-9,
}


def text_attribute(node: Any, key: str) -> str:
    """Return the attribute of a dataset or group as text, which is empty if it has none."""
    if key not in node.attrs:
        return ""
    return " ".join(map(text_of, np.ravel(node.attrs[key])))


def _numbers(dataset: Any, key: str) -> np.ndarray:
    """Return the attribute's numbers, which are none if the dataset lacks it."""
    if key not in dataset.attrs:
        return np.empty(0)
    values = np.ravel(dataset.attrs[key])
    if values.dtype.kind in "fiu":
        return values
    try:
        return np.array([float(text_of(value)) for value in values])
    except ValueError:
        raise InputError(
            f"the attribute {key} of {quote(dataset.name)} is {quote(text_attribute(dataset, key))}. Make it a number."
        ) from None


def number_attribute(dataset: Any, key: str, default: float) -> float:
    values = _numbers(dataset, key)
    if len(values) > 1:
        raise InputError(f"the attribute {key} of {quote(dataset.name)} has {len(values)} values. Make it one number.")
    return float(values[0]) if len(values) else default


def _is_missing(dataset: Any, stored: np.ndarray) -> np.ndarray:
    """Return where the dataset has one of its marks for a missing value. Those are compared before any scaling."""
    marks = [*_numbers(dataset, "_FillValue"), *_numbers(dataset, "missing_value")]
    if stored.dtype.kind == "f":
        marks.append(_NETCDF_UNWRITTEN)
        marks = [stored.dtype.type(mark) for mark in marks]  # -999.9 differs between single and double precision
    elif stored.dtype == np.int64:
        marks.append(_NOT_A_TIME)
    is_missing = np.zeros(stored.shape, dtype=bool)
    for mark in marks:
        is_missing |= stored == mark
    return is_missing


def _time_unit(dataset: Any) -> tuple[CellKind | None, float]:
    """Return whether the numbers stand for dates or durations, and the seconds in their unit."""
    units = _TIME_UNITS.fullmatch(text_attribute(dataset, "units"))
    seconds = _SECONDS_PER_UNIT.get(units.group(1).lower()) if units else None
    if units and seconds and units.group(2):
        return CellKind.DATES, seconds
    if seconds and text_attribute(dataset, "dtype").startswith("timedelta"):  # as xarray marks them
        return CellKind.DURATIONS, seconds
    return None, 1.0


def kind_of_time(dataset: Any) -> CellKind | None:
    """Return the kind of a dataset of dates or durations, such as one in "days since 2024-01-01"."""
    kind, _ = _time_unit(dataset)
    return kind


def _in_nwb_units(dataset: Any, values: np.ndarray) -> np.ndarray:
    """Return value × conversion × the channel's conversion + offset, as NWB defines for a time series."""
    scale = number_attribute(dataset, "conversion", 1.0)
    channels = dataset.parent.get("channel_conversion")
    if channels is not None:
        values = values * channels[()]
    return values * scale + number_attribute(dataset, "offset", 0.0)


def physical_values(dataset: Any) -> np.ndarray:
    """Return a dataset of numbers as what they stand for: with NaN where one is missing, and scaled.

    Dates are in seconds since the earliest, since a writer may choose another unit for each file.
    """
    stored = dataset[()]
    is_missing = _is_missing(dataset, stored)
    if stored.dtype.kind == "i" and text_attribute(dataset, "_Unsigned").lower() == "true":
        stored = stored.astype(f"u{stored.dtype.itemsize}")

    values = stored
    if "scale_factor" in dataset.attrs or "add_offset" in dataset.attrs:
        scale = number_attribute(dataset, "scale_factor", 1.0)
        offset = number_attribute(dataset, "add_offset", 0.0)
        values = values.astype(float) * scale + offset
    is_nwb_series = dataset.name.endswith("/data") and "conversion" in dataset.attrs and "unit" in dataset.attrs
    if is_nwb_series:
        values = _in_nwb_units(dataset, values.astype(float))

    kind, seconds_per_unit = _time_unit(dataset)
    if kind is CellKind.DATES and not is_missing.all():
        values = values - np.nanmin(values[~is_missing])  # before integers of 19 digits are rounded to floats
    if kind:
        values = values.astype(float) * seconds_per_unit
    if is_missing.any():
        values = np.where(is_missing, np.nan, values)
    return values

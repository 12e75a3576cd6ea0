"""A MAT file as a table. A struct is a group of columns, and an array of structs or of cells is a list of trials."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rnnsynth.recordings.matlab_values import Opaque, read_workspace
from rnnsynth.recordings.options import RecordingOptions
from rnnsynth.recordings.readers import reading
from rnnsynth.recordings.tables import Table
from rnnsynth.recordings.variable_tables import table_of_variables
from rnnsynth.recordings.variables import Unreadable, Variable, VariablePath, variable_of

MATLAB_HEADER = b"MATLAB "
_FIXES_BY_CLASS = {
    "table": "Save table2struct(T, 'ToScalar', true) in its place, or use writetable",
    "timetable": "Write it as CSV with writetimetable",
    "timeseries": "Save its Time and its Data as two arrays",
    "datetime": "Save seconds(t - t(1)) in its place",
    "duration": "Save seconds(t) in its place",
}
_USUAL_FIX = "Save a plain vector of real numbers for each column"
_SIMULINK_FIELDS = {"values", "dimensions", "label"}


def _is_one_text(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "U" and value.size == 1


def _is_empty(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size == 0


def _is_list_of_texts(cells: list[Any]) -> bool:
    return any(map(_is_one_text, cells)) and all(_is_one_text(cell) or _is_empty(cell) for cell in cells)


def _is_simulink_signal(value: Any) -> bool:
    return isinstance(value, dict) and value.keys() >= _SIMULINK_FIELDS


def _simulink_signals(signals: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the signals of a "structure with time" by their labels. They are columns, and not trials."""
    by_label = {}
    for number, signal in enumerate(signals, 1):
        label = signal["label"].item() if _is_one_text(signal["label"]) else ""
        if not label or label in by_label:
            label = f"signal{number}"
        by_label[label] = signal["values"]
    return by_label


def _contents(path: VariablePath, value: Any, trial: tuple[str, ...] = ()) -> Iterator[Variable | Unreadable]:
    """Yield the arrays within a value, and what cannot be read."""
    elements = value if isinstance(value, list) else [value]
    if elements and all(map(_is_simulink_signal, elements)):
        value = _simulink_signals(elements)
    elif isinstance(value, list) and _is_list_of_texts(value):
        value = np.array([cell.item() if cell.size else "" for cell in value])

    if isinstance(value, Opaque):
        fix = _FIXES_BY_CLASS.get(value.matlab_class, _USUAL_FIX)
        yield Unreadable(path, value.what, fix, holds_dates="datetime" in value.matlab_class)
    elif isinstance(value, dict):
        for name, field in value.items():
            yield from _contents((*path, name), field, trial)
    elif isinstance(value, list):
        for number, element in enumerate(value, 1):
            yield from _contents(path, element, (*trial, str(number)))
    elif value.size > 1:
        yield variable_of(path, value, trial)


def parse_matlab(content: bytes, options: RecordingOptions) -> Table:
    """Return the table that the option `dataset` names, as `run.raw` or `run/raw`, or the file's only one."""
    with reading("this .mat file", "Save it anew with MATLAB's `save`, or in Octave with `save -v7`"):
        contents = list(_contents((), read_workspace(content)))
    variables = [item for item in contents if isinstance(item, Variable)]
    unreadable = [item for item in contents if isinstance(item, Unreadable)]
    if options.dataset:
        options = options.model_copy(update={"dataset": options.dataset.replace(".", "/")})
    return table_of_variables(variables, options, unreadable, is_workspace=True)

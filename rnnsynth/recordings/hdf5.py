"""An HDF5 file as a table. That includes netCDF-4, NWB and the files of pandas, which are HDF5 with conventions."""

import io
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.recordings.arrays import table_of, text_of
from rnnsynth.recordings.conventions import kind_of_time, number_attribute, physical_values, text_attribute
from rnnsynth.recordings.grids import without_title_rows
from rnnsynth.recordings.hdf5_nodes import HDF5_FIX, children, has_numpy_type, is_group, stored_values, walk
from rnnsynth.recordings.matlab import MATLAB_HEADER, parse_matlab
from rnnsynth.recordings.options import RecordingOptions
from rnnsynth.recordings.pandas_hdf5 import is_pandas_group, pandas_object
from rnnsynth.recordings.readers import check_cell_count, listed, reading
from rnnsynth.recordings.tables import Table, is_time_name
from rnnsynth.recordings.trials import is_trial_name
from rnnsynth.recordings.variable_tables import table_of_variables
from rnnsynth.recordings.variables import (
    HEADER_NAMES,
    Unreadable,
    Variable,
    VariablePath,
    described,
    lies_in,
    shown,
    squeezed,
)

_NETCDF_3_HEADER = b"CDF"
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"  # such a dataset holds only zeros


def _values(dataset: Any) -> np.ndarray:
    if dataset.dtype.kind in "fiu":
        return physical_values(dataset)
    return stored_values(dataset)


def _field(dataset: Any, name: str) -> np.ndarray:
    return dataset[name]


def _axes(dataset: Any) -> list[Any]:
    """Return the dataset of coordinates along each axis, or None where the file names none."""
    return [axis[0] if len(axis) else None for axis in dataset.dims]


def _axis_name(axis: Any) -> str:
    return "" if axis is None else axis.name.rpartition("/")[2]


def _is_bare_dimension(dataset: Any) -> bool:
    return text_attribute(dataset, "NAME").startswith(_BARE_DIMENSION)


def _texts(values: Any) -> tuple[str, ...]:
    return tuple(map(text_of, np.ravel(values)))


def _header(dataset: Any) -> tuple[str, ...]:
    """Return the names of a matrix's columns, from one of its attributes."""
    for key in HEADER_NAMES:
        if key in dataset.attrs and np.size(dataset.attrs[key]) in dataset.shape:
            return _texts(dataset.attrs[key])
    return ()


def _along_named_axes(variable: Variable, dataset: Any) -> list[Variable]:
    """Return the variable with time along its first axis. An axis such as `trial` gives one variable for each trial."""
    if dataset.ndim < 2 or variable.header:
        return [variable]
    axes = _axes(dataset)
    names = [_axis_name(axis) for axis in axes]
    trial_axes = [position for position, name in enumerate(names) if is_trial_name(name)]
    time_axes = [position for position, name in enumerate(names) if is_time_name(name)]
    if not trial_axes and not time_axes:
        return [variable]

    leading = trial_axes + time_axes
    order = leading + [position for position in range(dataset.ndim) if position not in leading]
    shape = [dataset.shape[position] for position in order]
    if not trial_axes:
        return [replace(variable, shape=squeezed(shape), read=lambda: variable.read().transpose(order))]

    check_cell_count(dataset.size)
    values = variable.read().transpose(order)
    labels_by_axis = [_axis_labels(axes[position], dataset.shape[position]) for position in trial_axes]
    trials = []
    for numbers in np.ndindex(*shape[: len(trial_axes)]):
        label = tuple(labels[number] for labels, number in zip(labels_by_axis, numbers))
        rows = values[numbers]
        if rows.size > 1:
            trials.append(replace(variable, shape=squeezed(rows.shape), read=rows.copy, trial=label))
    return trials


def _axis_labels(axis: Any, length: int) -> tuple[str, ...]:
    if _is_bare_dimension(axis):
        return _texts(np.arange(length))
    return _texts(stored_values(axis))


def _dataset_variables(path: VariablePath, dataset: Any) -> list[Variable]:
    """Return the dataset as one variable. A dataset of records is a group, with a variable for each field."""
    if not dataset.size or dataset.size == 1 or _is_bare_dimension(dataset):
        return []
    if dataset.dtype.names:
        fields = []
        for name in dataset.dtype.names:
            field = dataset.dtype[name]
            shape = squeezed(dataset.shape + field.shape)
            is_text = field.base.kind in "SO"
            fields.append(Variable((*path, name), shape, partial(_field, dataset, name), is_text))
        return fields

    if dataset.is_scale and is_trial_name(path[-1]):
        return []  # its values label the trials of other datasets
    variable = Variable(
        path=path,
        shape=squeezed(dataset.shape),
        read=partial(_values, dataset),
        is_text=dataset.dtype.kind in "SO",
        header=_header(dataset),
        is_index=dataset.is_scale,
        kind=kind_of_time(dataset) if dataset.dtype.kind in "fiu" else None,
    )
    return _along_named_axes(variable, dataset)


def _evenly_spaced(start: Any, row_count: int) -> np.ndarray:
    rate = number_attribute(start, "rate", 0.0)
    if not rate > 0:
        raise InputError(f"the rate of {quote(start.name)} is {rate:g}. Make it positive, or set `step`.")
    return start[()] + np.arange(row_count) / rate


def _implied_timestamps(path: VariablePath, group: Any, nodes: dict[VariablePath, Any]) -> list[Variable]:
    """Return the times of an NWB series that does not store them: those of another series, or a start and a rate."""
    import h5py

    members = children(group)
    if "data" not in members or "timestamps" in members or is_group(members["data"]):
        return []
    link = group.get("timestamps", getlink=True)
    if isinstance(link, h5py.SoftLink):
        target = nodes.get(tuple(link.path.strip("/").split("/")))
        return [] if target is None else _dataset_variables((*path, "timestamps"), target)

    start = members.get("starting_time")
    if start is None or "rate" not in start.attrs or not members["data"].shape:
        return []
    row_count = members["data"].shape[0]
    return [Variable((*path, "timestamps"), (row_count,), partial(_evenly_spaced, start, row_count))]


def _variables(nodes: dict[VariablePath, Any], options: RecordingOptions) -> tuple[list[Variable], list[Unreadable]]:
    variables = []
    unreadable = []
    for path, node in nodes.items():
        if is_group(node):
            if not options.step:
                variables += _implied_timestamps(path, node, nodes)
        elif has_numpy_type(node):
            variables += _dataset_variables(path, node)
        else:
            unreadable.append(Unreadable(path, "of a type that NumPy lacks", "Save it as plain numbers"))
    return variables, unreadable


def _outermost_pandas_groups(nodes: dict[VariablePath, Any]) -> list[VariablePath]:
    """Return the paths of pandas' tables. Within such a table, others hold its categories."""
    paths: list[VariablePath] = []
    for path, node in nodes.items():
        if is_pandas_group(node) and not _lies_in_any(path, paths):
            paths.append(path)
    return paths


def _lies_in_any(path: VariablePath, groups: list[VariablePath]) -> bool:
    return any(path[: len(group)] == group for group in groups)


def _table(root: Any, options: RecordingOptions) -> Table:
    nodes = {(): root, **dict(walk(root))}
    variables, unreadable = _variables(nodes, options)
    offered_nodes = {path: node for path, node in nodes.items() if lies_in(path, options.dataset)}
    frames = _outermost_pandas_groups(offered_nodes or nodes)
    if not frames:
        return table_of_variables(variables, options, unreadable)

    others = [variable for variable in variables if variable.path in offered_nodes]
    others = [variable for variable in others if not _lies_in_any(variable.path, frames)]
    if offered_nodes and len(frames) == 1 and not others:
        return table_of(pandas_object(nodes[frames[0]]))
    choices = listed([shown(path) for path in frames])
    if others:
        choices += f", and the datasets {described(others)}"
    raise InputError(f"the file has pandas' tables {choices}. Set `dataset` to one.")


def parse_hdf5(content: bytes, options: RecordingOptions) -> Table:
    """Return the table that the option `dataset` names, or the file's only one."""
    import h5py

    if content.startswith(MATLAB_HEADER):
        return parse_matlab(content, options)
    if content.startswith(_NETCDF_3_HEADER):
        raise InputError("this file is netCDF-3, which cannot be read. Save it as netCDF-4, or as CSV.")
    with reading("this HDF5 file", HDF5_FIX), h5py.File(io.BytesIO(content), "r") as file:
        table = _table(file["/"], options)
    return without_title_rows(table)

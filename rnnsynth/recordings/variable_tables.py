"""A table from named arrays. Vectors of one length become columns, and a matrix `x` gives x1, x2 and so on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.errors import InputError, at_place, quote
from rnnsynth.recordings.arrays import column_of, named_vectors, table_of_columns, text_of
from rnnsynth.recordings.cells import is_date
from rnnsynth.recordings.options import RecordingOptions
from rnnsynth.recordings.readers import check_cell_count
from rnnsynth.recordings.tables import MIN_ROWS, TRIAL, CellKind, Table
from rnnsynth.recordings.time_column import rises
from rnnsynth.recordings.variable_groups import chosen_variables, plain_workspace
from rnnsynth.recordings.variables import (
    HEADER_NAMES,
    Unreadable,
    Variable,
    described,
    first_of_each_path,
    is_time_called,
    lies_in,
    shared_row_count,
    shown,
    time_vectors,
    variable_of,
)

_MAX_NOTES = 10  # on what was passed over, so that a large workspace does not flood the output


def _values(variable: Variable) -> np.ndarray:
    return variable.read().reshape(variable.shape)


def _with_header(variables: Sequence[Variable]) -> list[Variable]:
    """Give the only matrix the names that a vector of text beside it holds."""
    matrices = [variable for variable in variables if len(variable.shape) == 2]
    if len(matrices) != 1:
        return list(variables)
    matrix = matrices[0]
    for names in variables:
        if names.is_text and names.name in HEADER_NAMES and names.shape == (min(matrix.shape),):
            named_matrix = replace(matrix, header=tuple(map(text_of, _values(names))))
            return [named_matrix if other is matrix else other for other in variables if other is not names]
    return list(variables)


@dataclass(frozen=True)
class _Vector:
    """The values of one column, and the variable that they come from."""

    name: str
    values: np.ndarray
    source: Variable | None = None


def _matrix_vectors(matrix: Variable, row_count: int) -> list[_Vector]:
    values = _values(matrix)
    vectors = values.T if matrix.shape[0] == row_count else values
    names: Sequence[str] = matrix.header
    if len(names) != len(vectors):
        names = [f"{matrix.name}{number}" for number in range(1, len(vectors) + 1)]
    return [_Vector(name, vector) for name, vector in zip(names, vectors)]


def _lone_array_vectors(array: Variable) -> list[_Vector]:
    """Return the columns of an array that is a whole recording."""
    if len(array.shape) == 2 and len(array.header) in array.shape:
        has_a_column_per_name = array.shape[1] == len(array.header)
        return _matrix_vectors(array, array.shape[0] if has_a_column_per_name else array.shape[1])
    return [_Vector(name, vector) for name, vector in named_vectors(_values(array))]


def _holds_time_as_text(variable: Variable) -> bool:
    return variable.is_text and variable.is_vector and is_date(text_of(_values(variable)[0]))


def _vectors(variables: Sequence[Variable], options: RecordingOptions, notes: list[str]) -> list[_Vector]:
    """Return the columns of one trial. What does not fit them goes into the notes."""
    arrays = [variable for variable in variables if not variable.is_text or _holds_time_as_text(variable)] or variables
    if len(arrays) == 1 and not arrays[0].is_vector:
        return _lone_array_vectors(arrays[0])

    row_count = shared_row_count(variables, options)
    vectors = []
    for variable in variables:
        if variable.shape == (row_count,):
            vectors.append(_Vector(variable.name, _values(variable), variable))
        elif len(variable.shape) == 2 and row_count in variable.shape:
            vectors += _matrix_vectors(variable, row_count)
        elif not variable.is_text and not variable.is_index:
            notes.append(f"the variable {quote(variable.name)} does not have {row_count} rows, and was passed over")
    return vectors


def _split_into_trials(variables: list[Variable], options: RecordingOptions) -> list[Variable]:
    """Beside nothing but a vector of times, an array of trials × rows × columns gives a matrix for each trial."""
    times = time_vectors(variables, options)
    others = [variable for variable in variables if variable not in times and not variable.is_text]
    if len(times) != 1 or len(others) != 1:
        return variables
    array = others[0]
    if len(array.shape) != 3 or array.shape[1:2] != times[0].shape:
        return variables
    trials = [variable_of(array.path, rows, (str(number),)) for number, rows in enumerate(_values(array))]
    return times + trials


def _stacked(vectors_by_trial: dict[tuple[str, ...], list[_Vector]]) -> list[_Vector]:
    """Put the trials below each other, with a last column of their labels."""
    first = next(iter(vectors_by_trial.values()))
    names = [vector.name for vector in first]
    labels = []
    for trial, vectors in vectors_by_trial.items():
        label = " ".join(trial)
        own_names = [vector.name for vector in vectors]
        if own_names != names:
            raise InputError(
                f"trial {label} has the columns {quote(own_names)}, and the first has {quote(names)}. "
                "Give every trial the same columns, each with a value for each of its times."
            )
        labels += [label] * len(vectors[0].values)

    stacked = []
    for parts in zip(*vectors_by_trial.values()):
        stacked.append(replace(parts[0], values=np.concatenate([part.values for part in parts])))
    return [*stacked, _Vector(TRIAL, np.array(labels))]


def _vectors_of_all_trials(variables: Sequence[Variable], options: RecordingOptions, notes: list[str]) -> list[_Vector]:
    by_trial: dict[tuple[str, ...], list[Variable]] = {}
    for variable in variables:
        by_trial.setdefault(variable.trial, []).append(variable)
    depth = max(map(len, by_trial))
    if depth == 0:
        return _vectors(variables, options, notes)

    vectors_by_trial = {}
    for trial in by_trial:
        if len(trial) < depth:
            continue
        # A trial also has the variables of the lists around it, such as one vector of times for all trials.
        members = []
        for length in range(depth + 1):
            members += by_trial.get(trial[:length], [])
        vectors_by_trial[trial] = _vectors(members, options, notes)
    return _stacked(vectors_by_trial)


def _table(variables: list[Variable], options: RecordingOptions, notes: list[str]) -> Table:
    check_cell_count(sum(math.prod(variable.shape) for variable in variables))
    variables = _split_into_trials(variables, options)
    columns = []
    for vector in _vectors_of_all_trials(variables, options, notes):
        with at_place(quote(vector.name or variables[0].name)):
            column = column_of(vector.name, vector.values)
        if vector.source:
            column = replace(column, kind=vector.source.kind or column.kind, is_index=vector.source.is_index)
        columns.append(column)
    columns.sort(key=lambda column: not column.is_index)  # an index comes first, as it does in a CSV file
    return replace(table_of_columns(columns), notes=list(dict.fromkeys(notes))[:_MAX_NOTES])


def _cannot_be_read(item: Unreadable) -> InputError:
    return InputError(f"{shown(item.path)} is {item.what}, which cannot be read. {item.fix}.")


def _check_unreadable(unreadable: Sequence[Unreadable], table: Table, options: RecordingOptions) -> None:
    """Refuse a table without a time of its own if its times, or all its data, seem to lie in what cannot be read."""
    if any(is_time_called(name, options) for name in table.names):
        return
    first = table.columns[0]
    could_do_without_dates = options.step or first.kind is CellKind.TEXT or rises(first.cells)
    for item in unreadable:
        is_time = is_time_called(item.path[-1], options)
        are_needed_dates = item.holds_dates and not could_do_without_dates
        if is_time or are_needed_dates or len(table.lines) < MIN_ROWS:
            raise _cannot_be_read(item)


def table_of_variables(
    variables: Sequence[Variable],
    options: RecordingOptions,
    unreadable: Sequence[Unreadable] = (),
    is_workspace: bool = False,
) -> Table:
    """Return the table that the option `dataset` names, or the file's only one.

    In MATLAB's workspace, the arrays outside any struct belong together, and go before those within.
    """
    unreadable = [item for item in unreadable if lies_in(item.path, options.dataset)]
    offered = [variable for variable in variables if lies_in(variable.path, options.dataset)]
    if not offered:
        if unreadable:
            raise _cannot_be_read(unreadable[0])
        if not variables:
            raise InputError("the file holds no array of several numbers. Save a vector for each column.")
        raise InputError(
            f"there is no dataset or group {quote(options.dataset)}. Set `dataset` to one of {described(variables)}."
        )

    chosen = plain_workspace(offered, options) if is_workspace else []
    if not chosen:
        chosen = _with_header(chosen_variables(offered, variables, options))

    chosen_paths = {variable.path for variable in chosen}
    notes = [f"{shown(item.path)} is {item.what}, and was passed over" for item in unreadable]
    for variable in first_of_each_path(offered):
        if variable.path not in chosen_paths and not variable.is_text:
            notes.append(f"the variable {shown(variable.path)} lies outside the table, and was passed over")
    table = _table(chosen, options, notes)
    _check_unreadable(unreadable, table, options)
    return table

"""One table from a file of named arrays, which may lie in nested groups: HDF5, MATLAB or `.npz`.

Arrays of one length become columns, and a matrix `x` gives x1, x2 and so on. A group without a vector of times takes
that of a group above it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.errors import InputError, at_place, quote
from rnnsynth.recordings.arrays import column_of, named_vectors, table_of_columns, text_of
from rnnsynth.recordings.cells import is_date
from rnnsynth.recordings.options import RecordingOptions
from rnnsynth.recordings.readers import check_cell_count, listed
from rnnsynth.recordings.tables import MIN_ROWS, TRIAL, Kind, Table, is_likely_time_name, is_time_name
from rnnsynth.recordings.time_column import rises

HEADER_NAMES = ("columns", "column_names", "names", "labels")  # where programs keep the names of a matrix's columns
_MAX_NOTES = 10

Path = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Variable:
    """An array of more than one value. It is read only if it is needed."""

    path: Path
    shape: tuple[int, ...]  # without axes of length 1
    read: Callable[[], np.ndarray]
    is_text: bool = False
    trial: tuple[str, ...] = ()  # its label in each list of trials that it lies in
    header: tuple[str, ...] = ()  # the names of a matrix's columns, if the file has them
    is_index: bool = False  # whether the file declares it as the axis of other arrays
    kind: Kind | None = None  # for numbers that stand for dates or durations, and are read in seconds

    @property
    def name(self) -> str:
        return self.path[-1]

    @property
    def group(self) -> Path:
        return self.path[:-1]

    @property
    def is_vector(self) -> bool:
        return len(self.shape) == 1


@dataclass(frozen=True)
class Unreadable:
    """Something in the file that holds data, but not as a plain array."""

    path: Path
    what: str  # such as "a MATLAB table"
    fix: str


def squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def variable_of(path: Path, values: np.ndarray, trial: tuple[str, ...] = ()) -> Variable:
    """Return the variable for an array that is in memory already."""
    return Variable(path, squeezed(values.shape), lambda: values, is_text=values.dtype.kind in "SUO", trial=trial)


def shown(path: Path) -> str:
    return quote("/".join(path) or "/")


def lies_in(path: Path, dataset: str | None) -> bool:
    """Return whether the path is the one that the option `dataset` names, or lies below it."""
    wanted = (dataset or "").strip("/")
    return not wanted or f"{'/'.join(path)}/".startswith(f"{wanted}/")


def _first_of_each_path(variables: Sequence[Variable]) -> list[Variable]:
    first: dict[Path, Variable] = {}
    for variable in variables:
        first.setdefault(variable.path, variable)
    return list(first.values())


def described(variables: Sequence[Variable]) -> str:
    """List the variables with their shapes, for a message."""
    entries = []
    for variable in _first_of_each_path(variables):
        shape = " × ".join(map(str, variable.shape))
        entries.append(f"{shown(variable.path)} ({shape})")
    return listed(entries)


def _is_time_called(name: str, options: RecordingOptions) -> bool:
    if options.time:
        return name == options.time
    return not options.step and (is_time_name(name) or is_likely_time_name(name))


def _time_vectors(variables: Sequence[Variable], options: RecordingOptions) -> list[Variable]:
    """Return the vectors that seem to hold time. They only sort arrays into tables, whose time is chosen later."""
    return [variable for variable in variables if variable.is_vector and _is_time_called(variable.name, options)]


def _row_count(variables: Sequence[Variable], options: RecordingOptions) -> int:
    """Return the length of the vector of times that other arrays share, or else the longest axis of any array."""
    numeric = [variable for variable in variables if not variable.is_text] or variables
    longest_vector = max((variable.shape[0] for variable in numeric if variable.is_vector), default=0)
    shared_lengths = []
    for times in _time_vectors(variables, options):
        length = times.shape[0]
        is_shared = any(length in other.shape for other in numeric if other is not times)
        # A short vector with a name such as `times` is more likely those of some events.
        is_credible = options.time or is_time_name(times.name) or length >= longest_vector
        if is_shared and is_credible:
            shared_lengths.append(length)
    longest_axis = max(max(variable.shape) for variable in numeric)
    return max(shared_lengths, default=longest_axis)


@dataclass(frozen=True)
class _Group:
    """The variables that lie directly in one group, and hold more than times."""

    path: Path
    members: list[Variable]
    times: list[Variable]  # its own vector of times, or that of a group above it; with one for each trial
    is_table: bool  # as opposed to a few settings


def _groups(variables: Sequence[Variable], whole_file: Sequence[Variable], options: RecordingOptions) -> list[_Group]:
    members_by_path: dict[Path, list[Variable]] = {}
    for variable in variables:
        members_by_path.setdefault(variable.group, []).append(variable)
    every_time = _time_vectors(whole_file, options)

    groups = []
    for path, members in members_by_path.items():
        examples = _first_of_each_path(members)
        row_count = _row_count(examples, options)
        fitting = [member for member in examples if row_count in member.shape]
        time_names = {member.name for member in _time_vectors(fitting, options)}
        fitting = [member for member in fitting if member.name not in time_names]
        if not fitting:
            continue

        own_times = [member for member in members if member.name in time_names]
        times = own_times or _times_above(path, row_count, every_time)
        trial_count = len({member.trial for member in members})
        is_long = row_count * trial_count >= MIN_ROWS
        has_numbers = not all(member.is_text for member in fitting)
        groups.append(_Group(path, members, times, is_table=has_numbers and (is_long or bool(times))))
    return groups


def _times_above(path: Path, row_count: int, every_time: Sequence[Variable]) -> list[Variable]:
    """Return the vector of times in the nearest group above that has one of this length."""
    for depth in reversed(range(len(path))):
        times = [variable for variable in every_time if variable.group == path[:depth]]
        if any(variable.shape == (row_count,) for variable in times):
            return times
    return []


def _joined(groups: Sequence[_Group]) -> list[Variable] | None:
    """Return the variables of the groups that share the only vector of times, if no name is then used twice."""
    timed = [group for group in groups if group.times]
    time_paths = {group.times[0].path for group in timed}
    if len(time_paths) != 1:
        return None
    variables = list(timed[0].times)
    for group in timed:
        variables += [member for member in group.members if member not in group.times]
    names = [variable.name for variable in _first_of_each_path(variables)]
    return variables if len(set(names)) == len(names) else None


def _with_times(group: _Group) -> list[Variable]:
    inherited = [variable for variable in group.times if variable not in group.members]
    return inherited + group.members


def _are_rival_matrices(variables: Sequence[Variable]) -> bool:
    """Return whether there are several matrices and no vector, so that each may be a whole recording."""
    numeric = [variable for variable in _first_of_each_path(variables) if not variable.is_text]
    long = [variable for variable in numeric if max(variable.shape) >= MIN_ROWS] or numeric
    return len(long) > 1 and not any(variable.is_vector for variable in long)


def _chosen(offered: list[Variable], whole_file: Sequence[Variable], options: RecordingOptions) -> list[Variable]:
    """Return the variables of the one table among those offered. If there are several, the user is asked."""
    wanted = (options.dataset or "").strip("/")
    if all("/".join(variable.path) == wanted for variable in offered):
        return offered

    groups = _groups(offered, whole_file, options)
    tables = [group for group in groups if group.is_table] or groups
    named = [group for group in tables if options.dataset and "/".join(group.path) == wanted]
    chosen: list[Variable] | None
    if not tables:
        chosen = offered
    elif named or len(tables) == 1:
        chosen = _with_times((named or tables)[0])
    else:
        chosen = _joined(tables)

    if chosen is None or _are_rival_matrices(chosen):
        raise InputError(
            f"the file has the datasets {described(offered)}. Set `dataset` to one of rows × columns, or to a group "
            "that has one of the same length for each column."
        )
    return chosen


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

    row_count = _row_count(variables, options)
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
    times = _time_vectors(variables, options)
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


def _plain_workspace(variables: Sequence[Variable], options: RecordingOptions) -> list[Variable]:
    """Return the arrays outside any struct or cell, if they are a table by themselves."""
    plain = [variable for variable in variables if not variable.group and not variable.trial]
    groups = _groups(plain, plain, options)
    is_all_there_is = len(plain) == len(variables)
    if is_all_there_is or any(group.is_table for group in groups):
        return plain
    return []


def _cannot_be_read(item: Unreadable) -> InputError:
    return InputError(f"{shown(item.path)} is {item.what}, which cannot be read. {item.fix}.")


def _check_unreadable(unreadable: Sequence[Unreadable], table: Table, options: RecordingOptions) -> None:
    """Refuse a table without a time of its own if its times, or all its data, seem to lie in what cannot be read."""
    if any(_is_time_called(name, options) for name in table.names):
        return
    first = table.columns[0]
    could_do_without_dates = options.step or first.kind is Kind.TEXT or rises(first.cells)
    for item in unreadable:
        is_time = _is_time_called(item.path[-1], options)
        are_needed_dates = "datetime" in item.what and not could_do_without_dates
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

    chosen = _plain_workspace(offered, options) if is_workspace else []
    if not chosen:
        chosen = _with_header(_chosen(offered, variables, options))

    chosen_paths = {variable.path for variable in chosen}
    notes = [f"{shown(item.path)} is {item.what}, and was passed over" for item in unreadable]
    for variable in _first_of_each_path(offered):
        if variable.path not in chosen_paths and not variable.is_text:
            notes.append(f"the variable {shown(variable.path)} lies outside the table, and was passed over")
    table = _table(chosen, options, notes)
    _check_unreadable(unreadable, table, options)
    return table

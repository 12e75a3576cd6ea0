"""Which of a file's named arrays make up its table. A group without a vector of times takes that of one above it."""

from collections.abc import Sequence
from dataclasses import dataclass

from rnnsynth.errors import InputError
from rnnsynth.recordings.options import RecordingOptions
from rnnsynth.recordings.tables import MIN_ROWS
from rnnsynth.recordings.variables import (
    Variable,
    VariablePath,
    described,
    first_of_each_path,
    shared_row_count,
    time_vectors,
)


@dataclass(frozen=True)
class _Group:
    """The variables that lie directly in one group, and hold more than times."""

    path: VariablePath
    members: list[Variable]
    times: list[Variable]  # its own vector of times or that of a group above it, which each trial may have anew
    is_table: bool  # as opposed to a few settings


def _groups(variables: Sequence[Variable], whole_file: Sequence[Variable], options: RecordingOptions) -> list[_Group]:
    members_by_path: dict[VariablePath, list[Variable]] = {}
    for variable in variables:
        members_by_path.setdefault(variable.group, []).append(variable)
    every_time = time_vectors(whole_file, options)

    groups = []
    for path, members in members_by_path.items():
        examples = first_of_each_path(members)
        row_count = shared_row_count(examples, options)
        fitting = [member for member in examples if row_count in member.shape]
        time_names = {member.name for member in time_vectors(fitting, options)}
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


def _times_above(path: VariablePath, row_count: int, every_time: Sequence[Variable]) -> list[Variable]:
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
    names = [variable.name for variable in first_of_each_path(variables)]
    return variables if len(set(names)) == len(names) else None


def _with_times(group: _Group) -> list[Variable]:
    inherited = [variable for variable in group.times if variable not in group.members]
    return inherited + group.members


def _are_rival_matrices(variables: Sequence[Variable]) -> bool:
    """Return whether there are several matrices and no vector, so that each may be a whole recording."""
    numeric = [variable for variable in first_of_each_path(variables) if not variable.is_text]
    long = [variable for variable in numeric if max(variable.shape) >= MIN_ROWS] or numeric
    return len(long) > 1 and not any(variable.is_vector for variable in long)


def chosen_variables(
    offered: list[Variable], whole_file: Sequence[Variable], options: RecordingOptions
) -> list[Variable]:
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
    elif named:
        chosen = _with_times(named[0])
    elif len(tables) == 1:
        chosen = _with_times(tables[0])
    else:
        chosen = _joined(tables)

    if chosen is None or _are_rival_matrices(chosen):
        raise InputError(
            f"the file has the datasets {described(offered)}. Set `dataset` to one of rows × columns, or to a group "
            "that has one of the same length for each column."
        )
    return chosen


def plain_workspace(variables: Sequence[Variable], options: RecordingOptions) -> list[Variable]:
    """Return the arrays outside any struct or cell, if they are a table by themselves."""
    plain = [variable for variable in variables if not variable.group and not variable.trial]
    groups = _groups(plain, plain, options)
    is_all_there_is = len(plain) == len(variables)
    if is_all_there_is or any(group.is_table for group in groups):
        return plain
    return []

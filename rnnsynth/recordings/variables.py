"""The named arrays of an HDF5, MATLAB or `.npz` file, which may lie in nested groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rnnsynth.errors import quote
from rnnsynth.recordings.options import RecordingOptions
from rnnsynth.recordings.readers import listed
from rnnsynth.recordings.tables import CellKind, is_likely_time_name, is_time_name

HEADER_NAMES = ("columns", "column_names", "names", "labels")  # where programs keep the names of a matrix's columns

VariablePath = tuple[str, ...]  # the names of the groups around a variable, and then its own


@dataclass(frozen=True, eq=False)
class Variable:
    """An array of more than one value. It is read only if it is needed."""

    path: VariablePath
    shape: tuple[int, ...]  # without axes of length 1
    read: Callable[[], np.ndarray]
    is_text: bool = False
    trial: tuple[str, ...] = ()  # its label in each list of trials that it lies in
    header: tuple[str, ...] = ()  # the names of a matrix's columns, if the file has them
    is_index: bool = False  # whether the file declares it as the axis of other arrays
    kind: CellKind | None = None  # for numbers that stand for dates or durations, and are read in seconds

    @property
    def name(self) -> str:
        return self.path[-1]

    @property
    def group(self) -> VariablePath:
        return self.path[:-1]

    @property
    def is_vector(self) -> bool:
        return len(self.shape) == 1


@dataclass(frozen=True)
class Unreadable:
    """Something in the file that holds data, but not as a plain array."""

    path: VariablePath
    what: str  # such as "a MATLAB table"
    fix: str
    holds_dates: bool = False  # so that it may be the table's time


def squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def variable_of(path: VariablePath, values: np.ndarray, trial: tuple[str, ...] = ()) -> Variable:
    """Return the variable for an array that is in memory already."""
    return Variable(path, squeezed(values.shape), lambda: values, is_text=values.dtype.kind in "SUO", trial=trial)


def shown(path: VariablePath) -> str:
    return quote("/".join(path) or "/")


def lies_in(path: VariablePath, dataset: str | None) -> bool:
    """Return whether the path is the one that the option `dataset` names, or lies below it."""
    wanted = (dataset or "").strip("/")
    return not wanted or f"{'/'.join(path)}/".startswith(f"{wanted}/")


def first_of_each_path(variables: Sequence[Variable]) -> list[Variable]:
    first: dict[VariablePath, Variable] = {}
    for variable in variables:
        first.setdefault(variable.path, variable)
    return list(first.values())


def described(variables: Sequence[Variable]) -> str:
    """List the variables with their shapes, for a message."""
    entries = []
    for variable in first_of_each_path(variables):
        shape = " × ".join(map(str, variable.shape))
        entries.append(f"{shown(variable.path)} ({shape})")
    return listed(entries)


def is_time_called(name: str, options: RecordingOptions) -> bool:
    """Return whether a variable of that name would be time, by the option `time` or else by the usual names."""
    if options.time:
        return name == options.time
    return not options.step and (is_time_name(name) or is_likely_time_name(name))


def time_vectors(variables: Sequence[Variable], options: RecordingOptions) -> list[Variable]:
    """Return the vectors that seem to hold time. They only sort arrays into tables, whose time is chosen later."""
    return [variable for variable in variables if variable.is_vector and is_time_called(variable.name, options)]


def shared_row_count(variables: Sequence[Variable], options: RecordingOptions) -> int:
    """Return the length of the vector of times that other arrays share, or else the longest axis of any array."""
    numeric = [variable for variable in variables if not variable.is_text] or variables
    longest_vector = max((variable.shape[0] for variable in numeric if variable.is_vector), default=0)
    shared_lengths = []
    for times in time_vectors(variables, options):
        length = times.shape[0]
        is_shared = any(length in other.shape for other in numeric if other is not times)
        # A short vector with a name such as `times` is more likely those of some events.
        is_credible = options.time or is_time_name(times.name) or length >= longest_vector
        if is_shared and is_credible:
            shared_lengths.append(length)
    longest_axis = max(max(variable.shape) for variable in numeric)
    return max(shared_lengths, default=longest_axis)

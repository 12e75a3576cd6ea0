"""The variables of a MAT file as plain Python values, whichever version of the format it has.

A struct becomes a dict, and a cell array or an array of structs a list. Numbers and text become arrays, in MATLAB's
own shape. Anything else becomes `Opaque`: no object is ever built.
"""

import io
from typing import Any, NamedTuple

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.recordings.arrays import text_of
from rnnsynth.recordings.conventions import text_attribute
from rnnsynth.recordings.hdf5_nodes import children, is_group, stored_values
from rnnsynth.recordings.readers import check_cell_count

_VERSION_7_3 = 2  # as SciPy numbers the versions of the format
_MAX_DEPTH = 32  # of structs and cells within each other. A damaged file may refer to itself without end
_CELLS_PER_ARRAY = 100  # what an array costs in memory beyond its values, in cells of 8 bytes
_NUMBER_CLASSES = ("double", "single", "logical", "int", "uint")


class Opaque(NamedTuple):
    """A value that is no plain array."""

    what: str  # such as "a MATLAB table"
    matlab_class: str = ""  # if it is an object


def _object_of(matlab_class: str) -> Opaque:
    return Opaque(f"a MATLAB {matlab_class}", matlab_class)


_COMPLEX = Opaque("an array of complex numbers")
_SPARSE = Opaque("a sparse matrix")
_EMPTY = np.empty(0)


def _one_or_list(structs: list[dict[str, Any]]) -> Any:
    return structs[0] if len(structs) == 1 else structs


def _from_scipy(value: Any) -> Any:
    """Return the plain value for one that SciPy has loaded."""
    from scipy.io import matlab

    if isinstance(value, matlab.MatlabOpaque):
        _, _, class_name, *_ = value.ravel()[0].tolist()
        return _object_of(text_of(class_name))
    if isinstance(value, matlab.MatlabObject):
        return _object_of(str(value.classname))
    if value is None or isinstance(value, matlab.MatlabFunction):
        return _EMPTY
    if not isinstance(value, np.ndarray):
        return _SPARSE

    if value.dtype.names:
        structs = []
        for element in value.ravel(order="F"):
            structs.append({name: _from_scipy(element[name]) for name in value.dtype.names})
        return _one_or_list(structs)
    if value.dtype.kind == "O":
        return [_from_scipy(cell) for cell in value.ravel(order="F")]
    return _COMPLEX if value.dtype.kind == "c" else value


def _older_workspace(content: bytes) -> dict[str, Any]:
    """Return the variables of a file from before version 7.3, which SciPy can read."""
    from scipy.io import matlab

    loaded = matlab.loadmat(io.BytesIO(content))
    workspace = {}
    has_objects = False
    for name, value in loaded.items():
        if isinstance(value, matlab.MatlabOpaque):
            has_objects = True
        elif not name.startswith("__"):  # SciPy's own entries, one of which is the bytes of the file's objects
            workspace[name] = _from_scipy(value)
    if not has_objects:
        return workspace

    # SciPy gives every object the name "None", so it shows them all only if each is loaded alone.
    for name, stream in matlab.varmats_from_mat(io.BytesIO(content)):
        if name and name not in workspace:
            value = matlab.loadmat(stream)[name]
            own_name, *_ = value.ravel()[0].tolist()
            workspace[text_of(own_name)] = _from_scipy(value)
    return workspace


def _field_names(group: Any, members: dict[str, Any]) -> list[str]:
    """Return a struct's fields in MATLAB's order."""
    declared = [letters.tobytes().decode() for letters in group.attrs.get("MATLAB_fields", [])]
    in_order = dict.fromkeys([*declared, *members])
    return [name for name in in_order if name in members]


class _Version73:
    """Reads the nodes of a file of version 7.3. That is HDF5, with the axes of every array reversed."""

    def __init__(self, file: Any) -> None:
        self.file = file
        self.cell_count = 0

    def workspace(self) -> dict[str, Any]:
        variables = children(self.file["/"])
        return {name: self.value(node, 0) for name, node in variables.items() if not name.startswith("#")}

    def array(self, dataset: Any) -> np.ndarray:
        self.cell_count += dataset.size + _CELLS_PER_ARRAY
        check_cell_count(self.cell_count)
        return stored_values(dataset).T

    def cells(self, dataset: Any, depth: int) -> list[Any]:
        references = self.array(dataset).ravel(order="F")
        return [self.value(self.file[reference], depth + 1) for reference in references]

    def struct(self, group: Any, depth: int) -> Any:
        members = children(group)
        names = _field_names(group, members)
        # In an array of structs, each field is a list of references that has no class of its own.
        is_array = bool(members) and not any("MATLAB_class" in node.attrs for node in members.values())
        if not is_array:
            return {name: self.value(members[name], depth + 1) for name in names}
        fields = [self.cells(members[name], depth) for name in names]
        return _one_or_list([dict(zip(names, values)) for values in zip(*fields)])

    def value(self, node: Any, depth: int) -> Any:
        if depth > _MAX_DEPTH:
            raise InputError(f"structs or cells lie over {_MAX_DEPTH} deep. Save a vector for each column.")
        matlab_class = text_attribute(node, "MATLAB_class")
        if node.attrs.get("MATLAB_empty") or matlab_class == "function_handle":
            return _EMPTY
        if "MATLAB_sparse" in node.attrs:
            return _SPARSE
        if matlab_class == "struct" and is_group(node):
            return self.struct(node, depth)
        if matlab_class == "cell":
            return self.cells(node, depth)
        if matlab_class == "char":
            rows = np.atleast_2d(self.array(node)).astype("<u2")
            return np.array([row.tobytes().decode("utf-16-le", errors="replace") for row in rows])
        if not matlab_class.startswith(_NUMBER_CLASSES) or "MATLAB_object_decode" in node.attrs:
            return _object_of(matlab_class or "object")
        return _COMPLEX if node.dtype.names else self.array(node)


def read_workspace(content: bytes) -> dict[str, Any]:
    """Return the file's variables by their names."""
    from scipy.io.matlab import matfile_version

    version, _ = matfile_version(io.BytesIO(content))
    if version != _VERSION_7_3:
        return _older_workspace(content)

    import h5py

    with h5py.File(io.BytesIO(content), "r") as file:
        return _Version73(file).workspace()

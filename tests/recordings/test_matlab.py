"""MAT files of version 7, which SciPy writes, and of version 7.3, which hdf5storage writes."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io

import rnnsynth

T = np.arange(30) / 4
X = np.sin(np.arange(30))
Y = np.cos(np.arange(30))
TABLE = np.column_stack([T, X, Y])


@pytest.fixture(params=["7", "7.3"])
def saved(request, tmp_path):
    """A function that saves variables in that version, and returns the path."""
    path = tmp_path / "data.mat"

    def save(**variables):
        if request.param == "7":
            scipy.io.savemat(path, variables)
        else:
            hdf5storage = pytest.importorskip("hdf5storage")
            hdf5storage.savemat(str(path), variables, store_python_metadata=False, truncate_existing=True)
        return path

    return save


def structs(*elements):
    array = np.empty(len(elements), dtype=[(name, object) for name in elements[0]])
    for position, element in enumerate(elements):
        array[position] = tuple(element.values())
    return array


def cells(*values):
    array = np.empty(len(values), dtype=object)
    array[:] = [None] * len(values)
    for position, value in enumerate(values):
        array[position] = value
    return array


def signal(label, values):
    return {"values": values, "dimensions": 1.0, "label": label}


LAYOUTS = {
    "vectors": ({"t": T, "x": X, "y": Y[:, None], "about": "a run", "gain": 2.0}, ("x", "y")),
    "a matrix": ({"data": TABLE}, ("x1", "x2")),
    "a matrix beside times": ({"tout": T, "q": TABLE[:, 1:].T}, ("q1", "q2")),
    "a struct": ({"run": {"t": T, "x": X, "a": Y, "unit": "mV", "unused": np.empty((0, 0))}}, ("x", "a")),
    "nested structs": ({"run": {"t": T, "in": {"x": X}, "out": {"y": Y}, "setup": {"gains": X[:3]}}}, ("x", "y")),
    "a struct beside settings": ({"gains": X[:3], "run": {"t": T, "x": X, "y": Y}}, ("x", "y")),
    "vectors beside a struct": ({"t": T, "x": X, "y": Y, "fit": {"z": -X}}, ("x", "y")),
    "the times of events": ({"seconds": T, "x": X, "y": Y, "times": T[:3], "sizes": X[:3]}, ("x", "y")),
    "Simulink": ({"out": {"time": T, "signals": structs(signal("x", X), signal("y", Y))}}, ("x", "y")),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_table(saved, name):
    variables, states = LAYOUTS[name]
    recording = rnnsynth.load_recording(saved(**variables))
    assert recording.states == states
    np.testing.assert_array_equal(recording.trials, [TABLE])


def test_a_square_matrix_has_a_row_for_each_time(saved):
    matrix = np.sin(np.arange(900.0)).reshape(30, 30)
    np.testing.assert_array_equal(rnnsynth.load_recording(saved(t=T, x=matrix)).trials[0][:, 1:], matrix)


@pytest.mark.parametrize(
    "variables",
    [
        {"runs": structs({"t": T, "x": X, "gain": 1.0}, {"t": T[:25], "x": Y[:25], "gain": 2.0})},
        {"runs": cells({"t": T, "x": X}, {"t": T[:25], "x": Y[:25]})},
        {"runs": cells(TABLE[:, :2], TABLE[:25, ::2])},
        {"t": cells(T, T[:25]), "x": cells(X, Y[:25])},
    ],
    ids=["an array of structs", "cells of structs", "cells of matrices", "cells of vectors"],
)
def test_lists_are_trials(saved, variables):
    first, second = rnnsynth.load_recording(saved(**variables)).trials
    np.testing.assert_array_equal(first, TABLE[:, :2])
    np.testing.assert_array_equal(second, TABLE[:25, ::2])


def test_a_trial_that_lacks_a_column_is_named(saved):
    path = saved(runs=structs({"t": T, "x": X, "y": Y}, {"t": T, "x": X, "y": Y[:9]}))
    with pytest.raises(rnnsynth.InputError, match=r"data.mat: trial 2 has the columns \['t', 'x'\]"):
        rnnsynth.load_recording(path)


def test_text_gives_dates_and_labels(saved):
    dates = [f"{day:02}-Jan-2024" for day in range(1, 16)] * 2
    path = saved(run={"x": X, "day": cells(*dates), "subject": cells(*["ann"] * 15, *["bob"] * 15)})
    trials = rnnsynth.load_recording(path).trials
    np.testing.assert_array_equal(trials, [np.column_stack([86400 * np.arange(15), x]) for x in (X[:15], X[15:])])


def test_several_structs_are_listed(saved):
    path = saved(day={"first": {"t": T, "x": Y}, "second": {"t": T, "x": X, "y": Y}})
    with pytest.raises(rnnsynth.InputError, match="'day/first/t'.*'day/second/t'.*Set `dataset`"):
        rnnsynth.load_recording(path)
    for dataset in ("day/second", "day.second"):
        np.testing.assert_array_equal(rnnsynth.load_recording(path, dataset=dataset).trials, [TABLE])


def element(kind, data):
    """Return an element of a file of version 7: its type, its length, and its data padded to 8 bytes."""
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def add_object(path, name, matlab_class):
    """Add an object as MATLAB saves it, which neither writer can: as a reference into a store of its own."""
    reference = np.array([0xDD000000, 2, 1, 1, 1, 1], dtype="<u4")
    if h5py.is_hdf5(path):
        with h5py.File(path, "a") as file:
            file[name] = reference[None]
            file[name].attrs.update(MATLAB_class=np.bytes_(matlab_class), MATLAB_object_decode=3)
        return

    def flags(array_class):
        return element(6, struct.pack("<II", array_class, 0))

    shape = element(5, struct.pack("<ii", 6, 1))
    matrix = element(14, flags(13) + shape + element(1, b"") + element(6, reference.tobytes()))
    names = b"".join(element(1, text.encode()) for text in (name, "MCOS", matlab_class))
    path.write_bytes(path.read_bytes() + element(14, flags(17) + names + matrix))


def test_objects_are_named(saved):
    path = saved(gains=X[:3])
    add_object(path, "results", "table")
    with pytest.raises(rnnsynth.InputError, match="data.mat: 'results' is a MATLAB table.*table2struct"):
        rnnsynth.load_recording(path)

    path = saved(x=X, y=Y)
    add_object(path, "when", "datetime")
    add_object(path, "who", "string")
    with pytest.raises(rnnsynth.InputError, match="'when' is a MATLAB datetime.*seconds"):
        rnnsynth.load_recording(path)

    path = saved(seconds=T, x=X, y=Y)
    add_object(path, "made", "datetime")
    np.testing.assert_array_equal(rnnsynth.load_recording(path).trials, [TABLE])

    path = saved(t=T, x=X, y=Y)
    add_object(path, "model", "timeseries")
    recording = rnnsynth.load_recording(path)
    np.testing.assert_array_equal(recording.trials, [TABLE])
    assert recording.notes == ["'model' is a MATLAB timeseries, and was passed over"]


def test_an_input_that_was_taken_as_time_is_called_so(saved):
    with pytest.raises(rnnsynth.InputError, match="'u' was taken as time.*`step`"):
        rnnsynth.load_recording(saved(u=X, y=Y, Ts=0.1), inputs=["u"])


def test_an_input_of_another_length_is_called_so(saved):
    with pytest.raises(rnnsynth.InputError, match="'u' does not have 30 rows"):
        rnnsynth.load_recording(saved(t=T, u=X[1:], y=Y), inputs=["u"])

"""The files of pandas' `to_hdf`, which are read without unpickling anything."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import rnnsynth
from rnnsynth.recordings.pickled_data import plain_data

pytest.importorskip("tables", reason="needs PyTables, with which pandas writes HDF5")
pytestmark = pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning", "ignore:object name is not a valid")

STEPS = np.arange(30)
X = np.sin(STEPS)
FRAME = pd.DataFrame({"y": np.cos(STEPS), "count": STEPS % 7, "t": STEPS / 4, "on": STEPS % 2 == 0, "Temp.": X})
MONTHS = pd.period_range("2020-01", periods=30, freq="M", name="month")
DATA = {
    "several types": FRAME,
    "labels": FRAME.assign(t=STEPS % 15, subject=np.repeat(["Åsa", "Bo"], 15), remark=["late", None, "nan"] * 10),
    "numbered columns": pd.DataFrame(np.column_stack([STEPS, X])),
    "a series of months": pd.Series(X, MONTHS, name="µ"),
    "years": pd.DataFrame({"x": X}, pd.period_range("1990", periods=30, freq="Y")),
    "durations": pd.DataFrame({"x": X}, pd.to_timedelta(STEPS, "ms")),
    "a missing date": pd.DataFrame({"x": X, "day": MONTHS.to_timestamp().where(STEPS != 3)}),
}


def assert_same(recording, data):
    expected = rnnsynth.load_recording(data)
    assert recording.states == expected.states
    np.testing.assert_array_equal(recording.trials, expected.trials)


@pytest.mark.parametrize("layout", ["fixed", "table"])
@pytest.mark.parametrize("name", DATA)
def test_a_file_gives_what_its_data_give(tmp_path, name, layout):
    DATA[name].to_hdf(tmp_path / "data.h5", key="day/run", format=layout)
    assert_same(rnnsynth.load_recording(tmp_path / "data.h5"), DATA[name])


def test_a_table_that_was_compressed_and_appended_to(tmp_path):
    frame = FRAME.assign(dose=pd.Categorical([50, None, 20] * 10))
    for part in (frame[:10], frame[10:]):
        part.to_hdf(tmp_path / "data.h5", key="run", format="table", append=True, data_columns=["t"], complevel=5)
    recording = rnnsynth.load_recording(tmp_path / "data.h5")
    assert_same(recording, frame)
    assert recording.trials[0][:2, -1].tolist() == [50, 20]


def test_an_index_of_pythons_dates(tmp_path):
    frame = pd.DataFrame({"x": X}, MONTHS.to_timestamp().date)
    for layout in ("fixed", "table"):
        frame.to_hdf(tmp_path / "data.h5", key=layout, format=layout)
    assert_same(rnnsynth.load_recording(tmp_path / "data.h5", dataset="fixed"), frame)
    with pytest.raises(rnnsynth.InputError, match="the index of '/table' holds Python's dates.*to_datetime"):
        rnnsynth.load_recording(tmp_path / "data.h5", dataset="table")


def test_several_tables_are_listed(tmp_path):
    FRAME.to_hdf(tmp_path / "data.h5", key="first")
    FRAME[5:].to_hdf(tmp_path / "data.h5", key="second", format="table")
    for options in ({}, {"dataset": "third"}):
        with pytest.raises(rnnsynth.InputError, match="data.h5: .*tables 'first', 'second'. Set `dataset`"):
            rnnsynth.load_recording(tmp_path / "data.h5", **options)
    assert_same(rnnsynth.load_recording(tmp_path / "data.h5", dataset="/second"), FRAME[5:])


class LeavesAFile:
    """Unpickling one makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_in_a_file_is_run(tmp_path):
    path = tmp_path / "data.h5"
    marker = tmp_path / "was run"
    FRAME.assign(extra=LeavesAFile(marker)).to_hdf(path, key="run")
    with pytest.raises(rnnsynth.InputError, match="holds Python objects .*never loaded"):
        rnnsynth.load_recording(path)

    FRAME.to_hdf(path, key="run", format="table", mode="w")
    with h5py.File(path, "a") as file:
        file["run"].attrs["values_cols"] = np.bytes_(pickle.dumps(LeavesAFile(marker), 0))
    with pytest.raises(rnnsynth.InputError, match="cannot be read"):
        rnnsynth.load_recording(path)
    assert not marker.exists()


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_plain_data_are_those_that_were_pickled(protocol):
    shared = ["µ", -1, 2**70, 0.25]
    data = {"a": (shared, shared, None, True), 3: [(), (1,), (1, 2), {"b": False}], "long": list(range(300))}
    assert plain_data(pickle.dumps(data, protocol)) == data

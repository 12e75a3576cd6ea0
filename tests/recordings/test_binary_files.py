"""Workbooks, Parquet and HDF5, each written by the library that users would write it with."""

from datetime import datetime, timedelta

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest

import rnnsynth
from rnnsynth.cli.main import main

TABLE = np.column_stack([np.arange(30) / 4, np.sin(np.arange(30)), 2000 * np.cos(np.arange(30))]).round(5)
FRAME = pd.DataFrame(TABLE, columns=list("txy"))
ROWS = [list("txy"), *TABLE.tolist()]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file[name] = values
    return path


def with_header(path):
    with h5py.File(hdf5(path, data=TABLE), "a") as file:
        file["data"].attrs["columns"] = list("txy")


WRITERS = {
    "plain.xlsx": lambda path: FRAME.to_excel(path, index=False),
    "index.xlsx": FRAME.to_excel,
    "titles.xlsx": lambda path: workbook(
        path, run=[["Run 7"], [], ["Gain", 2], ROWS[0], ["s", "µV", "µV"], *ROWS[1:9], [], *ROWS[9:], [], ["End"]]
    ),
    "offset.xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=2, startcol=3),
    "plain.parquet": FRAME.to_parquet,
    "index.parquet": FRAME.set_index("t").to_parquet,
    "columns.h5": lambda path: hdf5(path, **FRAME),
    "group.h5": lambda path: hdf5(path, **{f"run/{name}": column for name, column in FRAME.items()}),
    "records.h5": lambda path: hdf5(path, data=FRAME.to_records(index=False)),
    "matrix.h5": with_header,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_layout_gives_the_table(tmp_path, name):
    WRITERS[name](tmp_path / name)
    recording = rnnsynth.load_recording(tmp_path / name)
    assert recording.states == ("x", "y")
    np.testing.assert_array_equal(np.concatenate(recording.trials), TABLE)


@pytest.mark.parametrize("name", ["plain.xlsx", "plain.parquet", "columns.h5"])
def test_a_damaged_file_is_named(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(rnnsynth.InputError, match=f"{name}.*cannot be read"):
        rnnsynth.load_recording(path)


def test_dates_become_seconds(tmp_path):
    frame = FRAME.assign(t=[datetime(2024, 2, 29, 23, 45) + timedelta(minutes=row) for row in range(30)])
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    frame.to_parquet(tmp_path / "a.parquet")
    for name in ("a.xlsx", "a.parquet"):
        np.testing.assert_allclose(rnnsynth.load_recording(tmp_path / name).trials[0][:, 0], 60 * np.arange(30))


def test_several_sheets_or_datasets_are_listed(tmp_path, capsys):
    book = workbook(tmp_path / "a.xlsx", notes=[["made on Monday"], *ROWS[:4]], run=ROWS)
    file = hdf5(tmp_path / "a.h5", first=TABLE[::-1], second=TABLE)
    for path, option, names in ((book, "sheet", ("notes", "run")), (file, "dataset", ("first", "second"))):
        for given in ({}, {option: "other"}):
            with pytest.raises(rnnsynth.InputError, match=f"'{names[0]}'.*'{names[1]}'"):
                rnnsynth.load_recording(path, **given)
        np.testing.assert_array_equal(rnnsynth.load_recording(path, **{option: names[1]}).trials[0], TABLE)
    assert main(["synthesize", str(book), "-o", str(tmp_path / "net.npz"), "--sheet", "notes"]) == 2
    assert "a.xlsx" in capsys.readouterr().err


def test_a_bad_cell_is_named_by_its_row_in_the_sheet(tmp_path):
    path = workbook(tmp_path / "a.xlsx", run=[["Title"], [], *ROWS[:5], [1.0, "0.8x", 2.0], *ROWS[6:]])
    with pytest.raises(rnnsynth.InputError, match="8, column 'x': '0.8x'"):
        rnnsynth.load_recording(path)

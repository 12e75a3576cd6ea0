import numpy as np
import pandas as pd
import pytest

import rnnsynth

TABLE = np.column_stack([np.arange(30) / 4, np.sin(np.arange(30)), 2000 * np.cos(np.arange(30))]).round(5)
ROWS = "".join(",".join(map(str, row)) + "\n" for row in TABLE)
PLAIN = "t,x,y\n" + ROWS


def opened(folder, text, encoding="utf-8", **options):
    (folder / "data.csv").write_bytes(text.encode(encoding))
    return rnnsynth.load_recording(folder / "data.csv", **options)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN.replace(",", ";").replace(".", ","), "utf-8"),
        (PLAIN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (PLAIN.replace(",", "   "), "utf-8"),
        (PLAIN.replace(",", " ").replace(".", ","), "utf-8"),
        (PLAIN.replace("\n", ",,\n"), "utf-8-sig"),
        ("Mätning 7\nGain,2\n\n# a remark\n Time (s) , x , y\ns,µV,µV\n" + ROWS + "End of data\n", "cp1252"),
        ("# t,x,y\n" + ROWS, "utf-8"),
        (pd.DataFrame(TABLE, columns=list("txy"))[list("xty")].to_csv(), "utf-8"),
    ],
    ids=["semicolons", "tabs", "spaces", "spaces and commas", "trailing", "preamble", "numpy", "pandas"],
)
def test_files_as_instruments_save_them(tmp_path, text, encoding):
    recording = opened(tmp_path, text, encoding)
    assert recording.states == ("x", "y")
    np.testing.assert_array_equal(recording.trials[0], TABLE)


def test_dates_become_seconds(tmp_path):
    rows = "".join(f"{minute**2},2024-02-29 23:{minute + 30}:00\n" for minute in range(25))
    np.testing.assert_array_equal(opened(tmp_path, "x,when\n" + rows).trials[0][:, 0], 60 * np.arange(25))


def test_trials_inputs_and_dropped_rows(tmp_path):
    rows = [
        f"{trial},{row},{'' if row == 3 else row**2},{row % 2}\n"
        for trial, count in (("a", 12), ("b", 15))
        for row in range(count)
    ]
    recording = opened(tmp_path, "trial,time,x,u\n" + "".join(rows), inputs=["u"])
    assert (recording.states, recording.inputs) == (("x",), ("u",))
    assert [len(trial) for trial in recording.trials] == [11, 14]
    assert "2 row(s) with an empty" in recording.notes[0] and "line 5" in recording.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t;x\n" + "".join(f"{i};1,{100 + i}\n" for i in range(25)), "'1,100' the mark could be decimal"),
        (
            "t,x\n" + "".join(f"01/02/2024 00:{i:02}:00,{i}\n" for i in range(24)) + "02/02/2024 00:00:00,1\n",
            "day or the month first",
        ),
        (PLAIN.replace("0.84147", "0.8x"), "line 3, column 'x': '0.8x' is not a number"),
        (
            "k,x,y,who,where\n" + ROWS.replace("\n", ",ann,lab\n").replace("2000.0", "2k"),
            "line 2, column 'y': '2k' is not",
        ),
        (PLAIN + ROWS, "line 32, column 't': time goes from 7.25 to 0"),
        ("t,x\n0,1\n1,2\n", "too few"),
        ("", "no rows"),
    ],
    ids=["mark", "dates", "cell", "first row", "order", "short", "empty"],
)
def test_doubt_is_explained(tmp_path, text, message):
    with pytest.raises(rnnsynth.InputError, match=f"data.csv.*{message}"):
        opened(tmp_path, text)


def test_arrays_and_frames():
    frame = pd.DataFrame(TABLE, columns=list("txy"))
    for recording in (
        *map(rnnsynth.load_recording, (frame, frame.set_index("t"), TABLE)),
        rnnsynth.load_recording(TABLE[:, 1:], step=0.25),
    ):
        np.testing.assert_array_equal(recording.trials[0], TABLE)

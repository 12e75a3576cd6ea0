"""Workbooks as people leave them: with text among numbers, notes, formulas and clocks."""

import zipfile

import numpy as np
import openpyxl
import pytest

import rnnsynth

TABLE = np.column_stack([np.arange(30) / 4, 1 + np.sin(np.arange(30)) / 8]).round(5)
ROWS = [["t", "x"], *TABLE.tolist()]


def workbook(folder, rows, clock_format=None, **other_sheets):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if clock_format:
        for cell in book.active["A"][1:]:
            cell.number_format = clock_format
    for title, other_rows in other_sheets.items():
        sheet = book.create_sheet(title, 0)
        for row in other_rows:
            sheet.append(row)
    book.save(folder / "data.xlsx")
    return folder / "data.xlsx"


def table_in(path, **options):
    return rnnsynth.load_recording(path, **options).trials[0]


def test_text_among_numbers_has_a_decimal_mark_of_its_own(tmp_path):
    path = workbook(tmp_path, [*ROWS[:6], [1.25, "1,125"], *ROWS[7:]])
    with pytest.raises(rnnsynth.InputError, match="data.xlsx: line 7: in '1,125' the mark could be.*`decimal`"):
        table_in(path)
    expected = TABLE.copy()
    for mark, value in ((",", 1.125), (".", 1125)):
        expected[5, 1] = value
        np.testing.assert_array_equal(table_in(path, decimal=mark), expected)


def test_a_slip_of_the_mark_in_a_text_file_is_no_thousand(tmp_path):
    def written(rows):
        (tmp_path / "data.tsv").write_text("".join(f"{time}\t{value}\n" for time, value in rows))
        return tmp_path / "data.tsv"

    with pytest.raises(rnnsynth.InputError, match="line 7: in '1,125' the mark could be"):
        table_in(written([*ROWS[:6], [1.25, "1,125"], *ROWS[7:]]))
    assert table_in(written([*ROWS[:5], [1, 980.5], [1.25, "1,125"], *ROWS[7:]]))[5, 1] == 1125


@pytest.mark.parametrize("units", [[], [["", "s", "mV"]]], ids=["alone", "above units"])
def test_a_column_of_row_numbers_may_be_headed_by_a_hash(tmp_path, units):
    rows = [["#", "t", "x"], *units, *([number, *row] for number, row in enumerate(ROWS[1:], 1))]
    paths = [workbook(tmp_path, rows), tmp_path / "data.tsv", tmp_path / "data.csv"]
    for path, delimiter in zip(paths[1:], "\t,"):
        path.write_text("\n".join(delimiter.join(map(str, row)) for row in rows))
    for path in paths:
        recording = rnnsynth.load_recording(path)
        assert recording.states == ("x",)
        np.testing.assert_array_equal(recording.trials[0], TABLE)


def test_a_sheet_of_notes_is_passed_over(tmp_path):
    recording = rnnsynth.load_recording(workbook(tmp_path, ROWS, notes=[["Made on Monday"], ["Gain", 2], ["Hz", 4]]))
    np.testing.assert_array_equal(recording.trials[0], TABLE)
    assert "the sheet 'notes' holds no table and was passed over" in recording.notes


@pytest.mark.parametrize(
    ("rows", "cell"),
    [
        ([[time, f"=SIN(A{line})"] for line, time in enumerate(TABLE[:, 0], 2)], "B2"),
        ([["=ROW()/4", value] for value in TABLE[:, 1]], "A2"),
        ([ROWS[1], *[["=ROW()/4", "=SIN(ROW())"]] * 29], "A3"),
        ([["=ROW()/4", "=SIN(ROW())"]] * 30, "A2"),
        ([*ROWS[1:9], [2.0, "=B9"], *ROWS[10:]], "B10"),
    ],
    ids=["a state", "time", "all but one row", "all", "one cell"],
)
def test_a_formula_without_a_value_is_named(tmp_path, rows, cell):
    with pytest.raises(rnnsynth.InputError, match=f"data.xlsx: cell {cell}: the formula '=.*has no stored value"):
        table_in(workbook(tmp_path, [ROWS[0], *rows]))


def test_a_formula_that_is_not_needed_does_no_harm(tmp_path):
    path = workbook(tmp_path, [["t", "x", "twice"], *([*row, "=2*B2"] for row in ROWS[1:])])
    np.testing.assert_array_equal(table_in(path, states=["x"]), TABLE)
    np.testing.assert_array_equal(table_in(workbook(tmp_path, [*ROWS, ["Sum", "=SUM(B2:B31)"]])), TABLE)


def test_stored_results_are_read_and_placeholders_are_not(tmp_path):
    xlsxwriter = pytest.importorskip("xlsxwriter")
    path = tmp_path / "data.xlsx"

    def write(results):
        with xlsxwriter.Workbook(path) as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, ["t", "x", "u"])
            for row, result in enumerate(results, 1):
                sheet.write_row(row, 0, ROWS[row])
                sheet.write_formula(row, 2, f"=4*A{row + 1}", None, result)

    write(range(30))
    np.testing.assert_array_equal(table_in(path, inputs=["u"])[:, 2], np.arange(30))
    write([0] * 30)  # which is what it stores unless it is told the results
    with pytest.raises(rnnsynth.InputError, match="cell C2: the formula"):
        table_in(path, inputs=["u"])

    # A spreadsheet program that has computed the zeros no longer asks for a calculation.
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content.replace(b'fullCalcOnLoad="1"', b""))
    assert not table_in(path, inputs=["u"])[:, 2].any()


@pytest.mark.parametrize("clock_format", ["h:mm:ss", "[h]:mm:ss"])
def test_a_clock_runs_on_past_a_day(tmp_path, clock_format):
    seconds = 7230.5 * np.arange(30)
    rows = np.column_stack([seconds / 86400, TABLE[:, 1]]).tolist()
    np.testing.assert_allclose(table_in(workbook(tmp_path, [ROWS[0], *rows], clock_format))[:, 0], seconds, atol=1e-5)

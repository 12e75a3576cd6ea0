"""One DataFrame gives one recording, in memory and through every format that pandas writes."""

import numpy as np
import pandas as pd
import pytest

import rnnsynth

STEPS = np.arange(30)
CASES = STEPS**2 + 1  # which rise, and so could pass for time
Y = np.sin(STEPS).round(5)
DAYS = pd.date_range("2024-03-15", periods=30)
DAILY = np.column_stack([86400 * STEPS, CASES, Y])
PLAIN = pd.DataFrame({"cases": CASES, "y": Y})
# Clocks there go forward at 02:00 on that night.
HOURS = pd.date_range("2024-03-30 12:00", periods=30, freq="h", tz="Europe/Oslo")

FRAMES = {
    "dates in the middle": (PLAIN.assign(date=DAYS)[["cases", "date", "y"]], DAILY),
    "newest first": (PLAIN.assign(date=DAYS)[::-1].reset_index(drop=True), DAILY),
    "an index of dates": (PLAIN.set_axis(DAYS), DAILY),
    "a named index of dates": (PLAIN.set_axis(DAYS.rename("day")), DAILY),
    "an index of years": (PLAIN.set_axis(pd.Index(1990 + STEPS, name="year")), DAILY / [86400, 1, 1] + [1990, 0, 0]),
    "an index of floats": (PLAIN.set_axis(STEPS / 4), DAILY / [4 * 86400, 1, 1]),
    "dates beside t": (PLAIN.assign(date=DAYS, t=STEPS), DAILY / [86400, 1, 1]),
    "a constant date": (PLAIN.assign(made=DAYS[0], date=DAYS), DAILY),
    "a time zone": (PLAIN.assign(when=HOURS), DAILY / [24, 1, 1]),
    "timestamps": (PLAIN.assign(timestamps=STEPS / 4), DAILY / [4 * 86400, 1, 1]),
    "categories": (PLAIN.astype({"cases": "category"}).assign(date=DAYS), DAILY),
    "nullable types": (PLAIN.convert_dtypes().assign(date=DAYS), DAILY),
}


def through(form, frame, folder):
    """Return the frame as that kind of file. As people do, leave out an index that only numbers the rows."""
    path = folder / f"data.{form}"
    has_index = frame.index.name is not None or not isinstance(frame.index, pd.RangeIndex)
    if form == "memory":
        return frame
    if form == "csv":
        frame.to_csv(path, index=has_index)
    elif form == "parquet":
        frame.to_parquet(path)
    elif form == "xlsx":
        zoned = frame.select_dtypes("datetimetz").columns  # for which a workbook has no type
        frame.astype(dict.fromkeys(zoned, str)).to_excel(path, index=has_index)
    else:
        pytest.importorskip("tables")
        storable = frame.astype({name: float for name in frame if frame[name].dtype in ("Int64", "Float64")})
        if form == "fixed.h5":  # which has no categories
            storable = storable.astype(dict.fromkeys(frame.select_dtypes("category"), float))
        storable.to_hdf(path, key="run", format=form.removesuffix(".h5"))
    return path


FORMS = ["memory", "csv", "parquet", "xlsx", "fixed.h5", "table.h5"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", FRAMES)
def test_every_format_has_the_same_time(tmp_path, name, form):
    frame, expected = FRAMES[name]
    recording = rnnsynth.load_recording(through(form, frame, tmp_path))
    assert recording.states == ("cases", "y")
    np.testing.assert_allclose(recording.trials[0], expected, rtol=1e-15)


@pytest.mark.parametrize("form", FORMS)
def test_the_outer_levels_of_an_index_tell_trials_apart(tmp_path, form):
    first = PLAIN.set_axis(DAYS.rename("day"))
    frame = pd.concat({7: first, 3: -first}, names=["subject"])
    recording = rnnsynth.load_recording(through(form, frame, tmp_path))
    np.testing.assert_array_equal(recording.trials, [DAILY, DAILY * [1, -1, -1]])


def test_frames_joined_under_keys_keep_their_own_time():
    timed = PLAIN.assign(t=86400 * STEPS)
    for frame, options in ((timed, {}), (PLAIN.assign(date=DAYS), {}), (PLAIN, {"step": 86400})):
        recording = rnnsynth.load_recording(pd.concat({"a": frame, "b": frame}), **options)
        np.testing.assert_array_equal(recording.trials, [DAILY, DAILY])


def test_an_index_is_a_state_only_if_asked_for():
    frame = PLAIN.set_axis(pd.Index(STEPS % 7, name="weekday"))
    assert rnnsynth.load_recording(frame, step=1).states == ("cases", "y")
    assert rnnsynth.load_recording(frame.assign(t=STEPS)).states == ("cases", "y")
    driven = rnnsynth.load_recording(frame, step=1, inputs=["weekday"])
    np.testing.assert_array_equal(driven.trials[0][:, 3], STEPS % 7)


@pytest.mark.parametrize("time", ["day", "t"])
def test_an_index_can_be_named_as_time(time):
    recording = rnnsynth.load_recording(PLAIN.set_axis(DAYS.rename("day")), time=time)
    np.testing.assert_array_equal(recording.trials[0], DAILY)


def test_durations_are_time_only_if_they_advance():
    elapsed = rnnsynth.load_recording(PLAIN.assign(elapsed=DAYS - DAYS[0]))
    np.testing.assert_array_equal(elapsed.trials[0], DAILY)
    sleep = rnnsynth.load_recording(PLAIN.assign(sleep=pd.to_timedelta(6 + STEPS % 3, "h")))
    np.testing.assert_array_equal(sleep.trials[0][:, 2], 3600 * (6 + STEPS % 3))


def test_missing_and_masked_cells_are_empty():
    is_lost = STEPS == 4
    switch = pd.Series(STEPS % 2 == 1, dtype="boolean").mask(is_lost)
    recording = rnnsynth.load_recording(pd.DataFrame({"t": STEPS, "switch": switch}))
    np.testing.assert_array_equal(recording.trials[0][:, 1], STEPS[~is_lost] % 2)

    masked = np.ma.masked_equal(np.where(is_lost, -9999, Y), -9999)
    for data in ({"t": STEPS, "y": masked}, np.ma.column_stack([STEPS, masked])):
        np.testing.assert_array_equal(rnnsynth.load_recording(data).trials[0][:, 1], Y[~is_lost])


def test_trials_whose_rows_alternate_keep_their_step():
    recording = rnnsynth.load_recording({"trial": STEPS % 2, "y": Y}, step=0.5)
    assert [trial[:, 0].tolist() for trial in recording.trials] == [(STEPS[:15] / 2).tolist()] * 2


def test_days_beside_times_of_day_are_not_dropped():
    clock = [f"09:{minute:02}:00" for minute in STEPS]
    with pytest.raises(rnnsynth.InputError, match="'day' has the day, and 'time' the time of day"):
        rnnsynth.load_recording({"day": DAYS, "time": clock, "y": Y})
    recording = rnnsynth.load_recording({"day": ["2024-03-15"] * 30, "clock": clock, "y": Y})
    np.testing.assert_array_equal(recording.trials[0], np.column_stack([60 * STEPS, Y]))

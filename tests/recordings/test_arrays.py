import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import rnnsynth

T = np.arange(30.0)
X = np.stack([np.column_stack([np.sin(T + shift), np.cos(T + shift)]) for shift in (0, 1)])
LONG = pd.DataFrame({"t": np.tile(T, 2), "x": X[..., 0].ravel(), "y": X[..., 1].ravel()})
WHO = np.repeat(["ann", "bob"], 30)


@pytest.mark.parametrize(
    "data",
    [
        X,
        LONG.assign(subject=WHO),
        LONG.assign(mouse=np.repeat([7, 3], 30)),
        LONG.assign(subject=WHO, trial=1),
        LONG.assign(subject=WHO).sort_values("t", kind="stable"),
        LONG.assign(trial=WHO).set_index(["trial", "t"]),
        LONG.assign(who=WHO).set_index(["t", "who"]),
    ],
)
def test_two_trials(data):
    np.testing.assert_array_equal(rnnsynth.load_recording(data).trials, np.dstack([[T, T], X]))


def test_a_time_that_goes_back_once_is_still_an_error():
    with pytest.raises(rnnsynth.InputError, match="must increase"):
        rnnsynth.load_recording(LONG.assign(switch=np.arange(60) // 10 % 2))


def test_a_series_with_periods_and_a_whole_number_as_the_embedding():
    recording = rnnsynth.load_recording(
        pd.Series(X[0, :, 0], pd.period_range("2020-01-01", periods=30), name="x"), embedding=2
    )
    np.testing.assert_array_equal(recording.trials[0], np.column_stack([86400 * T, X[0, :, 0]]))
    assert recording.states == ("x",) and recording.dimension == 2


def test_npy_and_mat_files(tmp_path):
    np.save(tmp_path / "a.npy", X[0])
    savemat(tmp_path / "a.mat", {"t": T, "x": X[0].T, "rate": 610.0, "about": "text"})
    for name in ("a.npy", "a.mat"):
        np.testing.assert_array_equal(rnnsynth.load_recording(tmp_path / name).trials[0], np.column_stack([T, X[0]]))
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:200])
        with pytest.raises(rnnsynth.InputError, match="cannot be read"):
            rnnsynth.load_recording(tmp_path / name)
    np.save(tmp_path / "objects.npy", np.array([{}] * 30))
    with pytest.raises(rnnsynth.InputError, match="cannot be read"):
        rnnsynth.load_recording(tmp_path / "objects.npy")

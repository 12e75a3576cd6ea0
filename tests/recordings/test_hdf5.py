"""HDF5 files with the conventions of netCDF and NWB."""

import h5py
import numpy as np
import pandas as pd
import pytest

import rnnsynth

T = np.arange(30) / 4
COUNTS = (1000 * np.sin(np.arange(30))).astype(np.int16)
X = COUNTS / 100
Y = np.cos(np.arange(30))
IS_KEPT = np.arange(30) != 4


def hdf5(folder, datasets, attributes=(), **settings):
    with h5py.File(folder / "data.h5", "w", **settings) as file:
        for name, values in datasets.items():
            file[name] = values
        for name, values in dict(attributes).items():
            file[name].attrs.update(values)
    return folder / "data.h5"


def assert_table(path, states, *columns, **options):
    recording = rnnsynth.load_recording(path, **options)
    assert recording.states == states
    np.testing.assert_allclose(np.concatenate(recording.trials), np.column_stack(columns), atol=1e-12)
    return recording


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.where(IS_KEPT, COUNTS, -9999), {"_FillValue": -9999, "scale_factor": 0.01, "add_offset": 3}, X + 3),
        (np.where(IS_KEPT, X, 77), {"missing_value": [66, 77]}, X),
        (np.where(IS_KEPT, X, -999), {"missing_value": "-999"}, X),
        (np.where(IS_KEPT, COUNTS, -999.9).astype(np.float32), {"_FillValue": -999.9}, COUNTS),
        (np.where(IS_KEPT, X, 9.969209968386869e36), {}, X),
        (np.where(IS_KEPT, COUNTS, -1), {"_FillValue": -1, "_Unsigned": "true"}, COUNTS.astype(np.uint16)),
    ],
    ids=["packed", "two marks", "a mark as text", "single precision", "unwritten", "unsigned"],
)
def test_missing_values_and_scales_are_honoured(tmp_path, stored, attributes, expected):
    path = hdf5(tmp_path, {"t": T, "x": stored}, {"x": attributes})
    assert_table(path, ("x",), T[IS_KEPT], expected[IS_KEPT])


def test_a_scale_that_is_no_number_is_named(tmp_path):
    with pytest.raises(rnnsynth.InputError, match="data.h5: the attribute scale_factor of '/x' is 'auto'"):
        rnnsynth.load_recording(hdf5(tmp_path, {"t": T, "x": X}, {"x": {"scale_factor": "auto"}}))


def test_timestamps_are_time_even_if_the_data_rise(tmp_path):
    assert_table(hdf5(tmp_path, {"timestamps": T, "data": T**2}), ("data",), T, T**2)
    path = hdf5(tmp_path, {"run/timestamps": T, "run/data": np.column_stack([X, Y]), "run/gains": [1, 2]})
    assert_table(path, ("data1", "data2"), T, X, Y)


def test_a_file_that_tracks_its_order_keeps_it(tmp_path):
    path = hdf5(tmp_path, {"seconds": T, "y": Y, "a": X}, track_order=True)
    assert_table(path, ("y", "a"), T, Y, X)


def test_an_nwb_series_has_a_start_a_rate_and_a_conversion(tmp_path):
    datasets = {"acquisition/v/data": COUNTS, "acquisition/v/starting_time": 2.0, "file_create_date": ["a", "b"]}
    attributes = {
        "acquisition/v/data": {"conversion": 0.01, "offset": 3.0, "unit": "volts"},
        "acquisition/v/starting_time": {"rate": 4.0},
    }
    assert_table(hdf5(tmp_path, datasets, attributes), ("data",), 2 + T, X + 3)


def test_an_nwb_series_may_link_to_the_times_of_another(tmp_path):
    path = hdf5(tmp_path, {"a/data": X, "a/timestamps": T, "b/data": Y, "b/timestamps": h5py.SoftLink("/a/timestamps")})
    assert_table(path, ("data",), T, Y, dataset="b")


def test_groups_share_the_times_above_them(tmp_path):
    path = hdf5(tmp_path, {"t": T, "in/x": X, "out/y": Y, "settings/gains": [1, 2]})
    recording = assert_table(path, ("x", "y"), T, X, Y)
    assert recording.notes == ["the variable 'settings/gains' lies outside the table, and was passed over"]

    path = hdf5(tmp_path, {"t": T, "first/x": X, "second/x": Y})
    with pytest.raises(rnnsynth.InputError, match="'first/x' .30., 'second/x' .30.*Set `dataset`"):
        rnnsynth.load_recording(path)
    assert_table(path, ("x",), T, Y, dataset="second")


def test_a_matrix_takes_the_names_beside_it(tmp_path):
    path = hdf5(tmp_path, {"values": np.column_stack([X, T, Y]), "columns": ["x", "t", "y"]})
    assert_table(path, ("x", "y"), T, X, Y)


def test_nothing_is_read_from_another_file(tmp_path):
    (tmp_path / "other").mkdir()
    other = hdf5(tmp_path / "other", {"y": Y})
    assert_table(hdf5(tmp_path, {"t": T, "x": X, "y": h5py.ExternalLink(other, "y")}), ("x",), T, X)


@pytest.fixture
def xarray():
    pytest.importorskip("h5netcdf")
    return pytest.importorskip("xarray")


@pytest.mark.parametrize("step", ["6h", "1D"])  # for which xarray chooses different units
def test_netcdf_with_dates_and_packed_values(tmp_path, xarray, step):
    dates = pd.date_range("2024-01-01", periods=30, freq=step)
    variables = {"y": ("day", np.where(IS_KEPT, X, np.nan)), "v": (("channel", "day"), [Y, -Y])}
    packing = {"y": {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -9999}}
    xarray.Dataset(variables, {"day": dates}).to_netcdf(tmp_path / "data.nc", engine="h5netcdf", encoding=packing)
    seconds = (dates - dates[0]).total_seconds()
    expected = np.array([seconds, X, Y, -Y])[:, IS_KEPT]
    assert_table(tmp_path / "data.nc", ("y", "v1", "v2"), *expected)


def test_netcdf_with_an_axis_of_trials(tmp_path, xarray):
    variables = {"x": (("time", "trial"), np.column_stack([X, Y])), "u": ("time", T**2)}
    coordinates = {"time": pd.to_timedelta(T, "s"), "trial": ["a", "b"]}
    xarray.Dataset(variables, coordinates).to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    recording = rnnsynth.load_recording(tmp_path / "data.nc", inputs=["u"])
    np.testing.assert_allclose(recording.trials, [np.column_stack([T, state, T**2]) for state in (X, Y)])


def test_netcdf_3_is_refused_by_name(tmp_path, xarray):
    xarray.Dataset({"x": ("t", X)}, {"t": T}).to_netcdf(tmp_path / "data.nc", engine="scipy")
    with pytest.raises(rnnsynth.InputError, match="data.nc: this file is netCDF-3"):
        rnnsynth.load_recording(tmp_path / "data.nc")

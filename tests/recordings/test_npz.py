"""Recordings in `.npz`, which is the suffix of network files too."""

import numpy as np
import pytest
from helpers import printed_network

import rnnsynth
from rnnsynth.cli.main import main
from rnnsynth.runs.plan import open_spec

T = np.arange(30) / 4
Q = np.column_stack([np.sin(np.arange(30)), np.cos(np.arange(30))])
TABLE = np.column_stack([T, Q])
LAYOUTS = {
    "vectors": ({"y": Q[:, 0], "t": T, "failure": Q[:, 1], "gain": 2.0, "about": "a run"}, ("y", "failure")),
    "times and a matrix": ({"q": Q, "times": T}, ("q1", "q2")),
    "the result of solve_ivp": ({"t": T, "y": Q.T, "options": {"method": "RK45"}}, ("y1", "y2")),
    "a matrix": ({"arr_0": TABLE}, ("x1", "x2")),
    "a matrix and its names": ({"data": TABLE, "columns": ["t", "x", "y"]}, ("x", "y")),
    "records": ({"run": np.rec.fromarrays(TABLE.T, names="t,x,m/s")}, ("x", "m/s")),
}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_table(name):
    arrays, states = LAYOUTS[name]
    np.savez_compressed("data.npz", **arrays)
    recording = rnnsynth.load_recording("data.npz")
    assert recording.states == states
    np.testing.assert_array_equal(recording.trials, [TABLE])


def test_trials_share_a_vector_of_times():
    np.savez("data.npz", t=T, q=[Q, -Q])
    np.testing.assert_array_equal(rnnsynth.load_recording("data.npz").trials, [TABLE, TABLE * [1, -1, -1]])


def test_two_matrices_are_not_taken_for_one():
    np.savez("data.npz", train=TABLE, test=-TABLE)
    with pytest.raises(rnnsynth.InputError, match=r"data.npz: .*'train' \(30 × 3\), 'test'.*Set `dataset`"):
        rnnsynth.load_recording("data.npz")
    np.testing.assert_array_equal(rnnsynth.load_recording("data.npz", dataset="train").trials, [TABLE])


def test_objects_are_never_loaded():
    np.savez("data.npz", t=T.astype(object), x=T**2, y=Q[:, 0])
    with pytest.raises(rnnsynth.InputError, match="data.npz: 't' is an array of Python objects.*astype"):
        rnnsynth.load_recording("data.npz")


def test_a_network_is_no_recording(capsys):
    network = printed_network()
    network.save("net.npz")
    rnnsynth.export(network, "dense.npz")
    message = "net.npz: this is a network, and not a recording"
    for opener in (rnnsynth.load_recording, rnnsynth.synthesize, network.predict, open_spec):
        with pytest.raises(rnnsynth.InputError, match=message):
            opener("net.npz")
    with pytest.raises(rnnsynth.InputError, match="dense.npz: this is a network's dense export"):
        rnnsynth.load_recording("dense.npz")
    assert main(["synthesize", "net.npz", "-o", "other.npz"]) == 2
    assert message in capsys.readouterr().err


def test_a_recording_is_no_network(capsys):
    printed_network().save("net.npz")
    np.savez("data.npz", t=T, theta=Q[:, 0], failure=Q[:, 1])
    message = "data.npz: this is not a network file.*If this is a recording"
    with pytest.raises(rnnsynth.InputError, match=message):
        rnnsynth.load("data.npz")
    assert main(["predict", "data.npz", "net.npz", "-o", "out.csv"]) == 2
    assert "data.npz: this is not a network file" in capsys.readouterr().err

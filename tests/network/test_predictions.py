"""What `predict` reads and writes. The network is from equations, so the right run is known."""

import numpy as np
import pytest
from helpers import made, read_rows

import rnnsynth
from rnnsynth.cli.main import main


@pytest.fixture(scope="module")
def lag():
    return made({"y": "u - y"}, [0], 5, inputs={"u": [-1, 1]}, domain={"y": [-2, 2]})


def test_columns_may_differ_in_case_where_only_one_can_be_meant(lag):
    times = np.arange(20) / 10
    zeros = np.zeros(20)
    in_capitals = lag.predict({"T": times, "U": np.ones(20), "Y": zeros}, warmup=1)
    np.testing.assert_allclose(in_capitals["y"], -np.expm1(-times), atol=1e-5)

    in_both_cases = lag.predict({"t": times, "U": 1 + times, "u": zeros, "Y": zeros})
    np.testing.assert_allclose(in_both_cases["y"], 0, atol=1e-5)


def test_missing_inputs_are_named_by_their_lines(lag, tmp_path):
    (tmp_path / "d.csv").write_text("t,u,y\n0,1,0\n1,,\n2,1,\n3,nan,\n4,1,\n")
    with pytest.warns(rnnsynth.RnnsynthWarning, match="2 row.s. lack the input 'u'.*line 3, 5"):
        lag.predict(tmp_path / "d.csv")


@pytest.mark.parametrize("labels", [["1", "0"], ["rat b", "rat a"], ["007", "7"], ["2.5", "10"]])
def test_trials_keep_their_labels_and_their_order(lag, tmp_path, labels):
    rows = [f"{t},0,{start},{label}" for label, start in zip(labels, (1, 0.5)) for t in range(2)]
    (tmp_path / "d.csv").write_text("\n".join(["t,u,y,trial", *rows]))
    lag.predict(tmp_path / "d.csv").save(tmp_path / "out.csv")
    written = read_rows(tmp_path / "out.csv")
    first, second = labels
    assert [row["trial"].removesuffix(".0") for row in written] == [first, first, second, second]
    assert [float(row["y"]) for row in written] == pytest.approx([1, 1 / np.e, 0.5, 0.5 / np.e], abs=1e-5)


@pytest.mark.parametrize(
    "order",
    [[0, 3, 1, 4, 2, 5], [2, 1, 0, 5, 4, 3], [3, 4, 0, 1, 2, 5]],
    ids=["alternating", "newest first", "resumed"],
)
def test_the_output_lines_up_with_the_data(lag, order):
    times = np.array([0, 1, 2, 0, 1, 2])[order]
    trials = np.array(["b", "b", "b", "a", "a", "a"])[order]
    measured = np.where(trials == "b", 1, -0.5) * np.exp(-times)
    prediction = lag.predict({"trial": trials, "t": times, "u": 0 * times, "y": measured}, warmup=1)
    assert prediction.t.tolist() == times.tolist() and prediction.trial.tolist() == trials.tolist()
    np.testing.assert_allclose(prediction["y"], measured, atol=1e-5)


@pytest.mark.parametrize(("flag", "end"), [("--hold", 0), ("--no-hold", 1 / np.e)])
def test_hold(lag, tmp_path, monkeypatch, flag, end):
    monkeypatch.chdir(tmp_path)
    lag.save("net.npz")
    (tmp_path / "d.csv").write_text("t,u,y\n0,0,0\n1,1,\n")
    assert main(["predict", "net.npz", "d.csv", "-o", "out.csv", flag]) == 0
    assert float(read_rows("out.csv")[-1]["y"]) == pytest.approx(end, abs=1e-5)

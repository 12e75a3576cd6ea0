import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest
from helpers import DECAY, ROOT, command, read_rows, run, workflow

import rnnsynth
from rnnsynth.cli.main import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "decay.yaml").write_text(DECAY)
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_synthesize_simulate_certify_export(cli):
    status, out, _ = cli("synthesize decay.yaml -o net.npz --parameter k=2 --tau 0.5 --seed 1 --json")
    metrics = json.loads(out, parse_constant=pytest.fail)
    assert status == 0 and metrics["tau"] == 0.5
    assert all(
        metrics[key] is not None
        for key in ("hidden_units", "mse", "e_max", "orbit_error", "e_orb", "spectral_radius", "lipschitz", "log10_e_l")
    )
    assert cli("simulate net.npz --from -0.5 --duration 1 -o orbit.csv")[0] == 0
    rows = read_rows("orbit.csv")
    assert list(rows[0]) == ["t", "x"] and float(rows[-1]["x"]) == pytest.approx(-0.5 * np.exp(-2), abs=1e-9)
    assert json.loads(cli("certify net.npz --json")[1])["e_max_proved"] == metrics["e_max_proved"]
    assert cli("export net.npz -o dense.npz")[0] == 0 and np.load("dense.npz")["W"].shape == (5, 5)


@pytest.mark.slow
def test_the_summary_and_figures(cli):
    status, out, _ = cli("synthesize decay.yaml -o net.npz --figures pictures")
    assert status == 0 and "decay: 4 hidden units" in out and "for all time" in out
    assert {"orbits.png", "error.pdf", "dynamics.png"} <= set(os.listdir("pictures"))


def test_an_unmet_tolerance_exits_3_and_keeps_the_network(cli):
    status, _, err = cli(
        "synthesize decay.yaml -o net.npz --parameter k=3 --hidden-units 1 --tolerance 1e-15 --time-limit 2"
    )
    assert status == 3 and "was not met" in err and rnnsynth.load("net.npz").hidden_units == 1


def test_lost_orbits_lead_the_output(cli):
    status, out, err = cli("synthesize decay.yaml -o net.npz --form paper --tau 3")
    assert (
        status == 0
        and out.startswith("WARNING: the orbits are not followed: x is off")
        and "leaves out the paper" in out
    )


@pytest.mark.slow
def test_a_diverging_orbit_is_a_failure(cli, tmp_path):
    (tmp_path / "blow.yaml").write_text(DECAY.replace("-k * x", "4 * x^2"))
    status, out, err = cli("synthesize blow.yaml -o net.npz --json --figures pictures")
    assert status == 1 and "diverged" in err and json.loads(out)["orbit_error"] is None


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("synthesize missing.yaml -o net.npz", "missing.yaml: cannot be read"),
        ("synthesize lorentz -o net.npz", "Did you mean 'lorenz'"),
        ("synthesize decay.yaml -o net.npz --tau 0", "tau: '0' cannot be used"),
        ("synthesize decay.yaml -o net.npz --parameter q=1", "no parameter 'q'"),
        ("synthesize decay.yaml -o decay.yaml", "would overwrite an input"),
        ("synthesize decay.yaml -o decay.yaml/net.npz", "cannot be written"),
        ("simulate decay.yaml -o orbit.csv", "not a network file"),
        ("dashboard", "no runs are logged"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(cli, tmp_path, line, message):
    status, out, err = cli(line)
    assert (status, out) == (2, "") and message in err
    assert os.listdir() == ["decay.yaml"] and (tmp_path / "decay.yaml").read_text() == DECAY


@pytest.mark.slow
def test_a_recording_with_a_formula_for_a_name(cli, tmp_path):
    times = np.arange(200) * 0.1
    np.savetxt(
        "data.csv", np.column_stack([np.cos(times), np.sin(times)]), delimiter=",", header="=1+1,$\\b$", comments=""
    )
    status, out, _ = cli("synthesize data.csv -o net.npz --step 0.1 --figures pictures")
    assert status == 0 and "held-out" in out and (tmp_path / "pictures/forecast.png").exists()
    cli("simulate net.npz --from 1,0 --duration 1 -o orbit.csv")
    assert float(read_rows("orbit.csv")[-1]["'=1+1"]) == pytest.approx(np.cos(1), abs=1e-6)


def test_help_loads_nothing_heavy(tmp_path):
    imports = run(tmp_path, "--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "argparse" in imports and "numpy" not in imports


@pytest.mark.long
def test_a_terminal_gets_a_progress_bar(tmp_path):
    reader, writer = pty.openpty()
    words = command("synthesize", "fixed_point", "-o", "net.npz", "--recipe", "paper", "--passes", "10")
    subprocess.run(
        words, cwd=tmp_path, stderr=writer, check=True, env=os.environ | {"TQDM_NCOLS": "80", "TQDM_NROWS": "24"}
    )
    assert b"training fixed_point" in os.read(reader, 10_000)


@pytest.mark.slow
def test_a_wheel_runs_the_workflow_in_an_empty_folder(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT],
        check=True,
        capture_output=True,
    )
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--target",
        tmp_path / "site",
        *tmp_path.glob("*.whl"),
    ]
    subprocess.run(install, check=True, capture_output=True)
    folder = tmp_path / "empty"
    folder.mkdir()
    env = os.environ | {"PYTHONPATH": str(tmp_path / "site"), "RNNSYNTH_CACHE": ""}
    said = workflow(folder, "systems=fixed_point", "recipes=precise", "figures=false", "dynamics=false", env=env)
    assert str(tmp_path / "site") in said and (tmp_path / "site/rnnsynth/py.typed").exists()
    assert list(tmp_path.glob("site/rnnsynth/compiled/__pycache__/network.rate.tanh-*.o"))  # the compiled path ran
    assert [row["status"] for row in read_rows(folder / "results/summary.csv")] == ["ok"]

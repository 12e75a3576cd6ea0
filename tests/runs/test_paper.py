"""A miniature of the paper, through real Snakemake and MLflow, in a copy of the project."""

import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from browser import fetch, free_port
from helpers import DECAY, ROOT, command, logged_runs, read_rows, workflow

pytestmark = pytest.mark.slow

SYSTEMS = "systems=fixed_point,decay.yaml"
CONFIG = (SYSTEMS, "samples=2000")


def planned(folder):
    """The rules that a run would start, each with its wildcard."""
    parts = re.split(r"rule (\w+):\n", workflow(folder, *CONFIG, flags=["--dry-run"]))
    return {
        (rule, "".join(re.findall(r"wildcards: batch=([^,\n]*)", body))) for rule, body in zip(parts[1::2], parts[2::2])
    }


def runs_of(jobs):
    return {batch for _, batch in jobs if batch.startswith(("paper/", "precise/"))}


def test_a_miniature_paper(tmp_path):
    folder = tmp_path / "my project"
    for name in ("rnnsynth", "workflow", "config", "profiles"):
        shutil.copytree(ROOT / name, folder / name)
    for name in ("Snakefile", "environment.yml"):
        shutil.copy(ROOT / name, folder)
    (folder / "decay.yaml").write_text(DECAY)
    done = subprocess.run(
        [sys.executable, "-m", "snakemake", "--cores", "all", "--config", *CONFIG],
        cwd=folder,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "3 run(s): 3 ok, 0 failed" in done.stdout + done.stderr, done.stderr

    rows = read_rows(folder / "results/summary.csv")
    assert [(row["system"], row["recipe"]) for row in rows] == [
        ("fixed_point", "paper"),
        ("fixed_point", "precise"),
        ("decay", "precise"),
    ]
    assert rows[0]["printed_e_max"] == "8.9e-05" and "like with like" in (folder / "results/summary.md").read_text()
    verdict = done.stderr[done.stderr.index("Recipe paper reproduces 0 of the 1") :].splitlines()[2]  # 2,000 points
    assert re.match(r"  fixed_point .*\(7\.5e-6\) .* 1 fixed point +NO$", verdict) and "rule " not in done.stderr
    assert "fixed_point does not count: its MSE is over 2 times the printed one." in done.stderr
    assert [row["reproduced"] for row in rows] == ["False", "True", ""] and "recipe precise" not in rows[0]["warnings"]
    metrics = json.loads((folder / "results/precise/fixed_point/metrics.json").read_text())
    client, runs = logged_runs(folder)
    run = next(run for run in runs if run.info.run_name == "fixed_point precise")
    assert len(runs) == 3 and run.info.status == "FINISHED" and run.data.params["seed"] == "0"
    assert run.data.metrics["e_max"] == metrics["e_max"] <= metrics["e_max_proved"] < 1e-7
    assert (
        client.get_metric_history(run.info.run_id, "training_mse") and run.data.tags["version.numpy"] == np.__version__
    )
    assert {"network.npz", "orbits.png", "error.pdf"} <= {file.path for file in client.list_artifacts(run.info.run_id)}
    assert "Nothing to be done" in workflow(folder, *CONFIG) and len(logged_runs(folder)[1]) == 3

    workflow(folder, *CONFIG, flags=["--report", "report.html"])
    assert all(text in (folder / "report.html").read_text() for text in ("cube root", "Recipe paper reproduces 0"))

    # A change reruns what it affects, and no more.
    for path, addition, expected in (
        (
            "decay.yaml",
            "tolerance: 1e-3\n",
            lambda jobs: runs_of(jobs) == {"precise/decay"} and ("summary", "") in jobs,
        ),
        (
            "rnnsynth/figures/errors.py",
            "# edited\n",
            lambda jobs: {rule for rule, _ in jobs} == {"figures", "batch", "track", "all"},
        ),
        ("rnnsynth/training/adam.py", "# edited\n", lambda jobs: runs_of(jobs) == {"paper/fixed_point"}),
    ):
        before = (folder / path).read_text()
        (folder / path).write_text(before + addition)
        assert expected(jobs := planned(folder)), jobs
        (folder / path).write_text(before)

    declared = folder / "rnnsynth/metrics.py"
    declared.write_text(declared.read_text().replace('"The time constant"', '\n "How long "\n "a unit remembers"\n'))
    assert {rule for rule, _ in planned(folder)} == {"summary", "all"}

    moved = folder.rename(tmp_path / "moved")
    port = free_port()
    with subprocess.Popen(command("dashboard", "--port", port), cwd=moved, stdout=subprocess.PIPE, text=True) as server:
        try:
            said = server.stdout.readline() + server.stdout.readline()
            picture = fetch(f"http://127.0.0.1:{port}/get-artifact?path=orbits.png&run_uuid={run.info.run_id}")
        finally:
            server.terminate()
    link = "/#/experiments/1/runs?workflowType=machine_learning&viewStateShareKey=errors"
    assert link in said and said.count("http://") == 1
    assert picture == (moved / "results/precise/fixed_point/orbits.png").read_bytes()


@pytest.mark.long
def test_another_seed_is_noticed_without_snakemakes_records(tmp_path):
    (tmp_path / "decay.yaml").write_text(DECAY)
    config, run = (
        ("systems=decay.yaml", "proofs=false", "dynamics=false", "figures=false"),
        tmp_path / "results/precise/decay",
    )
    workflow(tmp_path, *config)
    (run / "orbits.png").write_text("of seed 0")
    assert "0 ok, 0 failed, 1 not finished" in workflow(tmp_path, *config, "seed=5", flags=["--until", "synthesize"])
    assert [path.name for path in run.iterdir()] == ["network.npz"]
    shutil.rmtree(tmp_path / ".snakemake")
    said = workflow(tmp_path, *config, flags=["--dry-run"])
    assert "rule synthesize:" in said and "rule train:" not in said


def test_bad_input_stops_with_a_message(tmp_path):
    (tmp_path / "pole.yaml").write_text(DECAY.replace("-k * x", "1 / x"))
    assert "unknown key 'seeed'" in workflow(tmp_path, "seeed=1", status=1)
    said = workflow(tmp_path, "systems=pole.yaml", flags=["--retries", 1], status=1)
    assert "error: pole.yaml, domain: the field is undefined" in said
    (log,) = tmp_path.glob("results/logs/sample/*/sample.log")
    assert re.findall(r"try (\d)", log.read_text()) == ["1", "2"] and log.read_text().count("failed: pole.yaml") == 2

import os
import re
import subprocess
from pathlib import Path

import pytest
from helpers import DECAY, command, logged_runs, read_rows, workflow

GRID = "{form: [paper, exact], tau: [10, 100], seed: [0, 1, 2]}"
QUICK_POLLS = (
    "--slurm-status-command squeue --slurm-init-seconds-before-status-checks 2 --seconds-between-status-checks 2"
)


@pytest.mark.cluster
def test_slurm_gives_the_numbers_of_a_local_run(tmp_path):
    local, cluster = tmp_path / "local", tmp_path / "cluster"
    for folder in (local, cluster):
        folder.mkdir()
        (folder / "decay.yaml").write_text(DECAY)
        (folder / "s.yaml").write_text(f"systems: [decay.yaml]\nproofs: false\nfigures: false\ngrid: {GRID}\n")
    workflow(local, "sweep=s.yaml")
    words = command(
        "workflow", "--profile", "profiles/slurm", *QUICK_POLLS.split(), "--config", "sweep=s.yaml", "batch=7"
    )
    script = Path(__file__).with_name("with_slurm.sh")
    done = subprocess.run(["bash", script, *words], cwd=cluster, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    (log,) = cluster.glob(".snakemake/log/*")
    assert log.read_text().count("has been submitted with SLURM jobid") == 2
    assert read_rows(cluster / "results/sweeps/s/summary.csv") == read_rows(local / "results/sweeps/s/summary.csv")
    assert len(logged_runs(cluster)[1]) == 12


ROUGH_RIDE = """
"$@" 2> first.txt &
until ls results/sweeps/s/stages/*/*/train.journal > /dev/null 2>&1; do sleep 0.1; done
scancel "$(squeue --noheader --format %i --states RUNNING | sort | head -n 1)"
until grep -q "Trying to restart" .snakemake/log/*; do sleep 0.1; done
until ls results/sweeps/s/runs/*/run.json > /dev/null 2>&1; do sleep 0.1; done
kill -KILL $!
until [ -z "$(squeue --noheader)" ]; do sleep 0.5; done
"$@" --unlock
"$@"
"""


@pytest.mark.cluster
def test_a_sweep_survives_a_cancelled_job_and_a_killed_snakemake(tmp_path):
    (tmp_path / "decay.yaml").write_text(DECAY)
    (tmp_path / "s.yaml").write_text(f"systems: [decay.yaml]\nproofs: false\nfigures: false\ngrid: {GRID}\n")
    words = command("workflow", "--config", "sweep=s.yaml", "batch=4", "--profile", "slurm", *QUICK_POLLS.split())
    script = Path(__file__).with_name("with_slurm.sh")
    words = ["bash", script, "bash", "-c", ROUGH_RIDE, "ride", *words]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0 and "12 run(s): 12 ok" in done.stderr, done.stderr
    assert [run.info.status for run in logged_runs(tmp_path)[1]] == ["FINISHED"] * 12


@pytest.mark.slow
@pytest.mark.long
def test_a_thousand_runs_that_share_a_fit_first_ask_for_that_fit_alone(tmp_path):
    (tmp_path / "decay.yaml").write_text(DECAY)
    taus = list(range(100, 1100))
    (tmp_path / "s.yaml").write_text(f"systems: [decay.yaml]\nfigures: false\ngrid: {{form: [paper], tau: {taus}}}\n")
    (tools := tmp_path / "bin").mkdir()
    for name in ("sbatch", "sinfo", "squeue", "sacct", "sacctmgr", "scancel", "scontrol", "sshare"):
        (tools / name).write_text(f'#!/bin/sh\necho "$@" >> "{tmp_path}/{name}.txt"\n[ {name} != sbatch ]\n')
        (tools / name).chmod(0o755)
    flags = "--profile profiles/slurm --retries 0 --slurm-status-command squeue --default-resources slurm_partition=p"
    words, env = (
        command("workflow", *flags.split(), "--config", "sweep=s.yaml"),
        {"PATH": f"{tools}:{os.environ['PATH']}"},
    )
    subprocess.run(words, cwd=tmp_path, env=os.environ | env, capture_output=True, timeout=300)
    assert re.findall(r"--cpus-per-task=(\d+)", (tmp_path / "sbatch.txt").read_text()) == ["1"]

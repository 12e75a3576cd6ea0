"""The changes to Snakemake's scheduler, seen from inside a real one."""

import subprocess
import sys
from importlib.metadata import version

import pytest

SNAKEFILE = """
from rnnsynth.runs.scheduler import quieten

onstart:
    scheduler = workflow.scheduler
    quieten(scheduler, 50, config["version"])
    print("seen", scheduler.job_rate_limiter is not None, scheduler.subsample)

rule one:
    output: touch("done")
"""


@pytest.mark.parametrize(
    ("claimed", "flags", "seen"),
    [
        (version("snakemake"), "", "False 50"),
        (version("snakemake"), "--max-jobs-per-timespan 5/1s --scheduler-subsample 7", "True 7"),
        ("99.0.0", "", "True None"),
    ],
)
@pytest.mark.slow
def test_only_defaults_of_a_known_version_are_changed(tmp_path, claimed, flags, seen):
    (tmp_path / "Snakefile").write_text(SNAKEFILE)
    words = [sys.executable, "-m", "snakemake", "-c1", *flags.split(), "--config", f"version={claimed}"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert f"seen {seen}" in done.stdout and (tmp_path / "done").exists()

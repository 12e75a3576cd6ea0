import re
import subprocess
import sys
import tomllib

import yaml
from helpers import ROOT


def test_the_conda_environment_keeps_to_the_pins():
    pins = {line.partition(";")[0] for line in (ROOT / "requirements.txt").read_text().splitlines()}
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"][-1]["pip"]
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert {re.sub(r"\[.*\]", "", line) for line in listed} <= pins
    assert {line.split("==")[0] for line in listed} == {re.split("[>;]", line)[0] for line in needed}


def test_the_pins_have_the_markers_of_the_dependencies():
    def markers(lines):
        return {(re.match(r"[\w-]+", line).group(), line.partition("; ")[2]) for line in lines if ";" in line}

    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert markers(needed) <= markers((ROOT / "requirements.txt").read_text().splitlines())


def test_the_workflow_imports_without_the_signals_that_windows_lacks():
    program = "import signal; del signal.SIGKILL, signal.SIGBUS; import rnnsynth.runs.invocation, rnnsynth.cli.main"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0

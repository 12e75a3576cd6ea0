import re
import tomllib

import yaml
from helpers import ROOT


def test_the_conda_environment_keeps_to_the_pins():
    pins = set((ROOT / "requirements.txt").read_text().splitlines())
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"][-1]["pip"]
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert {re.sub(r"\[.*\]", "", line) for line in listed} <= pins
    assert {line.split("==")[0] for line in listed} == {re.split("[>;]", line)[0] for line in needed}

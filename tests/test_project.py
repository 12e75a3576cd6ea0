import re
import tomllib

import yaml
from helpers import ROOT

from rnnsynth.choices import Choices
from rnnsynth.expressions.functions import FUNCTIONS
from rnnsynth.metrics import documentation
from rnnsynth.recordings.options import RecordingSpec
from rnnsynth.settings import Settings
from rnnsynth.systems.spec import SystemSpec


def test_the_conda_environment_keeps_to_the_pins():
    pins = set((ROOT / "requirements.txt").read_text().splitlines())
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"][-1]["pip"]
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert {re.sub(r"\[.*\]", "", line) for line in listed} <= pins
    assert {line.split("==")[0] for line in listed} == {re.split("[>;]", line)[0] for line in needed}


def test_every_key_and_function_is_documented():
    assert set(Choices.model_fields) == set(vars(Settings()))
    pages = {
        "settings": Choices.model_fields,
        "spec": [*SystemSpec.model_fields, *FUNCTIONS],
        "recordings": RecordingSpec.model_fields,
    }
    for page, names in pages.items():
        text = (ROOT / f"docs/{page}.md").read_text()
        assert [name for name in names if not re.search(rf"`{name}[`(]", text)] == []


def test_links_between_pages_lead_somewhere():
    for page in (*ROOT.glob("*.md"), ROOT / "config/README.md", *ROOT.glob("docs/*.md")):
        for link in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"


def test_the_metrics_page_follows_the_declarations():
    assert (ROOT / "docs/metrics.md").read_text().endswith(documentation())

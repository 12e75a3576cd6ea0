import pytest
import yaml
from helpers import DECAY, ROOT

import rnnsynth
from rnnsynth.importers.sources import shipped
from rnnsynth.runs.plan import make_plan

DEFAULTS = yaml.safe_load((ROOT / "config/config.yaml").read_text())


@pytest.fixture
def plan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "decay.yaml").write_text(DECAY)

    def make(sweep=None, **config):
        (tmp_path / "s.yaml").write_text(f"systems: [decay.yaml]\n{sweep}")
        made = make_plan(DEFAULTS | config | ({"sweep": "s.yaml"} if sweep else {}))
        made.validate()
        return made

    return make


def test_the_paper_and_a_users_system(plan):
    paper = plan().points
    assert len(paper) == 16 and [paper[f"{recipe}/lorenz"].settings.tau for recipe in ("paper", "precise")] == [1e6, 1]
    assert plan(systems="lorenz", recipes="precise").points["precise/lorenz"].key == paper["precise/lorenz"].key
    assert {folder: point.settings.tau for folder, point in plan(systems="decay.yaml").points.items()} == {
        "precise/decay": None
    }


@pytest.mark.parametrize("name", shipped("sweeps"))
def test_shipped_sweeps_are_valid(name):
    made = make_plan(DEFAULTS | {"sweep": name})
    made.validate()
    assert made.root == f"results/sweeps/{name}" and len(made.points) >= 30


def test_identity_comes_from_resolved_settings(plan):
    before = plan("grid: {tau: [1e-1]}").points
    after = plan("grid: {seed: [0, 1], tau: [0.1, 0.10], hidden_units: 4, parameters.k: [1.0]}").points
    assert len(after) == 2 and before.keys() < after.keys()


def test_the_paper_form_is_trained_once_for_all_taus(plan):
    made = plan("grid: {form: [paper, exact], tau: [1, 10, 100]}")
    assert (len(made.points), len({point.fit_key for point in made.points.values()})) == (6, 4)


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ("grid: {hidden_unit: [3]}", "unknown key 'hidden_unit'. Did you mean 'hidden_units'"),
        ("grid: {tau: [1, -1]}", "tau: '-1' cannot be used"),
        ("grid: {seed: [no]}", "seed: 'no' cannot be used"),
        ("grid: {parameters.mu: [1]}", "no parameter 'mu'"),
        ("grid: {parameters.k: [1, $(date)]}", r"point decay k=\$\(date\).*unexpected"),
        ("grid: {recipe: [precise, paper], max_weight: [9]}", "recipe paper cannot cap"),
        ("grid: {seed: []}", "grid.seed"),
        *((f"name: {name}", "name: .* cannot be used") for name in ("$(touch x)", "=1+1", "it's", "../up")),
    ],
)
def test_bad_points_are_refused_before_any_job(plan, sweep, message):
    with pytest.raises(rnnsynth.InputError, match=message):
        plan(sweep)


def test_an_unknown_config_key_is_an_error(plan):
    with pytest.raises(rnnsynth.InputError, match="config: unknown key 'sytems'"):
        plan(sytems="lorenz")

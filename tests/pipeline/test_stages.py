import inspect

import pytest
from helpers import ROOT

from rnnsynth.pipeline.stages import DRAWINGS, STAGES
from rnnsynth.runs.code_hash import reachable
from rnnsynth.settings import RECIPES

JOB_VALUES = {"description", "place", "settings", "with_dynamics", "cut_short", "folder"}


@pytest.mark.parametrize("recorded", [False, True])
def test_each_stage_takes_only_what_comes_before_it(recorded):
    known = set(JOB_VALUES)
    for stage in (STAGES | DRAWINGS).values():
        step = stage.step(recorded)
        if step:
            inspect.signature(step.load()).bind(*step.arguments)
            assert set(step.arguments) <= known
            known.add(stage.product)


def test_no_stage_of_the_paper_can_reach_the_date_parser_or_an_importer():
    def reached(script, modules):
        paths = reachable(ROOT / f"workflow/scripts/{script}.py", *modules)
        return {path.relative_to(ROOT / "rnnsynth").as_posix() for path in paths}

    modules = [stage.equations.module for stage in (STAGES | DRAWINGS).values() if stage.equations]
    modules += [recipe.trainer for recipe in RECIPES.values()]
    for script in ("stage", "claims", "tau_study"):
        assert not [path for path in reached(script, modules) if path.startswith(("importers/", "recordings/cells"))]
    assert "recordings/cells.py" in reached("stage", [STAGES["spec"].recording.module])

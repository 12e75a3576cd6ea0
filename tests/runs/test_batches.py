"""How a sweep is divided into batches, and what a stage's job does when a run crashes or is cut short."""

import json
import os
import signal
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml
from helpers import DECAY, ROOT

from rnnsynth.figures.sweeps import best_trade_offs
from rnnsynth.files import write_text
from rnnsynth.progress import logger
from rnnsynth.runs import stage_job
from rnnsynth.runs.batches import MOST_RUNS
from rnnsynth.runs.graph import Graph
from rnnsynth.runs.orders import order_path
from rnnsynth.runs.plan import make_plan
from rnnsynth.runs.stage_files import Entry, StageFile, append_entry

DEFAULTS = yaml.safe_load((ROOT / "config/config.yaml").read_text())
NUMBERS = ("spec", "sample", "train", "synthesize", "integrate", "measure")


@pytest.fixture
def graph(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logger, "handlers", [])
    Path("decay.yaml").write_text(DECAY)

    def make(grid, cores=2, **config):
        Path("s.yaml").write_text(f"systems: [decay.yaml]\nproofs: false\nfigures: false\ngrid: {grid}")
        made = Graph(make_plan(DEFAULTS | config | {"sweep": "s.yaml"}), lambda: cores)
        assert sorted(member.folder for batch in made.wanted for member in batch.members) == sorted(made.plan.points)
        return made

    return make


def sizes(graph):
    return [len(batch.members) for batch in graph.wanted]


def write_orders(graph):
    for name, batch in graph.batches.items():
        write_text(order_path(graph.plan.root, name), batch.as_order())


def run_stage(graph, stage, attempt=1):
    (name,) = graph.batches
    work, state = graph.work(name, stage), graph.state(name, stage)
    stage_job.run_job(work, graph.path(name, stage), graph.inputs(name, stage), state, ["log"], attempt)
    return list(StageFile(graph.path(name, stage)).entries.values())[1:]


def test_every_core_has_work_and_a_long_sweep_has_few_batches(graph):
    grid = {"hidden_units": list(range(8, 18)), "seed": list(range(20))}
    assert len(local := sizes(graph(grid, cores=8))) == 8 and min(local) >= 20
    assert sizes(graph(grid, batch=90)) == [90, 90, 20]
    many = sizes(graph({"seed": list(range(9000)), "hidden_units": [2]}, cores=1))
    assert max(many) <= MOST_RUNS and len(many) <= 20


def test_a_larger_grid_adds_batches_and_changes_none(graph):
    small = graph({"form": ["paper"], "seed": [0, 1, 2, 3], "tau": [1, 10]})
    write_orders(small)
    large = graph({"form": ["paper"], "seed": [0, 1, 2, 3, 4], "tau": [1, 10, 100]}, cores=3)
    assert all(large.batches[name].as_order() == batch.as_order() for name, batch in small.batches.items())
    added = [batch for name, batch in large.batches.items() if name not in small.batches]
    trained = {member.point.settings.seed for batch in added for member in batch.members if not member.makers}
    assert trained == {4}

    # A node reads the same batch from its order, without listing the grid.
    on_node = Graph(small.plan, lambda: 1, is_on_node=True)
    for name in small.batches:
        assert all(on_node.state(name, stage) == small.state(name, stage) for stage in NUMBERS)


def test_a_fit_is_trained_once(graph):
    together = graph({"form": ["paper"], "seed": [0, 1, 2, 3], "tau": [1, 10, 100]})
    assert sizes(together) == [6, 6] and not any(batch.lenders for batch in together.wanted)
    parted = graph({"form": ["paper"], "tau": list(range(1, 1001))}, cores=4)
    (lender,) = set().union(*(batch.lenders for batch in parted.wanted))
    assert len(parted.wanted) == 4 and parted.batches[lender].only_shares


def test_long_runs_get_a_job_each_and_a_gpu_where_they_use_one(graph):
    made = graph({"recipe": ["paper"], "hidden_units": [4], "passes": [10], "device": ["cpu", "cuda:1"]}, cores=4)
    assert [(len(batch.members), made.gpus(batch.name, "train")) for batch in made.wanted] == [(1, 0), (1, 2)]


def test_half_an_entry_is_left_out(tmp_path):
    path = tmp_path / "entries"
    for key in "ab":
        append_entry(path, Entry(key), {"values": np.arange(3.0)})
    whole = path.read_bytes()
    for size in range(len(whole) // 2, len(whole), 7):
        path.write_bytes(whole[:size])
        file = StageFile(path)
        assert list(file.entries) == ["a"] and file.whole_size == len(whole) // 2
    assert file.product("a")["values"].tolist() == [0, 1, 2]


def kill_at(label, log):
    def watch():
        while f"{label}: started" not in log.read_text():
            time.sleep(0.001)
        (worker,) = [child for child in psutil.Process().children() if stage_job.__name__ in child.cmdline()]
        worker.send_signal(signal.SIGKILL)

    log.write_text("")
    threading.Thread(target=watch, daemon=True).start()


@pytest.mark.slow
def test_a_crash_takes_one_run_and_the_last_try_leaves_that_run_out(graph, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)  # as in a conda environment
    grid, log = {"seed": [0, 1, 2]}, Path("log")
    made = graph(grid, cores=1)
    write_orders(made)
    (name,) = made.batches
    run_stage(made, "spec")
    run_stage(made, "sample")
    for attempt, started in ((1, 3), (2, 1)):
        kill_at("seed=1", log)
        entries = run_stage(made, "train", attempt)
        assert [entry.has_crashed for entry in entries] == [False, True, False] and "SIGKILL" in entries[1].failure
        assert log.read_text().count(": started") == started

    # Slurm has failed both tries, as it does with a step that ran out of memory.
    log.write_text("")
    assert "died at every try" in run_stage(made, "train", 3)[1].failure and "started" not in log.read_text()
    for stage in NUMBERS[3:]:
        run_stage(made, stage)
    statuses = [json.loads(Path(run.metrics).read_text())["status"] for run in made.runs.values()]
    assert statuses == ["ok", "failed", "ok"]

    # The next call tries that stage again, and the one after it does not.
    again = graph(grid)
    assert [again.round(name, stage) for stage in NUMBERS] == [0, 0, 1, 0, 0, 0]
    again.open_rounds()
    assert not any(entry.failure for entry in run_stage(again, "train"))
    assert graph(grid).round(name, "train") == 1


@pytest.mark.slow
def test_what_the_clock_cuts_short_is_named_and_tried_again(graph, tmp_path, monkeypatch):
    hurried = "import itertools, time\nticks = itertools.count(0, 100)\ntime.process_time = lambda: next(ticks)\n"
    write_text(tmp_path / "hurried/sitecustomize.py", hurried)
    made = graph({"seed": [0]})
    write_orders(made)
    (name,) = made.batches
    for stage in NUMBERS:
        with monkeypatch.context() as patched:
            if stage == "train":
                patched.setenv("PYTHONPATH", str(tmp_path / "hurried"), prepend=os.pathsep)
            run_stage(made, stage)
    (run,) = made.runs.values()
    metrics = json.loads(Path(run.metrics).read_text())
    assert "the training" in metrics["cut_short"] and "the clock cut" in metrics["trust"]
    assert any("the clock cut the training short" in warning for warning in metrics["warnings"])
    assert [graph({"seed": [0]}).round(name, stage) for stage in NUMBERS] == [0, 0, 1, 0, 0, 0]


def test_the_best_trade_offs_are_those_that_nothing_beats():
    points = np.random.default_rng(0).integers(1, 30, (60, 2)).astype(float)
    beaten = [any((other <= point).all() and (other < point).any() for other in points) for point in points]
    front = points[best_trade_offs(points)]
    assert front.tolist() == np.unique(points[~np.array(beaten)], axis=0).tolist() and len(front) > 1

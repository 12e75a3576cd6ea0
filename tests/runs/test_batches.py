"""How a sweep is divided into batches, and what a batch does when a run crashes."""

import json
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
from rnnsynth.runs.batch_job import run_batch
from rnnsynth.runs.batches import MOST_RUNS, files_of, make_orders, run_code
from rnnsynth.runs.plan import make_plan
from rnnsynth.runs.stage_files import write_stage

DEFAULTS = yaml.safe_load((ROOT / "config/config.yaml").read_text())


@pytest.fixture
def orders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("decay.yaml").write_text(DECAY)

    def make(grid, slots=2, local=True, retries=0, **config):
        Path("s.yaml").write_text(f"systems: [decay.yaml]\nproofs: false\nfigures: false\ngrid: {grid}")
        plan = make_plan(DEFAULTS | config | {"sweep": "s.yaml"})
        waiting = {folder: files_of(plan, folder, point) for folder, point in plan.points.items()}
        made = make_orders(plan, waiting, slots, local, forced=None, retries=retries)
        assert sorted(member.files.folder for order in made for member in order.members) == sorted(
            files.folder for files in waiting.values()
        )
        return made

    return make


def sizes(orders):
    return [len(order.members) for order in orders]


def test_every_core_has_work_and_a_cluster_gets_few_jobs(orders):
    grid = {"hidden_units": list(range(8, 18)), "seed": list(range(20))}
    assert len(local := sizes(orders(grid, slots=8))) == 8 and min(local) >= 20
    cluster = orders(grid, slots=100, local=False)
    assert len(cluster) <= 20 and all(10 <= order.minutes <= 60 for order in cluster)
    assert sizes(orders(grid, batch=90)) == [90, 90, 20]
    assert max(sizes(orders({"seed": list(range(9000)), "hidden_units": [2]}, slots=1))) <= MOST_RUNS


def test_a_fit_is_trained_once(orders):
    together = orders({"form": ["paper"], "seed": [0, 1, 2, 3], "tau": [1, 10, 100]})
    assert sizes(together) == [6, 6] and not any(order.shared_fits for order in together)
    parted = orders({"form": ["paper"], "tau": list(range(1, 1001))}, slots=100, local=False)
    assert 1 < len(parted) < 20 and {tuple(order.shared_fits) for order in parted} == {
        (parted[0].members[0].files.fit,)
    }


def test_long_runs_get_a_job_each_and_a_gpu_where_they_use_one(orders):
    grid = {"recipe": ["paper"], "hidden_units": [4], "passes": [10], "device": ["cpu", "cuda:1"]}
    assert [(len(order.members), order.gpus) for order in orders(grid, slots=100, local=False)] == [(1, 0), (1, 2)]


@pytest.mark.slow
@pytest.mark.parametrize("retries", [0, 1])
def test_a_crash_takes_one_run(orders, retries):
    (order,) = orders({"seed": [0, 1, 2]}, slots=1, retries=retries)
    write_stage("order.npz", order)
    log = Path("log")
    log.touch()

    def kill_the_second():
        while "seed=1: started" not in log.read_text():
            time.sleep(0.002)
        (worker,) = [child for child in psutil.Process().children() if "order.npz" in child.cmdline()]
        worker.send_signal(signal.SIGKILL)

    threading.Thread(target=kill_the_second, daemon=True).start()
    if retries:
        with pytest.raises(SystemExit, match="crashed"):
            run_batch("order.npz", "log", attempt=1)
    run_batch("order.npz", "log", attempt=1 + retries)
    reasons = [json.loads(Path(member.files.metrics).read_text())["reason"] for member in order.members]
    current = [member.files.made_by(run_code(order.point(member), order.switches)) for member in order.members]
    assert reasons[::2] == [None, None] and current == [True, bool(retries), True]
    assert reasons[1] is None if retries else "SIGKILL" in reasons[1]
    assert log.read_text().count(": started") == 3 + retries


def test_the_best_trade_offs_are_those_that_nothing_beats():
    points = np.random.default_rng(0).integers(1, 30, (60, 2)).astype(float)
    beaten = [any((other <= point).all() and (other < point).any() for other in points) for point in points]
    front = points[best_trade_offs(points)]
    assert front.tolist() == np.unique(points[~np.array(beaten)], axis=0).tolist() and len(front) > 1

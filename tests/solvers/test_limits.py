"""Every stage gives an answer in bounded time, and with any compiler."""

import os
import threading
import time

import numpy as np
import pytest
from helpers import fitted, made, printed_network, read_rows, run, scipy_orbit

import rnnsynth
from rnnsynth import meter
from rnnsynth.analysis.reference import reference_orbits
from rnnsynth.compiled import object_cache
from rnnsynth.fitted.system import default_drive
from rnnsynth.pipeline.stages import STAGES, run_step
from rnnsynth.settings import Settings
from rnnsynth.solvers import driver, equations
from rnnsynth.solvers.native import in_threads
from rnnsynth.training.domain import region_around_orbits


@pytest.mark.slow
@pytest.mark.long
def test_states_with_a_tiny_range_are_followed_within_the_limit():
    """Mackey-Glass with a lag of 17, whose past is held by 24 Legendre coefficients."""
    i, j = np.indices((24, 24))
    matrix = (2 * i + 1) / 17 * np.where(i < j, -1, (-1.0) ** (i - j + 1))
    degrees = np.arange(24)
    gains = (2 * degrees + 1) / 17 * (-1.0) ** degrees
    start = [1.2, 1.2, *[0] * 23]

    equations = {"x": "0.2 * past / (1 + past^10) - 0.1 * x"}
    for degree, (gain, row) in enumerate(zip(gains, matrix)):
        from_memory = " + ".join(f"({weight}) * m{k}" for k, weight in enumerate(row))
        equations[f"m{degree}"] = f"({gain}) * x + {from_memory}"
    definitions = {"past": " + ".join(f"m{k}" for k in range(24))}
    system = fitted(rnnsynth.define_system(equations, definitions=definitions, initial_states=[start], duration=500))
    with meter.limited(meter.LEAST_SECONDS, "a test"):
        orbits = reference_orbits(system, region_around_orbits(system))

    def rate(_, state):
        x = state[0]
        memory = state[1:]
        past = memory.sum()
        return [0.2 * past / (1 + past**10) - 0.1 * x, *(gains * x + matrix @ memory)]

    np.testing.assert_allclose(orbits.states[0], scipy_orbit(rate, start, orbits.times, 1e-11), atol=1e-6)


@pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
@pytest.mark.parametrize("by_the_clock", [False, True])
def test_a_stage_that_runs_out_of_time_says_so(monkeypatch, by_the_clock):
    system = rnnsynth.define_system({"x": "-x"}, initial_states=[1], duration=1)
    known = {"source": fitted(system), "network": made({"x": "-x"}, [1], 1), "settings": Settings()}
    cut_short = []

    def stage(name):
        return run_step(name, STAGES[name].equations, known, cut_short)

    known["orbits"] = stage("integrate")
    if by_the_clock:
        ticks = iter(range(0, 10**12, 10**4))
        monkeypatch.setattr(meter, "processor_time", lambda: next(ticks))
    else:
        add = meter.Meter.add
        monkeypatch.setattr(meter.Meter, "add", lambda self, seconds: add(self, 1e12 * seconds))
    limit = "360 s of processor time" if by_the_clock else "120 s"
    with pytest.raises(rnnsynth.IntegrationError, match=f"ran out of its {limit} .a higher time_limit"):
        stage("sample")
    assert "ran out of" in stage("integrate").failures[0]
    assert "ran out of" in stage("dynamics").left_out[0]
    assert "ran out of" in stage("stress").reason
    assert "time out" in stage("certify").bounds.orbit_bound_stop
    if by_the_clock:
        assert {"the stage sample", "the stage dynamics", "the proof of the orbit bound"} <= set(cut_short)
    else:
        assert not cut_short


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
def test_a_busy_machine_gives_the_same_network_and_the_same_metrics(monkeypatch, tmp_path):
    """Time on the wall passes a thousand times as fast, and the processor is half as fast. A proof ends early."""

    def saved():
        options = {"hidden_units": 12, "time_limit": 3, "proof_time_limit": 0.005, "dynamics": True}
        network = rnnsynth.synthesize("two_fixed_points", **options)
        network.save(tmp_path / "net.npz")
        return network.metrics, (tmp_path / "net.npz").read_bytes()

    metrics, alone = saved()
    assert "time out" in metrics["not_proved"]
    assert metrics["attractor"]
    assert not metrics["cut_short"]
    for name, pace in (("monotonic", 1000), ("perf_counter", 1000), ("process_time", 2)):
        monkeypatch.setattr(time, name, lambda clock=getattr(time, name), pace=pace: pace * clock())
    assert saved() == (metrics, alone)


@pytest.mark.parametrize("setting", [{"NUMBA_DISABLE_JIT": "1"}, {"NUMBA_BOUNDSCHECK": "1"}, {"NUMBA_OPT": "0"}])
@pytest.mark.slow
def test_a_failure_to_compile_costs_no_result(tmp_path, setting):
    printed_network().save(tmp_path / "net.npz")
    env = os.environ | setting | {"RNNSYNTH_CACHE": "~/cache", "HOME": str(tmp_path / "home")}
    done = run(tmp_path, "simulate", "net.npz", "-o", "orbit.csv", "--from", "0.5,0.5", "--duration", 1, env=env)
    assert done.stderr.count("could not be compiled") == 1
    assert done.stderr.count("this run is off") == 1  # as the printed weights are
    assert done.stderr.count("warning") == 2
    assert not (tmp_path / "~").exists()

    last_row = read_rows(tmp_path / "orbit.csv")[-1]
    compiled_end = printed_network().simulate([0.5, 0.5], 1).states[-1]
    np.testing.assert_allclose([float(last_row["x"]), float(last_row["y"])], compiled_end)


def test_the_cache_follows_numbas_settings_and_expands_the_home_folder(monkeypatch, tmp_path):
    usual = object_cache.compiler_identity()
    assert any(b"version" in part for part in usual if isinstance(part, bytes))
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    assert object_cache.compiler_identity() == usual
    monkeypatch.setenv("NUMBA_OPT", "1")
    assert object_cache.compiler_identity() != usual

    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("RNNSYNTH_CACHE", "~/x")
    assert next(object_cache.folders()) == tmp_path / "x"


def test_every_thread_counts_on_one_meter():
    with meter.limited(1, "a test") as shared:
        in_threads(lambda: meter.current().add(0.25), 3, threading.Event())
    assert shared.used == 0.75


def test_an_orbit_that_ends_at_a_pole_is_not_followed_again_through_python(monkeypatch):
    """x' = -1 / x, written to have no value below 0, gives √(1 - 2 t), which ends at t = 0.5."""
    first_times = []

    def integrate(flow, starts, times, tolerance):
        first_times.append(times[0])
        return driver.integrate(flow, starts, times, tolerance)

    system = fitted(rnnsynth.define_system({"x": "-exp(-log(x))"}, initial_states=[1], duration=0.2))
    monkeypatch.setattr(equations, "integrate", integrate)
    times = np.linspace(0, 0.9, 7)
    solution = equations.true_orbits(system, default_drive(system), np.ones((1, 1)), times, np.ones(1))
    np.testing.assert_allclose(solution.states[0, :4, 0], np.sqrt(1 - 2 * times[:4]), atol=1e-7)
    assert solution.failures[0] and first_times == [0, times[3]]

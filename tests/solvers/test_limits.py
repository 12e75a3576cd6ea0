"""Every stage gives an answer in bounded time, and with any compiler."""

import os
import threading

import numpy as np
import pytest
from helpers import fitted, made, printed_network, read_rows, run, scipy_orbit

import rnnsynth
from rnnsynth import deadline
from rnnsynth.analysis.reference import reference_orbits
from rnnsynth.compiled import loader
from rnnsynth.pipeline.stages import STAGES
from rnnsynth.settings import Settings
from rnnsynth.solvers.native import in_threads
from rnnsynth.training.domain import region_around_orbits


@pytest.mark.slow
def test_states_with_a_tiny_range_are_followed_within_the_limit():
    """Mackey-Glass with a lag of 17, whose past is held by 24 Legendre coefficients."""
    i, j = np.indices((24, 24))
    matrix = (2 * i + 1) / 17 * np.where(i < j, -1, (-1.0) ** (i - j + 1))
    gains, start = (2 * i[:, 0] + 1) / 17 * (-1.0) ** i[:, 0], [1.2, 1.2, *[0] * 23]
    sums = (" + ".join(f"({a}) * m{k}" for k, a in enumerate(row)) for row in matrix)
    equations = {"x": "0.2 * past / (1 + past^10) - 0.1 * x"} | {
        f"m{k}": f"({gain}) * x + {text}" for k, (gain, text) in enumerate(zip(gains, sums))
    }
    past = {"past": " + ".join(f"m{k}" for k in range(24))}
    system = fitted(rnnsynth.define_system(equations, definitions=past, initial_states=[start], duration=500))
    with deadline.limited(deadline.LEAST_SECONDS):
        found = reference_orbits(system, region_around_orbits(system))

    def rate(_, q):
        return [0.2 * q[1:].sum() / (1 + q[1:].sum() ** 10) - 0.1 * q[0], *(gains * q[0] + matrix @ q[1:])]

    np.testing.assert_allclose(found.states[0], scipy_orbit(rate, start, found.times, 1e-11), atol=1e-6)


@pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
def test_a_stage_that_runs_out_of_time_says_so(monkeypatch):
    system = rnnsynth.define_system({"x": "-x"}, initial_states=[1], duration=1)
    network = made({"x": "-x"}, [1], 1)
    known = {"source": fitted(system), "network": network, "settings": Settings()}
    known["orbits"] = STAGES["integrate"].equations(known)
    clock = iter(range(0, 10**12, 10**4))
    monkeypatch.setattr(deadline, "time", type("Hurried", (), {"monotonic": lambda: next(clock)}))
    with pytest.raises(rnnsynth.IntegrationError, match="ran out of its 120 s .a higher time_limit"):
        STAGES["sample"].equations(known)
    assert "ran out of" in STAGES["integrate"].equations(known).failures[0]
    assert "ran out of" in STAGES["dynamics"].equations(known).left_out[0]
    assert "ran out of" in STAGES["stress"].equations(known)
    assert "time out" in STAGES["certify"].equations(known).bounds.orbit_bound_stop


@pytest.mark.parametrize("setting", ["NUMBA_DISABLE_JIT=1", "NUMBA_BOUNDSCHECK=1", "NUMBA_OPT=0"])
@pytest.mark.slow
def test_a_failure_to_compile_costs_no_result(tmp_path, setting):
    printed_network().save(tmp_path / "net.npz")
    env = os.environ | dict([setting.split("=")]) | {"RNNSYNTH_CACHE": "~/cache", "HOME": str(tmp_path / "home")}
    said = run(tmp_path, "simulate", "net.npz", "-o", "orbit.csv", "--from", "0.5,0.5", "--duration", 1, env=env).stderr
    end = read_rows(tmp_path / "orbit.csv")[-1]
    assert said.count("could not be compiled") == said.count("this run is off") == 1  # as the printed weights are
    assert said.count("warning") == 2 and not (tmp_path / "~").exists()
    np.testing.assert_allclose([float(end["x"]), float(end["y"])], printed_network().simulate([0.5, 0.5], 1).states[-1])


def test_the_cache_follows_numbas_settings_and_expands_the_home_folder(monkeypatch, tmp_path):
    usual = loader._compiler()
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    assert loader._compiler() == usual and any(b"version" in each for each in usual if isinstance(each, bytes))
    monkeypatch.setenv("NUMBA_OPT", "1")
    assert loader._compiler() != usual
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("RNNSYNTH_CACHE", "~/x")
    assert next(loader.cache_folders()) == tmp_path / "x"


def test_every_thread_sees_the_deadline():
    seen = []
    with deadline.limited(-1):
        in_threads(lambda: seen.append(deadline.current().is_up), 3, threading.Event())
    assert seen == [True] * 3

"""The compiled solvers, against closed forms and the NumPy path; and their cache."""

import dataclasses
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import call_of, command, fitted, line_system, printed_network, scipy_orbit

import rnnsynth
from rnnsynth.expressions.functions import FUNCTIONS
from rnnsynth.fitted.system import default_drive
from rnnsynth.simulation.flow import network_flow
from rnnsynth.solvers import native, stepper, tapes
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.solvers.flow import First
from rnnsynth.systems.signals import Drive

NO_DRIVE = Drive((), {})
START = np.array([[-5.0, -7, 20]])


def integrator():
    """Return the network x' = u."""
    zero = np.zeros((1, 1))
    one = np.ones((1, 1))
    weights = {"A": zero, "B": one, "theta": np.zeros(1), "bias": np.zeros(1), "E": zero, "B_in": zero, "D": one}
    return rnnsynth.Network(**weights, tau=1e100, form="exact", activation="tanh", states=("x",), inputs=("u",))


def stiff_system():
    """Return a system with x = exp(-t), whose y falls onto exp(-2t) within a few millionths."""
    return rnnsynth.define_system({"x": "-x", "y": "-1e6 * (y - x^2)"}, initial_states=[[1, 0.5]], duration=3)


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_the_interpreter_agrees_with_numpy(name):
    system = fitted(line_system(call_of(name)))
    drive = default_drive(system)
    points = np.array([[-2.5], [-0.3], [0], [0.004], [1], [1.7], [np.nan]])

    def interpreted(tape):
        kernel = tapes.kernel(tape)
        return [kernel.evaluate(0.0, point, np.zeros(1)) for point in points]

    with np.errstate(all="ignore"):
        rates = system.rate(points)
        derivatives = system.jacobian(points)[:, 0]
        np.testing.assert_allclose(interpreted(tapes.rate_tape(system, drive)), rates, rtol=1e-12)
        np.testing.assert_allclose(interpreted(tapes.jacobian_tape(system, drive)), derivatives, rtol=1e-12)


@pytest.mark.slow
def test_rows_cost_no_steps_and_lose_no_accuracy(example):
    network = example("lorenz")
    flow = network_flow(network, NO_DRIVE, 2)
    units = network.start(START)
    times = np.linspace(0, 2, 2001)

    interpolated = integrate(flow, units, times)
    ends_only = integrate(flow, units, times[::2000])
    assert interpolated.operations == ends_only.operations
    assert np.array_equal(interpolated.states[:, -1], ends_only.states[:, -1])

    stepped_to_each_row = integrate(dataclasses.replace(flow, native=None), units, times)
    np.testing.assert_allclose(interpolated.states, stepped_to_each_row.states, atol=2e-9)


def test_an_observer_with_little_room(example, monkeypatch):
    network = example("lorenz")
    flow = network_flow(network, NO_DRIVE, 1)
    units = network.start(START)
    times = np.linspace(0, 1, 501)
    monkeypatch.setattr(stepper, "_RECORD_VALUES", 7 * 63)  # seven rows of all units
    np.testing.assert_allclose(
        integrate(flow, units, times, observe=lambda y: y[:, :3]).states,
        integrate(flow, units, times, observe=First(3)).states,
        atol=1e-9,
    )


def test_threads_follow_the_allowance_and_change_nothing(example, monkeypatch):
    network = example("lorenz")
    starts = START + np.random.default_rng(0).normal(size=(40, 3))
    states = {}
    for threads in (1, 2):
        monkeypatch.setenv("OMP_NUM_THREADS", str(threads))
        assert native.allowed_threads() == min(threads, len(os.sched_getaffinity(0)))
        states[threads] = network.simulate(starts, 1).states
    np.testing.assert_array_equal(states[1], states[2])
    np.testing.assert_allclose(states[1][7], network.simulate(starts[7], 1).states, atol=1e-9)


@pytest.mark.parametrize("hold", [False, True])
def test_the_corners_of_samples_are_respected(hold):
    rng = np.random.default_rng(0)
    uneven_gaps = rng.exponential(size=3000) ** 3
    times = np.append(0, np.cumsum(uneven_gaps))
    values = rng.normal(size=3001)
    orbit = integrator().simulate([0], times[-1], inputs={"u": (times, values)}, hold=hold)
    means = values[:-1] if hold else (values[:-1] + values[1:]) / 2
    exact = np.diff(times) @ means
    assert orbit.states[-1, 0] == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize(
    ("pulse", "area"), [("heaviside(t - 10) * heaviside(10.001 - t)", 1e-3), ("heaviside(0.001 - mod(t, 100))", 1e-2)]
)
def test_a_short_pulse_is_not_stepped_over(pulse, area):
    assert integrator().simulate([0], 999, inputs={"u": pulse}).states[-1, 0] == pytest.approx(area, rel=1e-7)


def test_an_error_in_a_signal_comes_through():
    def failing_signal(t):
        if 0.5001 < t < 0.509:
            raise KeyError("mine")
        return 1.0

    with pytest.raises(KeyError, match="mine"):
        integrator().simulate([0], 1, inputs={"u": failing_signal})


@pytest.mark.slow
def test_a_stiff_network_costs_in_proportion_to_its_width():
    system = stiff_system()
    network = rnnsynth.synthesize(system, proofs=False)
    times = np.linspace(0, 3, 301)
    exact = np.exp(-np.outer(times[1:], [1, 2]))

    evaluations = {}
    for copies in (1, 300):  # of each unit, which leaves the field as it is
        rows = {name: np.repeat(getattr(network, name), copies, axis=0) for name in ("B", "theta", "bias", "B_in")}
        wide = dataclasses.replace(network, A=np.repeat(network.A, copies, axis=1) / copies, **rows)
        flow = network_flow(wide, NO_DRIVE, 3)
        solution = integrate(flow, wide.start(system.initial_states), times, observe=First(2))
        np.testing.assert_allclose(solution.states[0, 1:], exact, atol=2e-5)
        assert solution.stiff
        evaluations[copies] = solution.operations / flow.native.work
    assert evaluations[300] < 2 * evaluations[1] < 1e6  # the explicit method would take 1e7


def test_stiffness_is_found_where_rounding_limits_the_steps():
    system = stiff_system()
    network = rnnsynth.synthesize(system, proofs=False)
    flow = network_flow(network, NO_DRIVE, 3)
    strict = dataclasses.replace(flow, noise=flow.noise / 100, max_steps=50_000)
    solution = integrate(strict, network.start(system.initial_states), np.array([0, 3.0]), observe=First(2))
    np.testing.assert_allclose(solution.states[0, -1], np.exp([-3, -6]), atol=2e-5)


def test_radau_matches_scipy_on_a_relaxation_oscillator():
    def rate(_, state):
        x, v = state
        return [v, 1000 * (1 - x**2) * v - x]

    system = rnnsynth.define_system({"x": "v", "v": "1000 * (1 - x^2) * v - x"}, initial_states=[[2, 0]], duration=2000)
    times = np.linspace(0, 2000, 41)
    ours = true_orbits(fitted(system), NO_DRIVE, system.initial_states, times, np.array([2, 1000.0]))
    theirs = scipy_orbit(rate, [2, 0], times, method="LSODA")
    assert ours.stiff
    np.testing.assert_allclose(ours.states[0], theirs, atol=1e-6)


def test_ctrl_c_stops_a_long_run(example, tmp_path):
    example("lorenz").save(tmp_path / "net.npz")
    code = "import logging, rnnsynth, signal; logging.basicConfig(level='INFO')\n"
    code += "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # a background job inherits it ignored
    code += "rnnsynth.load('net.npz').simulate([[1, 1, 20]] * 9, 1e8)"
    env = os.environ | {"OMP_NUM_THREADS": "2"}
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=tmp_path, env=env, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            assert any("integrating: " in line for line in process.stderr)
            time.sleep(0.1)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) != 0
            assert "KeyboardInterrupt" in process.stderr.read()
        finally:
            process.kill()


@pytest.mark.slow
def test_the_cache_serves_jobs_at_once_and_mends_itself(tmp_path):
    printed_network().save(tmp_path / "net.npz")
    env = os.environ | {"RNNSYNTH_CACHE": str(tmp_path / "cache"), "PYTHONPROFILEIMPORTTIME": "1"}

    def compilers_among_jobs(count):
        """Run that many jobs at once, and return how many of them imported numba."""
        commands = [
            command("simulate", "net.npz", "-o", f"{job}.csv", "--from", "0.5,0.5", "--duration", 1)
            for job in range(count)
        ]
        log = tmp_path / "imports.txt"
        with open(log, "w") as stderr:
            processes = [subprocess.Popen(words, cwd=tmp_path, env=env, stderr=stderr) for words in commands]
        assert [process.wait() for process in processes] == [0] * count
        imports = log.read_text()
        return imports.count("| numba\n") + imports.count("  numba\n")

    assert 1 <= compilers_among_jobs(3) <= 2  # one for each of the two kernels, at most
    assert compilers_among_jobs(1) == 0
    expected = (tmp_path / "0.csv").read_text()
    assert (tmp_path / "2.csv").read_text() == expected

    (rate_file,) = (tmp_path / "cache").glob("network*.o")
    damaged = rate_file.read_bytes()[:-9] + bytes(9 * [7])
    rate_file.write_bytes(damaged)
    assert compilers_among_jobs(1) == 1
    assert compilers_among_jobs(1) == 0
    assert (tmp_path / "0.csv").read_text() == expected


@pytest.mark.slow
def test_a_cache_that_cannot_be_written(tmp_path):
    code = """
import numpy as np
from helpers import printed_network
from rnnsynth.simulation.native import native_form
from rnnsynth.systems.signals import Drive

rate = native_form(printed_network(), Drive((), {})).rate()
print(rate.evaluate(0.0, np.zeros(5), np.ones(5)))
"""
    (tmp_path / "file").touch()
    env = os.environ | {"RNNSYNTH_CACHE": str(tmp_path / "file/cache"), "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert done.stdout == "[0. 0. 0. 0. 0.]\n"
    assert done.stderr.count("compiled code cannot be kept") == 1

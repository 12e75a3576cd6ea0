"""How quickly the Lorenz network of 60 units is simulated, beside SciPy and diffrax.

Each solver gets the loosest tolerance at which its error is within the same goal. All use the factors, not the dense W.
"""

import dataclasses
import os
import sys
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import rnnsynth
from benchmarks.common import Row, lorenz_starts, scipy_orbit, timed, usage
from benchmarks.lorenz import reference
from rnnsynth.simulation.flow import network_flow
from rnnsynth.solvers.driver import integrate
from rnnsynth.systems.signals import Drive

ROOT = Path(__file__).resolve().parents[1]
TOLERANCES = 10.0 ** np.arange(-7, -13.1, -0.25)
GOAL = 2e-8  # the median error of 20 orbits up to t = 5. Rounding in the network allows little less
# (starts, times, tolerance) -> the states, and the seconds that they took
Solver = Callable[[np.ndarray, np.ndarray, float], tuple[np.ndarray, float]]


def quickest(work: Callable[[], np.ndarray], tries: int = 3) -> tuple[np.ndarray, float]:
    """The first call may compile, so it does not count."""
    work()
    return min((timed(work) for _ in range(tries)), key=lambda found: found[1])


def diffrax_solver(network: rnnsynth.Network) -> Solver:
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    lift, bias = np.vstack([np.eye(3), network.B]), np.append(np.zeros(3), network.bias)
    term = diffrax.ODETerm(lambda t, s, _: lift @ (network.A @ jax.numpy.tanh(s[3:])) + bias - s / network.tau)

    def one(start: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
        control, saved = diffrax.PIDController(tolerance, tolerance), diffrax.SaveAt(ts=times, fn=lambda t, s, _: s[:3])
        options = {
            "saveat": saved,
            "stepsize_controller": control,
            "max_steps": 10**6,
            "adjoint": diffrax.ForwardMode(),
        }
        return diffrax.diffeqsolve(term, diffrax.Dopri8(), 0.0, times[-1], None, start, **options).ys

    single, many = jax.jit(one), jax.jit(jax.vmap(one, (0, None, None)))

    def solve(starts: np.ndarray, times: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
        function, units = (many, network.start(starts)) if len(starts) > 1 else (single, network.start(starts)[0])
        return quickest(lambda: np.asarray(function(units, times, tolerance)), tries=1)

    return solve


def solvers(network: rnnsynth.Network) -> dict[str, Solver]:
    lift, bias = np.vstack([np.eye(3), network.B]), np.append(np.zeros(3), network.bias)

    def rate(_: float, units: np.ndarray) -> np.ndarray:
        return lift @ (network.A @ np.tanh(units[3:])) + bias - units / network.tau

    return {
        "ours": lambda starts, times, tolerance: quickest(
            lambda: network.simulate(starts, times[-1], step=times[1], tolerance=tolerance, check=False).states
        ),
        "SciPy's DOP853": lambda starts, times, tolerance: timed(
            lambda: np.array([scipy_orbit(rate, units, times, tolerance)[:, :3] for units in network.start(starts)])
        ),
        "diffrax": diffrax_solver(network),
    }


def against_peers(network: rnnsynth.Network, starts: np.ndarray) -> Iterator[Row]:
    peers, short, true = solvers(network), np.linspace(0, 5, 51), reference(starts[:20], 250, 30, 24)[:, ::5]

    def suffices(solver: Solver, tolerance: float) -> bool:
        return np.median(np.abs(solver(starts[:20], short, tolerance)[0] - true).max(axis=(1, 2))) <= GOAL

    loosest = {name: next(each for each in TOLERANCES if suffices(solver, each)) for name, solver in peers.items()}
    for work, arguments, targets in (
        (
            "One orbit, T = 100, 10,001 rows",
            (starts[:1], np.linspace(0, 100, 10_001)),
            {"SciPy's DOP853": 20, "diffrax": 2},
        ),
        ("1,000 orbits to t = 5", (starts, short), {"diffrax": 5}),
    ):
        ours = peers["ours"](*arguments, loosest["ours"])[1]
        for name, target in targets.items():
            theirs = peers[name](*arguments, loosest[name])[1]
            result = f"{ours:.3f} s against {theirs:.2f} s: {theirs / ours:.1f} times"
            yield Row(f"{work}, against {name}", result, f"{target} times", theirs >= target * ours)


def sampled_input(network: rnnsynth.Network) -> Row:
    assert network.region
    region = type(network.region)(np.append(network.region.low, -9), np.append(network.region.high, 9))
    driven = dataclasses.replace(network, inputs=("u",), D=np.eye(3, 1), B_in=np.zeros((60, 1)), region=region)
    signal = np.array([np.linspace(0, 60, 60_000), np.random.default_rng(0).normal(size=60_000)])
    seconds = quickest(lambda: driven.simulate([[-5, -7, 20]], 60, inputs={"u": signal}, check=False).states)[1]
    return Row("60,000 samples of an input", f"{seconds:.2f} s")


def copied(network: rnnsynth.Network, copies: int) -> rnnsynth.Network:
    """The same field from more units."""
    rows = {name: np.repeat(getattr(network, name), copies, axis=0) for name in ("B", "theta", "bias", "B_in")}
    return dataclasses.replace(network, A=np.repeat(network.A, copies, axis=1) / copies, **rows)


def growth(network: rnnsynth.Network, starts: np.ndarray) -> Iterator[Row]:
    def cost(rows: int = 10_000, units: int = 1, orbits: int = 10) -> np.ndarray:
        def work(wide: rnnsynth.Network = copied(network, units)) -> np.ndarray:
            return wide.simulate(starts[:orbits], 10, step=10 / rows, check=False).states

        seconds = quickest(work)[1]
        tracemalloc.start()
        work()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([seconds, peak])

    for name, larger in (("rows", 100_000), ("units", 10), ("orbits", 100)):
        time, memory = cost(**{name: larger}) / cost()
        yield Row(f"10 times the {name}", f"time × {time:.1f}, memory × {memory:.1f}", "× 12", max(time, memory) <= 12)


def inner_loop(network: rnnsynth.Network) -> Row:
    """NumPy on arrays that fit the cache stands for the cost of the arithmetic alone."""
    flow, units = network_flow(network, Drive((), {}), 100), network.start(np.array([[-5.0, -7, 20]]))
    evaluations = integrate(flow, units, np.array([0, 100])).operations / flow.native.work
    whole = quickest(lambda: integrate(flow, units, np.array([0, 100])).states)[1] / evaluations
    hidden, outward, inward = np.tile(units[:, 3:], (200, 1)), *network.factors
    bare = quickest(lambda: [np.tanh(hidden) @ outward @ inward for _ in range(100)])[1] / 20_000
    result = f"{whole * 1e9:.0f} ns against {bare * 1e9:.0f} ns: {whole / bare:.1f} times"
    return Row("A stage of the solver, against NumPy's 60 activations and two products in bulk", result)


def start_up(network: rnnsynth.Network, folder: str) -> Iterator[Row]:
    network.save(Path(folder, "net.npz"))
    command = [sys.executable, "-m", "rnnsynth", "simulate", f"{folder}/net.npz", "-o", f"{folder}/orbit.csv"]
    command += ["--from", "1,1,20", "--duration", "1", "--step", "0.1"]
    usual, os.environ["RNNSYNTH_CACHE"] = os.environ.get("RNNSYNTH_CACHE", ""), f"{folder}/cache"
    first = usage(command, str(ROOT)).seconds
    later = min(usage(command, str(ROOT)).seconds for _ in range(5))
    os.environ["RNNSYNTH_CACHE"] = usual
    yield Row("The first `rnnsynth simulate`", f"{first:.0f} s", "20 s", first < 20)
    yield Row("A later, tiny one", f"{later:.2f} s")


def run() -> Iterator[Row]:
    network, starts = rnnsynth.synthesize("lorenz", tau=1, proofs=False), np.resize(lorenz_starts(100, 2), (1000, 3))
    with tempfile.TemporaryDirectory() as folder:
        yield from against_peers(network, starts)
        yield sampled_input(network)
        yield from growth(network, starts)
        yield inner_loop(network)
        yield from start_up(network, folder)

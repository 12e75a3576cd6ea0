"""Recipe robust beside Nengo's rate neurons, with 200 units each, under faults in the dense W."""

import functools
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace

import nengo
import numpy as np

import rnnsynth
from benchmarks.common import Row, timed
from rnnsynth.activations import ACTIVATIONS, Relu
from rnnsynth.analysis import faults
from rnnsynth.analysis.attractor import find_attractor, system_truth
from rnnsynth.analysis.stress import error_quartiles
from rnnsynth.fitted.lowering import plain_system
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.importers.sources import shipped
from rnnsynth.pipeline.sample import find_domain
from rnnsynth.training.robust.points import TrainingPoints, training_points

WIDTH = 200
STARTS = 100  # the median of 20 scatters by a third
FAULTS = faults.weight_noise(0.01), faults.weight_noise(0.1), faults.lesions(0.05)
# The horizon, and the targets at 1% and 10% without and with Dale's law.
TARGETS = {
    "van_der_pol": (7, (0.009, 0.075), (0.03, 0.15)),
    "lorenz": (1.1, (0.012, 0.065), (0.055, 0.2)),
    "ring_attractor": (20, (0.027, 0.108), None),
}
NEURONS = {"relu": nengo.RectifiedLinear(), "lif": nengo.LIFRate(), "tanh": nengo.Tanh(), "logistic": nengo.Sigmoid()}
CHOICES = {
    "neuron": tuple(NEURONS),
    "tau": (0.1, 0.0125, 0.025, 0.05, 0.2, 0.4, 1.0),  # horizons
    "penalty": (0.03, 0.003, 0.01, 0.1, 0.3),
    "intercept": (-1.0, -0.3, 0.2),  # the lowest; higher is sparser
    "radius": (1.5, 1.0, 2.5),
}


class Lif(Relu):
    name, kernel = "lif", None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.where(x > 1, 1 / (0.002 + 0.02 * np.log1p(1 / np.maximum(x - 1, 1e-300))), 0.0)


def nengo_network(system: FittedSystem, training: TrainingPoints, horizon: float, choice: dict) -> rnnsynth.Network:
    """The NEF's recurrent connection, decoded on the points that we train on."""
    n, tau, rng = system.size, choice["tau"] * horizon, np.random.default_rng(0)
    heard = sorted({column for part in system.parts for column in part.columns})
    points = training.scattered(0.15, rng)[rng.random(len(training.points)) < np.sqrt(training.weights)]
    target = points[:, :n] - training.centre[:n] + tau * (system.field(points) - points[:, n:] @ system.additive.T)
    with nengo.Network(seed=0) as model:
        intercepts = nengo.dists.Uniform(choice["intercept"], 0.9)
        options = {"neuron_type": NEURONS[choice["neuron"]], "max_rates": nengo.dists.Uniform(250, 350)}
        cells = nengo.Ensemble(WIDTH, len(heard), choice["radius"], intercepts=intercepts, **options)
        link = nengo.Connection(
            cells,
            nengo.Node(size_in=n),
            function=target,
            eval_points=((points - training.centre) / training.scale)[:, heard],
            scale_eval_points=False,
            solver=nengo.solvers.LstsqL2(reg=choice["penalty"]),
        )
    builder = nengo.builder.Model(decoder_cache=nengo.cache.NoDecoderCache())
    builder.build(model)
    B = np.zeros((WIDTH, len(system.variables)))
    B[:, heard] = builder.params[cells].scaled_encoders / training.scale[heard]
    theta = builder.params[cells].bias - B @ training.centre
    A = (
        builder.params[link].weights
        / tau
        / (cells.neuron_type.tau_ref if choice["neuron"] in ("tanh", "logistic") else 1)
    )
    return rnnsynth.Network(
        A, B[:, :n], theta, theta / tau, np.zeros((n, n)), B[:, n:], system.additive, tau, "exact", choice["neuron"],
        system.states, system.inputs, region=find_domain(system), c=training.centre[:n] / tau,
    )  # fmt: skip


def best_nengo(system: FittedSystem, true_orbits: faults.AttractorOrbits) -> list[float]:
    """For each fault apart, a search over one setting at a time on a fifth of the test itself, which favours Nengo."""
    ACTIVATIONS["lif"], region = Lif(), find_domain(system)
    training = training_points(system, true_orbits.truth, true_orbits.attractor, region, 1500, np.random.default_rng(0))

    @functools.cache
    def error(fault: int, stride: int, *values: object) -> float:
        try:
            network = nengo_network(system, training, true_orbits.attractor.horizon, dict(zip(CHOICES, values)))
        except nengo.exceptions.NengoException:  # not every neuron allows every intercept
            return np.inf
        some = replace(true_orbits, times=true_orbits.times[::stride], orbits=true_orbits.orbits[::stride])
        return float(error_quartiles(some, network, FAULTS[fault], 0)[1])

    found = []
    for fault in range(len(FAULTS)):
        best = [values[0] for values in CHOICES.values()]
        for place in (1, 2, 3, 4, 0, 1, 2):
            tried = [[*best[:place], value, *best[place + 1 :]] for value in list(CHOICES.values())[place]]
            best = min(tried, key=lambda values: error(fault, 5, *values))  # noqa: B023
        found.append(error(fault, 1, *best))
    return found


def bench_of(name: str) -> faults.AttractorOrbits:
    system = plain_system(rnnsynth.load_system(name))
    truth = system_truth(system, find_domain(system))
    attractor = find_attractor(truth)
    attractor = type(attractor)(**vars(attractor) | ({"horizon": TARGETS[name][0]} if name in TARGETS else {}))
    return faults.AttractorOrbits.of(truth, attractor, STARTS, np.random.default_rng(2016))


def measure(name: str, excitatory: float | None = None) -> tuple[np.ndarray, np.ndarray, float]:
    """Our errors and Nengo's under each fault, and our seconds."""
    warnings.simplefilter("ignore")
    system = rnnsynth.load_system(name)
    network, seconds = timed(
        lambda: rnnsynth.synthesize(system, recipe="robust", hidden_units=WIDTH, excitatory=excitatory)
    )
    true_orbits = bench_of(name)
    ours = np.array([error_quartiles(true_orbits, network, fault, 0)[1] for fault in FAULTS])
    if not excitatory:  # like Nengo, we get to prepare for lesions; the last figure is without that
        prepared = rnnsynth.synthesize(system, recipe="robust", hidden_units=WIDTH, lesions=FAULTS[2].size)
        ours = np.insert(ours, 2, error_quartiles(true_orbits, prepared, FAULTS[2], 0)[1])
    theirs = np.array([np.nan] * 3 if excitatory else best_nengo(plain_system(system), true_orbits))
    print(
        name, excitatory, ours.round(4), theirs.round(4), network.tau, f"{seconds:.0f} s", file=sys.stderr, flush=True
    )
    return ours, theirs, seconds


def shown(errors: np.ndarray) -> str:
    return " / ".join(f"{error:.2g}" for error in errors)


def widths(name: str) -> Iterator[Row]:
    true_orbits, sizes = bench_of(name), (50, 200, 800, 2000)
    networks = [rnnsynth.synthesize(name, recipe="robust", hidden_units=size, proofs=False) for size in sizes]
    for fault in FAULTS[:2]:
        errors = np.array([error_quartiles(true_orbits, network, fault, 0)[1] for network in networks])
        falling = bool((np.diff(errors) < 0).all())
        yield Row(f"`{name}` under {fault.size:.0%}, with {sizes} units", shown(errors), "falling", falling)


def run() -> Iterator[Row]:
    for name in TARGETS:
        yield from widths(name)
    names = list(dict.fromkeys([*TARGETS, *shipped("systems")]))
    dale, plain = {name: measure(name, 0.8) for name in TARGETS}, {name: measure(name) for name in names}
    for name, (_, *targets) in TARGETS.items():
        for label, (ours, _, seconds), target in zip(("", " with Dale's law"), (plain[name], dale[name]), targets):
            met = target and bool((ours[:2] <= target).all() and seconds < 60)
            yield Row(f"`{name}`{label}, 1% / 10%", f"{shown(ours[:2])}, {seconds:.0f} s", shown(target or ()), met)
    for name, (ours, theirs, _) in plain.items():
        result = f"ours {shown(ours[:3])} ({ours[3]:.2g}), Nengo {shown(theirs)}"
        yield Row(f"`{name}`, 1% / 10% / 5% of the units lost", result, "never worse", bool((ours[:3] <= theirs).all()))
    ratios = np.exp(np.mean([np.log(theirs / ours[:3]) for ours, theirs, _ in plain.values()], axis=0))
    yield Row("Nengo's error over ours, geometric mean", shown(ratios), "2 / 1 / 1", bool((ratios >= (2, 1, 1)).all()))

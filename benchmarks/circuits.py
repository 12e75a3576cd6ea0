"""Circuits beside plain training through time, and against the density of their synapses.

The baseline starts from random weights and takes steps of Adam, with the same wiring, stretches, solver and counted
time as ours. It gets the best of several learning rates, judged on the very orbits that it is scored on.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from matplotlib.figure import Figure

import rnnsynth
from benchmarks.common import OUTPUT, Row, timed
from benchmarks.tasks import agreement, context_task
from rnnsynth.analysis import faults
from rnnsynth.analysis.attractor import find_attractor, system_truth
from rnnsynth.analysis.stress import error_quartiles
from rnnsynth.choices import resolve_settings
from rnnsynth.figures import style
from rnnsynth.network.equations import fitted_system
from rnnsynth.pipeline.synthesize import synthesize
from rnnsynth.training.circuit import trainer
from rnnsynth.training.samples import Training
from rnnsynth.training.torch_devices import on_one_thread

# The excitatory τ and the horizon. None leaves the horizon at one turn, and makes τ a tenth of that.
SYSTEMS = {
    "van_der_pol": (0.7, 7),
    "lorenz": (0.11, 1.1),
    "ring_attractor": (1, 20),
    **dict.fromkeys(("limit_cycle", "rossler", "duffing", "pendulum", "two_fixed_points"), (None, None)),
}
LIMITS = {"van_der_pol": (0.02, 0.09), "lorenz": (0.08, 0.2), "ring_attractor": (0.02, 0.12)}
FAULTS = (0.01, 0.1)
DENSITIES = (0.05, 0.1, 0.2, 0.5, 1.0)
LEARNING_RATES = (0.003, 0.01, 0.03)
STARTS = 60

TWO_AREAS = {
    "populations": {
        "sensory_E": {"units": 80, "sign": "excitatory", "tau": 0.3, "inputs": True},
        "sensory_I": {"units": 20, "sign": "inhibitory", "tau": 0.2, "inputs": True},
        "motor_E": {"units": 80, "sign": "excitatory", "tau": 0.3, "readout": True},
        "motor_I": {"units": 20, "sign": "inhibitory", "tau": 0.2},
    },
    "density": {
        **{f"{area}_{a}->{area}_{b}": 0.3 for area in ("sensory", "motor") for a in "EI" for b in "EI"},
        "sensory_E->motor_E": 0.2,
        "sensory_E->motor_I": 0.2,
        "motor_E->sensory_E": 0.1,
    },
}


def circuit(tau: float, density: float = 0.2) -> dict:
    excitatory = {"units": 160, "sign": "excitatory", "tau": tau}
    inhibitory = {"units": 40, "sign": "inhibitory", "tau": tau / 2}
    return {"populations": {"E": excitatory, "I": inhibitory}, "density": density}


def errors(network, horizon: float | None) -> np.ndarray:
    """Return the median orbit error at each size of fault."""
    truth = system_truth(fitted_system(network, ""), network.region)
    attractor = find_attractor(truth)
    attractor = replace(attractor, horizon=horizon or attractor.horizon)
    true_orbits = faults.AttractorOrbits.of(truth, attractor, STARTS, np.random.default_rng(1))
    return np.array([error_quartiles(true_orbits, network, faults.weight_noise(size), 1)[1] for size in FAULTS])


def _plain_weights(task: trainer.CircuitTask, rate: float, seconds: float):
    """Train by Adam on the mean squared error under faults of 3%, and keep the signs by clipping."""
    weights = trainer.first_weights(task)
    is_read = task.signs.new_tensor(task.problem.wiring.is_read)
    parameters = vars(weights)
    adam = torch.optim.Adam(parameters.values(), rate)
    steps = task.most_steps
    batches = int(seconds / trainer.counted_seconds(task, steps))
    for done in range(batches):
        batch, stretch_weights = trainer.drawn_batch(task, steps, None)
        drawn = trainer.drawn_faults(task, torch.full((trainer.GROUPS,), 0.3), steps)
        run = task.integrator.forward(weights, drawn, batch)
        gradient = task.integrator.gradient(
            run, drawn, batch, (run.outputs - batch.states) * stretch_weights[..., None]
        )
        if not torch.isfinite(gradient.V.norm()):
            continue
        gradient.V *= task.allowed
        gradient.C *= is_read
        for name, values in parameters.items():
            values.grad = getattr(gradient, name).contiguous()
        torch.nn.utils.clip_grad_norm_(parameters.values(), 1.0)
        adam.param_groups[0]["lr"] = rate * (1 + np.cos(np.pi * done / batches)) / 2
        adam.step()
        weights.V[weights.V * task.signs < 0] = 0
    return weights


def baseline(like: rnnsynth.Network, wiring: dict, rate: float):
    system = fitted_system(like, "")
    settings = resolve_settings({"recipe": "robust", "circuit": wiring})
    with on_one_thread(), torch.no_grad():
        task = trainer.circuit_task(system, like.region, settings)
        weights = _plain_weights(task, rate, trainer.SHARE_OF_THE_LIMIT * settings.time_limit)
    fit = trainer.as_fit(task, weights, np.empty((0, 3)))
    training = Training([fit], like.region, like.tau, activation="softplus", population_sizes=like.population_sizes)
    return synthesize(system, training, settings)


def _tau_of(name: str) -> float:
    tau, _ = SYSTEMS[name]
    if tau:
        return tau
    plain = rnnsynth.synthesize(name, proofs=False, tolerance=1e-2)
    return float(f"{find_attractor(system_truth(fitted_system(plain, ''), plain.region)).horizon / 10:.1g}")


def _text(pair: np.ndarray) -> str:
    return " / ".join(f"{error:.3g}" for error in pair)


def compared(name: str) -> tuple[Row, float]:
    """Return the system's row, and the baseline's error over ours in the geometric mean of both faults."""
    wiring = circuit(_tau_of(name))
    horizon = SYSTEMS[name][1]
    network, seconds = timed(lambda: rnnsynth.synthesize(name, recipe="robust", circuit=wiring))
    ours = errors(network, horizon)
    by_rate = {rate: errors(baseline(network, wiring, rate), horizon) for rate in LEARNING_RATES}
    rate = min(by_rate, key=lambda rate: by_rate[rate].prod())

    followed = "" if network.metrics["orbits_followed"] else ", not followed"
    result = f"{_text(ours)} in {seconds:.0f} s{followed}; plain training {_text(by_rate[rate])} at the rate {rate:g}"
    limits = LIMITS.get(name)
    row = (
        Row(f"`{name}`", result, _text(np.array(limits)), bool((ours <= limits).all())) if limits else Row(name, result)
    )
    return row, float(np.sqrt((by_rate[rate] / ours).prod()))


def at_density(density: float) -> np.ndarray:
    tau, horizon = SYSTEMS["van_der_pol"]
    return errors(rnnsynth.synthesize("van_der_pol", recipe="robust", circuit=circuit(tau, density)), horizon)


def draw(figure: Figure, curves: np.ndarray) -> None:
    (axes,) = style.panels(figure, "Van der Pol in a circuit of 200 units", 1, 1, (4.6, 3.4))
    for size, curve, color in zip(FAULTS, curves.T, style.SERIES):
        axes.loglog(DENSITIES, curve, "o-", color=color, markersize=3, label=f"weights off by {size:.0%}")
    axes.set_xticks(DENSITIES, [f"{density:.0%}" for density in DENSITIES])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="share of the synapses that exist", ylabel="RMS error in one turn, in radii")
    style.legend(figure)


def run() -> Iterator[Row]:
    warnings.simplefilter("ignore", rnnsynth.RnnsynthWarning)
    ratios = []
    for name in SYSTEMS:
        row, ratio = compared(name)
        ratios.append(ratio)
        yield row
    mean = float(np.exp(np.log(ratios).mean()))
    yield Row("Plain training's error over ours, geometric mean", f"{mean:.1f}", "2", mean >= 2)

    curves = np.array([at_density(density) for density in DENSITIES])
    style.save(OUTPUT / "circuits", lambda figure: draw(figure, curves))
    yield Row(f"`van_der_pol` at the densities {DENSITIES}", "; ".join(map(_text, curves)))

    share = agreement(rnnsynth.synthesize(context_task(), recipe="robust", circuit=TWO_AREAS))
    yield Row("Two areas choose as the equations do", f"{share:.1%} of 400 trials", "95%", share >= 0.95)

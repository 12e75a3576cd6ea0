"""Spiking networks beside Nengo's, at equal numbers of neurons and equal mean rates.

Nengo builds its network as it always does, from steady rates. Its encoders, gains and decoders then run in our
simulator, which has the same equations, so that both are measured alike. It gets the settings that a search finds best.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import nengo
import numpy as np
from matplotlib.figure import Figure

import rnnsynth
from benchmarks.common import OUTPUT, Row, timed
from benchmarks.tasks import agreement, context_task, drift, integrator
from rnnsynth.analysis.attractor import find_attractor, system_truth
from rnnsynth.analysis.faults import AttractorOrbits
from rnnsynth.analysis.firing import run_turns
from rnnsynth.figures import style
from rnnsynth.fitted.lowering import plain_system
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.training.robust.points import training_points

RATE, STARTS = 45, 60
# The time unit and the horizon. None leaves one at its default.
SYSTEMS = {
    "van_der_pol": (0.15, 7),
    "lorenz": (1, 1.1),
    "ring_attractor": (0.2, 20),
    **dict.fromkeys(("limit_cycle", "rossler", "duffing", "fitzhugh_nagumo", "two_fixed_points"), (None, None)),
}
TARGETS = {"van_der_pol": 0.03, "lorenz": 0.09, "ring_attractor": 0.025}
CHOICES = {"share": (1, 0.5), "penalty": (0.1, 0.02, 0.003), "intercept": (-1, -0.3, 0.2), "radius": (1.3, 1.9)}
_CALIBRATIONS = 4  # of the peak rates, so that the neurons fire at the mean rate
WIDTHS = (50, 200, 2000)


def nengo_network(
    like: rnnsynth.Network, system: FittedSystem, true: AttractorOrbits, choice: dict
) -> rnnsynth.Network:
    """Decoded on points near the orbits, which suits Nengo far better than its own ball of points."""
    assert like.neuron and like.region
    rng, n, neuron = np.random.default_rng(0), system.size, like.neuron
    near = training_points(system, true.truth, true.attractor, like.region, 3000, rng)
    points, tau = near.scattered(0.15, rng), choice["share"] * 0.1 / neuron.time_unit
    x, scale = (points - near.centre) / near.scale, near.scale[:n]
    targets = (system.field(points) - points[:, n:] @ system.additive.T) / scale + x[:, :n] / tau
    peak = 200.0
    for last in [False] * _CALIBRATIONS + [True]:
        with nengo.Network(seed=0) as model:
            options = {
                "intercepts": nengo.dists.Uniform(choice["intercept"], 0.9),
                "max_rates": nengo.dists.Uniform(peak / 2, peak),
            }
            cells = nengo.Ensemble(like.hidden_units, x.shape[1], choice["radius"], seed=0, **options)
            if last:
                fitted = {"eval_points": x, "scale_eval_points": False, "function": targets}
                solver = nengo.solvers.LstsqL2(
                    reg=choice["penalty"], solver=nengo.utils.least_squares_solvers.Cholesky()
                )
                link = nengo.Connection(cells, nengo.Node(size_in=n), solver=solver, **fitted)
        built = nengo.builder.Model(decoder_cache=nengo.cache.NoDecoderCache())
        built.build(model)
        B = built.params[cells].scaled_encoders / near.scale
        theta = built.params[cells].bias - B @ near.centre
        on = true.truth.drive.points(true.times.ravel(), np.concatenate(true.orbits))[::10]
        peak = min(peak * (0.97 * RATE * neuron.time_unit / neuron.steady_rate(on @ B.T + theta).mean()), 480)
    A = scale[:, None] * built.params[link].weights / neuron.time_unit
    return replace(
        like, A=A, B=B[:, :n], B_in=B[:, n:], theta=theta, bias=theta / tau, tau=tau, c=near.centre[:n] / tau
    )


def compared(name: str, width: int, choices: list[dict]) -> tuple[float, float, float, float, dict]:
    """Our error and mean rate, our seconds, Nengo's error, and its best choice."""
    (unit, horizon), system = SYSTEMS[name], rnnsynth.load_system(name)
    ours, seconds = timed(
        lambda: rnnsynth.synthesize(system, recipe="spiking", hidden_units=width, rate=RATE, time_unit=unit)
    )
    assert ours.region
    assert ours.metrics["orbits_followed"] or width != 200 or name not in TARGETS, ours.metrics["warnings"]
    attractor = find_attractor(truth := system_truth(plain_system(system), ours.region))
    assert attractor
    true = AttractorOrbits.of(
        truth, replace(attractor, horizon=horizon or attractor.horizon), STARTS, np.random.default_rng(1)
    )
    few = replace(true, times=true.times[::4], orbits=true.orbits[::4])
    tried = []
    for choice in choices:
        errors, rates, _ = run_turns(network := nengo_network(ours, plain_system(system), true, choice), few)
        tried.append((rates.mean() > 1.03 * RATE, np.median(errors), len(tried), network, choice))
    finalists = [each[3:] for each in sorted(tried)[:3] if not each[0]]
    theirs, choice = min(
        ((np.median(run_turns(each, true)[0]), its) for each, its in finalists), key=lambda pair: pair[0]
    )
    errors, rates, _ = run_turns(ours, true)
    return float(np.median(errors)), float(rates.mean()), seconds, float(theirs), choice


def draw(figure: Figure, curves: dict[str, list[tuple[float, float]]]) -> None:
    grid = style.panels(figure, "Error in one turn against the number of neurons", 1, 2, (6, 2.8), sharey=True)
    for axes, (name, errors) in zip(grid, curves.items()):
        for column, label, color in zip(np.transpose(errors), ("rnnsynth", "Nengo, best setting"), style.SERIES):
            axes.loglog(WIDTHS, column, "o-", color=color, markersize=3, label=label)
        axes.set(title=name, xlabel="neurons")
    grid[0].set_ylabel("RMS error, in radii")
    style.legend(figure)


def speed() -> Row:
    network = rnnsynth.synthesize("van_der_pol", recipe="spiking", hidden_units=2000, time_unit=0.15, time_limit=24)
    with nengo.Network(seed=0) as model:
        cells = nengo.Ensemble(2000, 2, max_rates=nengo.dists.Uniform(80, 160))
        nengo.Connection(cells, cells, synapse=0.1, transform=[[1, 0.6], [-0.6, 1]])
        nengo.Probe(cells, sample_every=0.01)
    with nengo.Simulator(model, dt=1e-4, progress_bar=False) as simulator:
        theirs = timed(lambda: simulator.run(3))[1]
    ours = timed(lambda: network.simulate([2, 0], 3 / 0.15, check=False))[1]
    result = f"{ours:.2f} s against {theirs:.2f} s: {theirs / ours:.0f} times as fast"
    return Row("2,000 neurons for 3 s, in steps of 0.1 ms", result, "3 times", theirs >= 3 * ours)


def tasks() -> Iterator[Row]:
    under_dale = {"recipe": "spiking", "excitatory": 0.8}
    moved = drift(rnnsynth.synthesize(integrator(), time_unit=1, **under_dale))
    yield Row("An integrator's drift in 1 s, under Dale's law", f"{moved:.3f}", "0.05", moved <= 0.05)

    share = agreement(rnnsynth.synthesize(context_task(), hidden_units=400, **under_dale))
    yield Row("400 neurons choose as the equations do", f"{share:.1%} of 400 trials", "95%", share >= 0.95)

    lifelike = rnnsynth.synthesize(context_task(), hidden_units=400, max_rate=100, membrane_noise=0.2, **under_dale)
    firing = f"up to {lifelike.metrics['highest_rate']:.0f} Hz, with CV2 {lifelike.metrics['interval_variation']:.2f}"
    yield Row("The same with max_rate 100 and membrane_noise 0.2", f"{agreement(lifelike):.1%}; {firing}")


def run() -> Iterator[Row]:
    choices, ratios, curves = [dict(zip(CHOICES, each)) for each in itertools.product(*CHOICES.values())], [], {}
    for name in SYSTEMS:
        ours, rate, seconds, theirs, best = compared(name, 200, choices)
        ratios.append(theirs / ours)
        result = f"{ours:.3g} at {rate:.0f} Hz, in {seconds:.0f} s; Nengo {theirs:.3g}"
        yield Row(
            f"`{name}`, 200 neurons", result, str(TARGETS.get(name, "ahead")), ours <= min(TARGETS.get(name, 1), theirs)
        )
        if name in ("van_der_pol", "lorenz"):
            curves[name] = best, (ours, theirs)
    mean = float(np.exp(np.log(ratios).mean()))
    yield Row("Nengo's error over ours, geometric mean", f"{mean:.1f}", "3", mean >= 3)
    yield from tasks()
    yield speed()
    errors = {}
    for name, (best, at_200) in curves.items():
        near = [best | {"penalty": each} for each in CHOICES["penalty"]]
        errors[name] = [at_200 if width == 200 else compared(name, width, near)[::3] for width in WIDTHS]
        yield Row(
            f"`{name}` at {WIDTHS} neurons",
            "; ".join(f"{ours:.2g} against {theirs:.2g}" for ours, theirs in errors[name]),
        )
    style.save(OUTPUT / "spiking", lambda figure: draw(figure, errors))

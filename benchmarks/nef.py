"""The Neural Engineering Framework, as Nengo's rate neurons decoding the same field."""

import itertools
from collections.abc import Iterator

import nengo
import numpy as np
from matplotlib.figure import Figure
from nengo.builder.ensemble import get_activities

import rnnsynth
from benchmarks.common import OUTPUT, POLYNOMIAL_SYSTEMS, Row, held_out, timed
from rnnsynth.figures import style
from rnnsynth.fitted.lowering import plain_system

NEURONS = (nengo.LIFRate(), nengo.RectifiedLinear(), nengo.Tanh(), nengo.Sigmoid())
PENALTIES = (1e-2, 1e-4, 1e-6, 1e-8)
WIDTHS = (10, 20)


def best_nengo(system: rnnsynth.System, width: int) -> tuple[float, float]:
    """E_max and build time of the best setting, picked on the test points themselves, which favours Nengo."""
    region, points, rates = held_out(system)
    fitted = plain_system(system)
    training, found = region.crowded(4000, np.random.default_rng(0)), []
    for neuron, rate, seed in itertools.product(NEURONS, (100, 300), range(3 if width < 200 else 1)):
        for penalty in PENALTIES:
            with nengo.Network(seed=seed) as model:
                radius, max_rates = fitted.size**0.5, nengo.dists.Uniform(rate / 2, rate)
                cells = nengo.Ensemble(width, fitted.size, radius, neuron_type=neuron, max_rates=max_rates)
                link = nengo.Connection(
                    cells,
                    nengo.Node(size_in=fitted.size),
                    function=fitted.field(training),
                    eval_points=region.to_unit(training),
                    scale_eval_points=False,
                    solver=nengo.solvers.LstsqL2(reg=penalty),
                )
            builder = nengo.builder.Model(decoder_cache=nengo.cache.NoDecoderCache())
            try:
                seconds = timed(lambda: builder.build(model))[1]  # noqa: B023
            except (np.linalg.LinAlgError, nengo.exceptions.BuildError):  # not every neuron allows every rate
                continue
            decoded = (
                get_activities(builder.params[cells], cells, region.to_unit(points)) @ builder.params[link].weights.T
            )
            found.append((float(np.linalg.norm(decoded - rates, axis=1).max()), seconds))
    return min(found)


def draw(figure: Figure, curves: dict[str, dict[str, dict[int, float]]]) -> None:
    grid = style.panels(figure, "Largest error in the field against width", 1, 4, (8, 2.9), sharey=True)
    for axes, (name, curve) in zip(grid, curves.items()):
        for (label, errors), color in zip(curve.items(), style.SERIES):
            axes.loglog(*zip(*sorted(errors.items())), "o-", color=color, markersize=3, label=label)
        axes.set(title=name, xlabel="hidden units or neurons")
    grid[0].set_ylabel("E_max")
    style.legend(figure)


def run() -> Iterator[Row]:
    curves = {}
    for name in POLYNOMIAL_SYSTEMS:
        system = rnnsynth.load_system(name)
        network, seconds = timed(lambda: rnnsynth.synthesize(system, tau=1, proofs=False))  # noqa: B023
        width, error = network.hidden_units, network.metrics["e_max"]
        ours = {
            m: rnnsynth.synthesize(system, tau=1, hidden_units=m, time_limit=10, proofs=False).metrics["e_max"]
            for m in WIDTHS
        }
        theirs = {m: best_nengo(system, m) for m in {*WIDTHS, width, 150, 1000}}
        curves[name] = {
            "rnnsynth": ours | {width: error},
            "Nengo, best setting": {m: e for m, (e, _) in theirs.items()},
        }
        (equal, quick), (large, slow) = theirs[width], theirs[1000]
        result = f"ours {error:.1e}, Nengo {equal:.2g}: {equal / error:.0e} times smaller"
        yield Row(f"`{name}`, E_max at m = {width}", result, "1e6 times", equal / error >= 1e6)
        yield Row(f"`{name}`, Nengo at 1,000 neurons", f"E_max {large:.1e}")
        yield Row(
            f"`{name}`, build time",
            f"ours {seconds:.1f} s with its errors; Nengo {quick:.2f} s, or {slow:.2f} s at 1,000",
        )
    style.save(OUTPUT / "error_against_width", lambda figure: draw(figure, curves))

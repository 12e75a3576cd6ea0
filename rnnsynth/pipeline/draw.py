"""Stage: a run's figures."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from rnnsynth.errors import InputError
from rnnsynth.figures import dynamics, errors, forecast, orbits, style
from rnnsynth.network.network import Network
from rnnsynth.network.orbits import Orbits
from rnnsynth.pipeline.integrate import follow_orbits
from rnnsynth.pipeline.products import Run
from rnnsynth.sampling.stretches import prepare
from rnnsynth.systems.recording import Recording, Source


def _title(name: str, network: Network) -> str:
    return f"{name}: {network.hidden_units} hidden units, {network.form} form, τ = {network.tau:g}"


def _drawings(run: Run) -> dict[str, Callable[[Figure], None]]:
    source, network, found = run.source, run.network, run.dynamics.details
    title, names, region = _title(source.name, network), network.states, run.training.region
    if isinstance(source, Recording):
        return {
            "forecast": lambda figure: forecast.draw_forecast(figure, title, source.states, run.orbits),
            "free_run": lambda figure: forecast.draw_free_run(figure, title, names, run.orbits),
            "validation": lambda figure: errors.draw_training(figure, title, run.training.fits, recorded=True),
        }
    estimate, bound = found.get("estimate"), run.proof.details.get("bound")
    return {
        "orbits": lambda figure: orbits.draw_orbits(figure, title, source, region, run.orbits),
        "time_series": lambda figure: orbits.draw_time_series(figure, title, source, run.orbits),
        "error": lambda figure: errors.draw_error(figure, title, run.orbits, run.metrics, estimate, bound),
        "drift": lambda figure: errors.draw_drift(figure, title, network, run.orbits),
        "training": lambda figure: errors.draw_training(figure, title, run.training.fits, recorded=False),
        "dynamics": lambda figure: dynamics.draw_dynamics(figure, title, names, region, found),
        "potential": lambda figure: dynamics.draw_potential(figure, title, names, run.orbits, found),
    }


def save_figures(run: Run, folder: Path) -> None:
    for name, draw in _drawings(run).items():
        style.save(folder / name, draw)


def save_failure(reason: str, stems: Iterable[Path]) -> None:
    """What stands in for the figures of a run that has no network."""
    for stem in stems:
        style.save(stem, partial(style.draw_message, title="This run failed", text=reason))


def draw_in_pyplot(result: Network | Orbits, source: Source | None) -> Figure:
    from matplotlib import pyplot

    from rnnsynth.pipeline.stored import paired
    from rnnsynth.systems.joining import stored_system

    with style.styled():
        if isinstance(result, Orbits):
            figure = pyplot.figure(layout="constrained")
            states = result.states.reshape(-1, len(result.t), len(result.names))
            orbits.draw_simulation(figure, result.t, states, result.names)
            return figure
        known = source or stored_system(result.system, "the network")
        if isinstance(known, str):
            raise InputError(f"plot: {known}. Pass the system or the recording as a second argument.")
        title = _title(known.name, result)
        if isinstance(known, Recording):
            data = prepare(known)
            if data.states != result.states:
                raise InputError(
                    f"plot: the recording has {data.states}, but the network {result.states}. Pass its own."
                )
            figure = pyplot.figure(layout="constrained")
            forecast.draw_forecast(figure, title, known.states, follow_orbits(known, data, result))
            return figure
        system, network = paired(known, result, "plot")
        assert network.region
        figure = pyplot.figure(layout="constrained")
        orbits.draw_orbits(figure, title, system, network.region, follow_orbits(system, None, network))
        return figure

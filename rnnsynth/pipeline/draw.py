"""Stage: a run's figures."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from rnnsynth.analysis.dynamics import Dynamics
from rnnsynth.analysis.forecast import Forecast
from rnnsynth.analysis.stress import Stress
from rnnsynth.errors import InputError
from rnnsynth.figures import dynamics, errors, forecast, orbits, style
from rnnsynth.figures.stress import draw_stress
from rnnsynth.network.network import Network
from rnnsynth.network.orbits import Orbits
from rnnsynth.pipeline.carry import carried
from rnnsynth.pipeline.forecast import forecast as forecasts
from rnnsynth.pipeline.integrate import compare_orbits
from rnnsynth.pipeline.products import Run
from rnnsynth.recordings.recording import Recording, Source
from rnnsynth.recordings.stretches import prepare
from rnnsynth.systems.system import System


def _title(name: str, network: Network) -> str:
    return f"{name}: {network.hidden_units} hidden units, {network.form} form, τ = {network.tau:g}"


def _drawings(run: Run) -> dict[str, Callable[[Figure], None]]:
    source, network, result, fits = run.source, run.network, run.orbits, run.training.fits
    title, names, region = _title(source.name, network), network.states, run.training.region
    if isinstance(result, Forecast):
        judged = "runs, in variances" if fits[0].whole else "estimated rates"
        return {
            "forecast": lambda figure: forecast.draw_forecast(figure, title, source.states, result),
            "free_run": lambda figure: forecast.draw_free_run(figure, title, source.states, result),
            "validation": lambda figure: errors.draw_training(
                figure, title, fits, f"MSE of the {judged},\nvalidation rows"
            ),
        }
    assert isinstance(source, System)
    found, bound = run.dynamics or Dynamics(["not asked for"]), run.proof.curve if run.proof else None
    objective = "expected squared error under faults,\ntraining points" if fits[0].whole else None
    return {
        "orbits": lambda figure: orbits.draw_orbits(figure, title, source, region, result),
        "time_series": lambda figure: orbits.draw_time_series(figure, title, source, result),
        "error": lambda figure: errors.draw_error(figure, title, result, run.metrics, found.estimate, bound),
        "drift": lambda figure: errors.draw_drift(figure, title, network, result),
        "training": lambda figure: errors.draw_training(figure, title, fits, objective),
        "dynamics": lambda figure: dynamics.draw_dynamics(figure, title, network, found),
        "potential": lambda figure: dynamics.draw_potential(figure, title, names, result, found),
    }


def save_figures(run: Run, folder: Path) -> None:
    for name, draw in _drawings(run).items():
        style.save(folder / name, draw)
    if run.stress is not None:
        save_stress_figure(run.source.name, run.network, run.stress, folder)


def save_stress_figure(name: str, network: Network, found: Stress | str, folder: Path) -> None:
    style.save(folder / "stress", partial(draw_stress, title=_title(name, network), found=found))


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
        known = carried(source) if source else stored_system(result.system, "the network")
        if isinstance(known, str):
            raise InputError(f"plot: {known}. Pass the system or the recording as a second argument.")
        title = _title(known.name, result)
        if isinstance(known, Recording):
            data = prepare(known)
            if result.states not in (data.states, known.states) or known.inputs != result.inputs:
                raise InputError(
                    f"plot: the recording has {data.states}, but the network {result.states}. Pass its own."
                )
            figure = pyplot.figure(layout="constrained")
            forecast.draw_forecast(figure, title, known.states, forecasts(data, result))
            return figure
        system, network = paired(known, result, "plot")
        assert network.region
        figure = pyplot.figure(layout="constrained")
        orbits.draw_orbits(figure, title, system, network.region, compare_orbits(system, network))
        return figure

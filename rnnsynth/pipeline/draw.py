"""Stage: a run's figures."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from matplotlib.figure import Figure

from rnnsynth.analysis.comparison import Comparison
from rnnsynth.analysis.dynamics import Dynamics
from rnnsynth.analysis.forecast import Forecast
from rnnsynth.analysis.stress import Stress
from rnnsynth.errors import Unavailable
from rnnsynth.figures import dynamics, errors, forecast, orbits, residuals, spikes, style
from rnnsynth.figures.stress import draw_stress
from rnnsynth.files import counted
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.network.weights import Weights
from rnnsynth.pipeline.products import Proof, Run, Source
from rnnsynth.simulation.results import Orbits
from rnnsynth.training.samples import Training

if TYPE_CHECKING:
    from rnnsynth.analysis.bifurcations.diagram import Diagram


class Named(Protocol):
    """A system, a recording, or a saved network's origin."""

    @property
    def name(self) -> str: ...


def run_title(name: str, network: Weights) -> str:
    if network.neuron:
        return f"{name}: {network.hidden_units} spiking neurons, {network.neuron.time_unit:g} s to a unit of time"
    units = counted(network.hidden_units, "hidden unit")
    return f"{name}: {units}, {network.form} form, τ = {style.number(network.tau, 6)}"


def _drawings(run: Run) -> dict[str, Callable[[Figure], None]]:
    source, network, result, fits = run.source, run.network, run.orbits, run.fit.fits
    title, names, region = run_title(source.name, network), network.coordinates.names, run.fit.region
    if isinstance(result, Forecast):
        judged = "runs, in variances" if fits[0].whole else "estimated rates"
        checked = title, source.states, source.inputs, result.residuals
        return {
            "forecast": lambda figure: forecast.draw_forecast(figure, title, source.states, result),
            "free_run": lambda figure: forecast.draw_free_run(figure, title, source.states, result),
            "residuals": lambda figure: residuals.draw_residuals(figure, *checked),
            "frequency_response": lambda figure: residuals.draw_response(figure, *checked),
            "validation": lambda figure: errors.draw_training(
                figure, title, fits, f"MSE of the {judged},\nvalidation rows"
            ),
        }
    assert isinstance(source, FittedSystem) and result
    found, bound = (
        run.dynamics or Dynamics(["everything: the stage `dynamics` is switched off"]),
        run.proof.curve if run.proof else None,
    )
    objective = "expected squared error under faults,\ntraining points" if fits[0].whole else None
    objective = "error in a turn, in radii,\nvalidation starts" if network.neuron else objective
    drawings: dict[str, Callable[[Figure], None]] = {
        "orbits": lambda figure: orbits.draw_orbits(figure, title, source, region, result),
        "time_series": lambda figure: orbits.draw_time_series(figure, title, source, result),
        "error": lambda figure: errors.draw_error(
            figure, title, result, run.metrics, found.estimate, bound, network.coordinates.subject
        ),
        "drift": lambda figure: errors.draw_drift(figure, title, network, result),
        "training": lambda figure: errors.draw_training(figure, title, fits, objective),
        "dynamics": lambda figure: dynamics.draw_dynamics(figure, title, network, result, found),
        "potential": lambda figure: dynamics.draw_potential(figure, title, names, result, found),
    }
    absent = partial(style.draw_message, title=title, text="This figure is for networks of rates.")
    return drawings | dict.fromkeys(("drift", "potential") if network.neuron else (), absent)


def save_main_figures(
    folder: Path,
    source: Source,
    fit: Training,
    network: Weights,
    metrics: Mapping[str, Any],
    compared: Comparison | Forecast,
    proof: Proof | None = None,
    invariants: Dynamics | None = None,
) -> None:
    """Save the figures that every run has."""
    run = Run(source, fit, replace(network, metrics=metrics, measured=""), compared, proof, invariants)
    for name, draw in _drawings(run).items():
        style.save(folder / name, draw)


def save_figures(run: Run, folder: Path) -> None:
    """Save all figures of that run."""
    assert run.orbits
    save_main_figures(folder, run.source, run.fit, run.network, run.metrics, run.orbits, run.proof, run.dynamics)
    if run.network.neuron:
        save_spike_figures(folder, run.source, run.network, run.orbits)
    if run.diagram is not None:
        save_diagram_figure(folder, run.source, run.network, run.diagram)
    if run.stress is not None:
        save_stress_figure(folder, run.source, run.network, run.stress)


def save_spike_figures(folder: Path, source: Named, network: Weights, compared: Comparison | Forecast) -> None:
    assert isinstance(compared, Comparison)
    title = run_title(source.name, network)
    for stem, draw in (("raster", spikes.draw_raster), ("firing", spikes.draw_firing)):
        style.save(folder / stem, partial(draw, title=title, network=network, orbits=compared))


def save_run_figure(run: Orbits, folder: Path) -> None:
    style.save(folder / "run", partial(orbits.draw_simulation, orbits=run))


def save_diagram_figure(folder: Path, source: Named, network: Weights, found: "Diagram | Unavailable") -> None:
    from rnnsynth.figures.bifurcations import draw_diagram  # which loads SciPy

    style.save(folder / "bifurcations", partial(draw_diagram, title=run_title(source.name, network), found=found))


def save_stress_figure(folder: Path, source: Named, network: Weights, found: Stress | Unavailable) -> None:
    style.save(folder / "stress", partial(draw_stress, title=run_title(source.name, network), found=found))


def save_failure(reason: str, stems: Iterable[Path]) -> None:
    """What stands in for the figures of a run that has no network."""
    for stem in stems:
        style.save(stem, partial(style.draw_message, title="This run failed", text=reason))

"""Stage: a run's figures."""

from collections.abc import Callable, Iterable, Mapping, Sequence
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
from rnnsynth.network.factors import Fit
from rnnsynth.network.origin import FromRecording
from rnnsynth.network.weights import Weights
from rnnsynth.pipeline.products import Proof, Run, Source
from rnnsynth.simulation.results import Orbits
from rnnsynth.training.samples import Training

if TYPE_CHECKING:
    from rnnsynth.analysis.bifurcations.diagram import Diagram

Drawings = dict[str, Callable[[Figure], None]]  # what draws each figure, by the stem of its file


class Named(Protocol):
    """A system, a recording, or a saved network's origin."""

    @property
    def name(self) -> str: ...


def run_title(name: str, network: Weights) -> str:
    if network.neuron:
        return f"{name}: {network.hidden_units} spiking neurons, {network.neuron.time_unit:g} s to a unit of time"
    if network.is_circuit:
        return f"{name}: a circuit of {counted(network.hidden_units, 'unit')}"
    units = counted(network.hidden_units, "hidden unit")
    return f"{name}: {units}, {network.form} form, τ = {style.number(network.tau, 6)}"


def _drawings(run: Run) -> Drawings:
    title = run_title(run.source.name, run.network)
    if isinstance(run.orbits, Forecast):
        return _drawings_of_a_recording(run, run.orbits, title)
    assert isinstance(run.source, FittedSystem) and run.orbits
    return _drawings_of_equations(run, run.source, run.orbits, title)


def _drawings_of_a_recording(run: Run, result: Forecast, title: str) -> Drawings:
    states = run.source.states
    inputs = run.source.inputs
    fits = run.fit.fits
    test_residuals = result.residuals
    objective = training_objective(run.network, fits)
    return {
        "forecast": lambda figure: forecast.draw_forecast(figure, title, states, result),
        "free_run": lambda figure: forecast.draw_free_run(figure, title, states, result),
        "residuals": lambda figure: residuals.draw_residuals(figure, title, states, inputs, test_residuals),
        "frequency_response": lambda figure: residuals.draw_response(figure, title, states, inputs, test_residuals),
        "validation": lambda figure: errors.draw_training(figure, title, fits, objective),
    }


def _drawings_of_equations(run: Run, system: FittedSystem, compared: Comparison, title: str) -> Drawings:
    network = run.network
    coordinates = network.coordinates
    invariants = run.dynamics or Dynamics(left_out=["everything: the stage `dynamics` is switched off"])
    bound = run.proof.curve if run.proof else None

    def draw_error(figure: Figure) -> None:
        errors.draw_error(figure, title, compared, run.metrics, invariants.estimate, bound, coordinates.subject)

    drawings: Drawings = {
        "orbits": lambda figure: orbits.draw_orbits(figure, title, system, run.fit.region, compared),
        "time_series": lambda figure: orbits.draw_time_series(figure, title, system, compared),
        "error": draw_error,
        "drift": lambda figure: errors.draw_drift(figure, title, network, compared),
        "training": lambda figure: errors.draw_training(
            figure, title, run.fit.fits, training_objective(network, run.fit.fits)
        ),
        "dynamics": lambda figure: dynamics.draw_dynamics(figure, title, network, compared, invariants),
        "potential": lambda figure: dynamics.draw_potential(figure, title, coordinates.names, compared, invariants),
    }
    if network.why_no_field:
        text = f"There is no such figure, as {network.why_no_field}."
        for stem in ("drift", "potential"):
            drawings[stem] = partial(style.draw_message, title=title, text=text)
    return drawings


def training_objective(network: Weights, fits: Sequence[Fit]) -> str | None:
    """Return the label of the training's curve, or None where that shows the error of the field."""
    if isinstance(network.origin, FromRecording):
        judged = "runs, in variances" if fits[0].whole else "estimated rates"
        return f"MSE of the {judged},\nvalidation rows"
    if network.neuron:
        return "error in a turn, in radii,\nvalidation starts"
    if fits[0].whole:
        return "expected squared error under faults,\ntraining points"
    return None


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
    measured_network = replace(network, metrics=metrics, measured="")
    run = Run(source=source, fit=fit, network=measured_network, orbits=compared, proof=proof, dynamics=invariants)
    for stem, draw in _drawings(run).items():
        style.save(folder / stem, draw)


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
    style.save(folder / "raster", lambda figure: spikes.draw_raster(figure, title, network, compared))
    style.save(folder / "firing", lambda figure: spikes.draw_firing(figure, title, network, compared))


def save_run_figure(run: Orbits, folder: Path) -> None:
    """Save the figure of a result of `simulate`."""
    style.save(folder / "run", lambda figure: orbits.draw_simulation(figure, run))


def save_diagram_figure(folder: Path, source: Named, network: Weights, diagram: "Diagram | Unavailable") -> None:
    from rnnsynth.figures.bifurcations import draw_diagram  # which loads SciPy

    title = run_title(source.name, network)
    style.save(folder / "bifurcations", lambda figure: draw_diagram(figure, title, diagram))


def save_stress_figure(folder: Path, source: Named, network: Weights, stress: Stress | Unavailable) -> None:
    title = run_title(source.name, network)
    style.save(folder / "stress", lambda figure: draw_stress(figure, title, stress))


def save_failure(reason: str, stems: Iterable[Path]) -> None:
    """Save the reason in place of each figure of a run that has no network."""
    for stem in stems:
        style.save(stem, partial(style.draw_message, title="This run failed", text=reason))

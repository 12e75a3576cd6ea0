"""The workflow's figures of one network. What they show is measured anew, from its weights as they are now."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from rnnsynth.analysis.comparison import orbit_tolerance
from rnnsynth.analysis.dynamics import Dynamics
from rnnsynth.analysis.forecast import Forecast
from rnnsynth.errors import InputError, Unavailable
from rnnsynth.figures import dynamics, errors, forecast, orbits, residuals, spikes
from rnnsynth.figures.stress import draw_stress
from rnnsynth.figures.tau_study import draw_tau_study
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.network.origin import FromRecording
from rnnsynth.network.weights import Weights
from rnnsynth.pipeline.bifurcations import stored_diagram
from rnnsynth.pipeline.draw import run_title, training_objective
from rnnsynth.pipeline.dynamics import analyse_dynamics
from rnnsynth.pipeline.forecast import forecast as forecasts
from rnnsynth.pipeline.integrate import reported_orbits
from rnnsynth.pipeline.stored import paired, source_for, stored_stress
from rnnsynth.pipeline.tau_study import study_tau
from rnnsynth.pipeline.traces import traces_of
from rnnsynth.plotting.requests import Drawing, Request
from rnnsynth.recordings.recording import Recording
from rnnsynth.recordings.stretches import prepare
from rnnsynth.settings import OPTIONS, Settings
from rnnsynth.training.samples import Training

_PLACE = "the network"


def _title(network: Weights) -> str:
    return run_title(network.origin.name, network)


def _settings(network: Weights) -> Settings:
    return Settings(**{name: value for name, value in network.settings.items() if name in OPTIONS})


def _source(network: Weights, request: Request) -> FittedSystem | Recording:
    source = source_for(network, request.source, _PLACE)
    if isinstance(source, Unavailable):
        raise InputError(f"{source.reason}. Pass the system or the recording as a second argument.")
    return source


def _with_system(network: Weights, request: Request) -> tuple[FittedSystem, Weights]:
    if isinstance(network.origin, FromRecording) or isinstance(request.source, Recording):
        raise InputError(f"the kind {request.kind!r} needs equations, and this network is of a recording.")
    system = _source(network, request)
    assert isinstance(system, FittedSystem)
    return paired(system, network, _PLACE)


def _forecast(network: Weights, request: Request) -> Forecast:
    recording = _source(network, request)
    if not isinstance(recording, Recording):
        raise InputError(f"the kind {request.kind!r} needs a recording. Pass one as a second argument.")
    data = prepare(recording)
    if network.outputs not in (data.states, recording.states) or recording.inputs != network.inputs:
        raise InputError(f"the recording has {data.states}, but the network {network.outputs}. Pass its own.")
    return forecasts(data, network)


def _of_a_recording(network: Weights, request: Request) -> Drawing:
    result = _forecast(network, request)
    title = _title(network)
    states = network.recording.states
    of_residuals = {"residuals": residuals.draw_residuals, "frequency_response": residuals.draw_response}
    if request.kind in of_residuals:
        return lambda figure: of_residuals[request.kind](figure, title, states, network.inputs, result.residuals)
    draw = forecast.draw_forecast if request.kind == "forecast" else forecast.draw_free_run
    return partial(draw, title=title, names=states, result=result)


def _of_orbits(network: Weights, request: Request) -> Drawing:
    if request.kind == "drift" and network.why_no_field:
        raise InputError(f"there is no drift to draw, as {network.why_no_field}.")
    if request.kind in ("raster", "firing") and not network.neuron:
        raise InputError(f"the kind {request.kind!r} needs a spiking network. Use recipe spiking.")
    system, network = _with_system(network, request)
    assert network.region
    region = network.region
    title = _title(network)
    compared = reported_orbits(system, network)
    drawings: dict[str, Drawing] = {
        "orbits": lambda figure: orbits.draw_orbits(figure, title, system, region, compared),
        "time_series": lambda figure: orbits.draw_time_series(figure, title, system, compared),
        "drift": lambda figure: errors.draw_drift(figure, title, network, compared),
        "raster": lambda figure: spikes.draw_raster(figure, title, network, compared),
        "firing": lambda figure: spikes.draw_firing(figure, title, network, compared),
    }
    return drawings[request.kind]


def _error(network: Weights, request: Request) -> Drawing:
    system, network = _with_system(network, request)
    compared = reported_orbits(system, network)
    traces = traces_of(network)
    unmeasured = {"audit_error": None, "e_max": None, "orbit_tolerance": orbit_tolerance(network, None)}
    metrics = {**unmeasured, **network.metrics}
    return partial(
        errors.draw_error,
        title=_title(network),
        orbits=compared,
        metrics=metrics,
        estimate=traces.estimate if traces else None,
        bound=traces.bound if traces else None,
        rewritten=network.coordinates.subject,
    )


def _of_dynamics(network: Weights, request: Request) -> Drawing:
    network.require_rates(f"the kind {request.kind!r}")
    if request.kind == "potential" and network.why_no_field:
        raise InputError(f"there is no potential to draw, as {network.why_no_field}.")
    system, network = _with_system(network, request)
    compared = reported_orbits(system, network)
    found: Dynamics = analyse_dynamics(system, network, compared, _settings(network))
    title = _title(network)
    if request.kind == "dynamics":
        return lambda figure: dynamics.draw_dynamics(figure, title, network, compared, found)
    return lambda figure: dynamics.draw_potential(figure, title, network.coordinates.names, compared, found)


def _training(network: Weights, request: Request) -> Drawing:
    traces = traces_of(network)
    if traces is None:
        raise InputError(
            "a network file holds no training curve. Draw it from the result of `synthesize`, before any edit."
        )
    objective = training_objective(network, traces.fits)
    return partial(errors.draw_training, title=_title(network), fits=traces.fits, objective=objective)


def _stress(network: Weights, request: Request) -> Drawing:
    result = stored_stress(network, request.source, seed=0, horizon=None, place=_PLACE)
    return partial(draw_stress, title=_title(network), stress=result)


def _bifurcations(network: Weights, request: Request) -> Drawing:
    from rnnsynth.figures.bifurcations import draw_diagram

    along = request.variables(network.coordinates.supplied, 1)[0] if request.against else None
    diagram = stored_diagram(network, along, request.inputs or {}, _PLACE)
    return partial(draw_diagram, title=_title(network), diagram=diagram)


def _tau_study(network: Weights, request: Request) -> Drawing:
    system, network = _with_system(network, request)
    traces = traces_of(network)
    if traces is None or network.form != "paper" or system.size != 2:
        raise InputError(
            "the study of tau needs two states in the paper form, straight from `synthesize`. Use recipe paper."
        )
    assert network.region
    training = Training(list(traces.fits), network.region, tau=None)
    study = study_tau(system, training, replace(_settings(network), hidden_units=network.hidden_units))
    return partial(draw_tau_study, system=system, result=study)


def default_kind(network: Weights, source: Any) -> str:
    return "forecast" if isinstance(source or network.origin, Recording | FromRecording) else "orbits"


KINDS: dict[str, Callable[[Weights, Request], Drawing]] = {
    **dict.fromkeys(("orbits", "time_series", "drift", "raster", "firing"), _of_orbits),
    "error": _error,
    **dict.fromkeys(("dynamics", "potential"), _of_dynamics),
    **dict.fromkeys(("forecast", "free_run", "residuals", "frequency_response"), _of_a_recording),
    **dict.fromkeys(("training", "validation"), _training),
    "stress": _stress,
    "bifurcations": _bifurcations,
    "tau_study": _tau_study,
}

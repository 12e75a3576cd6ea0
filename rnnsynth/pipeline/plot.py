"""A figure on demand, in pyplot."""

from matplotlib import pyplot
from matplotlib.figure import Figure

from rnnsynth.errors import InputError, Unavailable
from rnnsynth.figures import forecast, orbits, style
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.importers.sources import Opened
from rnnsynth.network.weights import Weights
from rnnsynth.pipeline.draw import run_title
from rnnsynth.pipeline.forecast import forecast as forecasts
from rnnsynth.pipeline.integrate import reported_orbits
from rnnsynth.pipeline.stored import paired, source_for
from rnnsynth.recordings.recording import Recording
from rnnsynth.recordings.stretches import prepare
from rnnsynth.simulation.results import Orbits


def draw_in_pyplot(result: Weights | Orbits, source: Opened | None) -> Figure:
    """Return the figure that `rnnsynth.plot` describes. No figure is opened until the arguments have been checked."""
    if not isinstance(result, Weights | Orbits):
        kind = type(result).__name__
        raise InputError(f"plot: the type {kind} cannot be drawn. Pass a network, or a result of `simulate`.")

    with style.styled():
        if isinstance(result, Orbits):
            figure = _new_figure()
            orbits.draw_simulation(figure, result)
            return figure

        compared_with = source_for(result, source, "the network")
        if isinstance(compared_with, Unavailable):
            raise InputError(f"plot: {compared_with.reason}. Pass the system or the recording as a second argument.")
        if isinstance(compared_with, Recording):
            return _draw_forecast(result, compared_with)
        return _draw_orbits(result, compared_with)


def _new_figure() -> Figure:
    return pyplot.figure(layout="constrained")


def _draw_forecast(network: Weights, recording: Recording) -> Figure:
    data = prepare(recording)
    if network.outputs not in (data.states, recording.states) or recording.inputs != network.inputs:
        raise InputError(f"plot: the recording has {data.states}, but the network {network.outputs}. Pass its own.")
    figure = _new_figure()
    forecast.draw_forecast(figure, run_title(recording.name, network), recording.states, forecasts(data, network))
    return figure


def _draw_orbits(network: Weights, system: FittedSystem) -> Figure:
    system, network = paired(system, network, "plot")
    assert network.region
    figure = _new_figure()
    title = run_title(system.name, network)
    orbits.draw_orbits(figure, title, system, network.region, reported_orbits(system, network))
    return figure

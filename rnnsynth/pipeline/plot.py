"""A figure on demand, in pyplot."""

from matplotlib import pyplot
from matplotlib.figure import Figure

from rnnsynth.errors import InputError, Unavailable
from rnnsynth.figures import forecast, orbits, style
from rnnsynth.importers.sources import Opened
from rnnsynth.network.equations import fitted_system
from rnnsynth.network.weights import Weights
from rnnsynth.pipeline.draw import run_title
from rnnsynth.pipeline.forecast import forecast as forecasts
from rnnsynth.pipeline.integrate import reported_orbits
from rnnsynth.pipeline.stored import fitted_like, paired
from rnnsynth.recordings.recording import Recording
from rnnsynth.recordings.stretches import prepare
from rnnsynth.simulation.results import Orbits
from rnnsynth.truth.problem import Problem


def draw_in_pyplot(result: Weights | Orbits, source: Opened | None) -> Figure:
    if not isinstance(result, Weights | Orbits):
        kind = type(result).__name__
        raise InputError(f"plot: the type {kind} cannot be drawn. Pass a network, or a result of `simulate`.")
    with style.styled():
        if isinstance(result, Orbits):
            figure = pyplot.figure(layout="constrained")
            orbits.draw_simulation(figure, result)
            return figure
        known = (
            fitted_like(source, result)
            if isinstance(source, Problem)
            else source or fitted_system(result, "the network")
        )
        if isinstance(known, Unavailable):
            raise InputError(f"plot: {known.reason}. Pass the system or the recording as a second argument.")
        title = run_title(known.name, result)
        if isinstance(known, Recording):
            data = prepare(known)
            if result.outputs not in (data.states, known.states) or known.inputs != result.inputs:
                raise InputError(
                    f"plot: the recording has {data.states}, but the network {result.outputs}. Pass its own."
                )
            figure = pyplot.figure(layout="constrained")
            forecast.draw_forecast(figure, title, known.states, forecasts(data, result))
            return figure
        system, network = paired(known, result, "plot")
        assert network.region
        figure = pyplot.figure(layout="constrained")
        orbits.draw_orbits(figure, title, system, network.region, reported_orbits(system, network))
        return figure

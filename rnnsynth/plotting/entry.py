"""Which drawing a result and a kind ask for, and where it is drawn."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rnnsynth.analysis.findings import Diagram, StressResult
from rnnsynth.analysis.network_points import FixedPoints
from rnnsynth.errors import InputError, at_place, quote, suggestion
from rnnsynth.figures import orbits, runs, style
from rnnsynth.figures.inside import draw_eigenvalues
from rnnsynth.figures.stress import draw_stress
from rnnsynth.figures.within import Within
from rnnsynth.network.weights import Weights
from rnnsynth.plotting import inside, measured, tables
from rnnsynth.plotting.requests import Drawing, Request
from rnnsynth.recordings.recording import Recording
from rnnsynth.simulation.prediction import Prediction
from rnnsynth.simulation.results import Orbits
from rnnsynth.truth.problem import Problem

Kinds = Mapping[str, Callable[[Any, Request], Drawing]]


def _over_time(result: Orbits, request: Request) -> Drawing:
    if request.has_axes:
        return partial(runs.draw_states_together, orbits=result)
    return partial(orbits.draw_simulation, orbits=result)


def _paths(result: Orbits, request: Request) -> Drawing:
    names = request.variables(result.names, 2)
    if len(names) < 2:
        raise InputError("orbits in a plane need two states. Draw the kind 'time_series'.")
    return partial(runs.draw_paths, orbits=result, names=names)


def _rates(result: Orbits, request: Request) -> Drawing:
    if result.unit_outputs is None:
        raise InputError("these orbits hold no hidden units. Simulate a network with hidden=True.")
    return partial(runs.draw_rates, orbits=result)


def _raster(result: Orbits, request: Request) -> Drawing:
    if result.spikes is None:
        raise InputError("these orbits hold no spikes. Simulate a spiking network with spikes=True.")
    return partial(runs.draw_spikes, orbits=result)


def _diagram(result: Diagram, request: Request) -> Drawing:
    from rnnsynth.figures.bifurcations import draw_diagram

    return partial(draw_diagram, title=result._title, diagram=result._sides)


# The kinds of each type of result. The first is its default.
_KINDS_BY_TYPE: dict[type, Kinds] = {
    Weights: {**measured.KINDS, **inside.KINDS},
    Orbits: {"time_series": _over_time, "run": _over_time, "phase": _paths, "rates": _rates, "raster": _raster},
    Prediction: {"time_series": lambda result, _: partial(runs.draw_prediction, prediction=result)},
    FixedPoints: {"eigenvalues": lambda result, _: partial(draw_eigenvalues, title="", points=result)},
    StressResult: {"stress": lambda result, _: partial(draw_stress, title=result._title, stress=result._curves)},
    Diagram: {"bifurcations": _diagram},
}
_WITH_INPUTS = ("phase", "eigenvalues", "tuning", "bifurcations")  # of a network
_WITH_AGAINST = ("phase", "tuning", "bifurcations", "sweep", "map")


def _kinds_of(result: Any) -> Kinds:
    for result_type, kinds in _KINDS_BY_TYPE.items():
        if isinstance(result, result_type):
            return kinds
    if hasattr(result, "columns"):
        return tables.KINDS
    raise InputError(
        f"the type {type(result).__name__} cannot be drawn. Pass a network, a result of `simulate`, `predict`, "
        "`fixed_points`, `stress` or `bifurcations`, or the workflow's summary as a DataFrame."
    )


def _drawing(result: Any, source: Any, kind: str | None, ax: Any, inputs: Any, against: Any) -> Drawing:
    kinds = _kinds_of(result)
    if source is not None and not isinstance(source, Problem | Recording):
        advice = f"Write kind={source!r}." if isinstance(source, str) and source in kinds else "Open it first."
        raise InputError(f"the second argument {quote(source)} is no system and no recording. {advice}")
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax: a {type(ax).__name__} cannot be drawn in. Pass one of matplotlib's axes.")

    if kind is None:
        kind = measured.default_kind(result, source) if isinstance(result, Weights) else next(iter(kinds))
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(f"this result has no kind {quote(kind)}. {suggestion(str(kind), kinds)}")
    if inputs is not None and not (isinstance(result, Weights) and kind in _WITH_INPUTS):
        raise InputError(f"inputs: the kind {kind!r} of this result takes none. Leave them out.")
    if against is not None and kind not in _WITH_AGAINST:
        raise InputError(f"against: the kind {kind!r} has its own axes. Leave it out.")
    return kinds[kind](result, Request(kind, source, inputs, against, has_axes=ax is not None))


def draw_in_pyplot(
    result: Any,
    source: Any,
    kind: str | None,
    ax: Any,
    inputs: Mapping[str, Any] | None,
    against: str | Sequence[str] | None,
) -> Figure:
    """Return the figure that `rnnsynth.plot` describes. No figure is opened until the arguments have been checked."""
    with style.styled():
        with at_place("plot"):
            draw = _drawing(result, source, kind, ax, inputs, against)
        if ax is None:
            figure = pyplot.figure(layout="constrained")
            draw(figure)
            return figure

        whole_figure = ax.figure.figure  # which is the figure itself, or that of a subfigure
        within = Within(ax)
        draw(cast(Figure, within))
        within.finish()
        return whole_figure

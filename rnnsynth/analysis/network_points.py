"""The fixed points of a network, as `rnnsynth.fixed_points` returns them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from rnnsynth.analysis.held_fields import held_network, held_system, input_ranges, is_rough, patience_of, true_patience
from rnnsynth.analysis.invariants.autonomous import Autonomous
from rnnsynth.analysis.invariants.fixed_points import STARTS_PER_POINT, Equilibrium, start_count
from rnnsynth.analysis.slices import state_limits
from rnnsynth.errors import InputError, Unavailable, quote, suggestion
from rnnsynth.files import counted
from rnnsynth.fitted.rewrites.schedule import SetParameter
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.results import free_name, state_column
from rnnsynth.summaries import columns_as_html, columns_as_lines

if TYPE_CHECKING:
    import pandas

    from rnnsynth.analysis.invariants.resting import Resting

_MOST_STATES_LISTED = 8
_SHOWN_AS_ZERO = 1e-5  # of a state's range, or of an eigenvalue's size
_BEYOND_THE_RANGE = 1e-9  # of an input's half range, which rounding may give


@dataclass(frozen=True, eq=False, repr=False)
class FixedPoint:
    """A place at which a network rests. `point["x"]` gives one state.

    `state` is in your states, whose `names` it has too. `rates` holds the hidden units' outputs there, and `latent` any
    latent states.

    `eigenvalues` are those of the states and the latent states together, with the largest real part first. Each hidden
    unit adds one more at -1/τ, which is left out. `stable` says whether all decay, and `type` gives that in words.
    A real part below a millionth of the largest eigenvalue's size counts as 0. Under Dale's law, with a delay and in a
    circuit, `type` looks only at the leading eigenvalues, as many as there are states.

    A line, ring or plane of fixed points is one entry, whose `dimension` is above 0. Its `points` (N, states) are
    samples of it, and its `state` is one in the middle. It is `stable` if it attracts from all sides.
    """

    state: np.ndarray
    names: tuple[str, ...]
    eigenvalues: np.ndarray
    stable: bool
    type: str
    dimension: int
    points: np.ndarray
    rates: np.ndarray
    latent: np.ndarray

    def __getitem__(self, name: str) -> float:
        return float(self.state[state_column(name, self.names)])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """Return its state, so that it can be the start of a run."""
        return np.array(self.state, dtype=dtype)

    def summary(self) -> str:
        return FixedPoints([self]).summary()

    def __repr__(self) -> str:
        place = ", ".join(f"{name}={value:.4g}" for name, value in zip(self.names, self.state))
        return f"FixedPoint({self.type} {'through' if self.dimension else 'at'} {place})"


class FixedPoints(list[FixedPoint]):
    """The result of `fixed_points`: a list, with the `inputs` that were held.

    `slow_points` are the places at which the network almost rests, as where two fixed points have just vanished.
    """

    def __init__(
        self,
        points: Iterable[FixedPoint] = (),
        slow_points: Sequence[FixedPoint] = (),
        inputs: Mapping[str, float] | None = None,
        notes: Sequence[str] = (),
        resolution: np.ndarray | float = 0.0,
    ) -> None:
        super().__init__(points)
        self.slow_points = list(slow_points)
        self.inputs = dict(inputs or {})
        self.notes = list(notes)
        self._resolution = resolution  # of each state, below which the summary shows 0

    def _heading(self) -> str:
        isolated = [point for point in self if not point.dimension]
        stable_count = sum(point.stable for point in isolated)
        parts = [f"{counted(len(isolated), 'fixed point')} ({stable_count} stable)"] if isolated else []
        continua = Counter(point.type for point in self if point.dimension)
        parts += [counted(count, kind) for kind, count in continua.items()]
        if not parts:
            parts.append("no fixed point")
        parts += [counted(count, kind) for kind, count in Counter(point.type for point in self.slow_points).items()]
        held = ", ".join(f"{name} = {value:g}" for name, value in self.inputs.items())
        return f"Found{f' at {held}' if held else ''}: {', '.join(parts)}."

    def _cells(self, point: FixedPoint) -> list[str]:
        def shown(values: np.ndarray) -> np.ndarray:
            return np.where(np.abs(values) < self._resolution, 0.0, values)[:_MOST_STATES_LISTED]

        if point.dimension:
            lows = shown(point.points.min(axis=0))
            highs = shown(point.points.max(axis=0))
            places = [f"{low:.3g} to {high:.3g}" for low, high in zip(lows, highs)]
        else:
            places = [f"{value:.4g}" for value in shown(point.state)]
        leading = point.eigenvalues[0]
        eigenvalue = f"{leading.real:.3g}"
        if abs(leading.imag) > _SHOWN_AS_ZERO * abs(leading):
            eigenvalue += f" ± {abs(leading.imag):.3g}i"
        return [point.type, *places, eigenvalue]

    def _table(self) -> tuple[list[str], list[list[str]]]:
        points = [*self, *self.slow_points]
        names = points[0].names[:_MOST_STATES_LISTED] if points else ()
        return ["type", *names, "leading eigenvalue"], [self._cells(point) for point in points]

    def summary(self) -> str:
        """Return a sentence, and a table with a row for each point."""
        header, rows = self._table()
        return "\n".join([self._heading(), *(columns_as_lines(header, rows) if rows else ()), *self.notes])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return columns_as_html(" ".join([self._heading(), *self.notes]), *self._table())

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return a row for each point, the slow ones last: its states, `type`, `stable` and leading `eigenvalue`."""
        import pandas

        rows = []
        for point in [*self, *self.slow_points]:
            facts = {"type": point.type, "stable": point.stable, "eigenvalue": point.eigenvalues[0]}
            row = dict(zip(point.names, point.state))
            rows.append(row | {free_name(key, point.names): value for key, value in facts.items()})
        return pandas.DataFrame(rows)


def held_values(
    network: Weights,
    inputs: Mapping[str, Any] | None,
    parameters: Mapping[str, Any] | None = None,
    may_choose: bool = False,
    may_vary_in_time: bool = False,
) -> dict[str, float]:
    """Return the value of each input, in their order, from those that are given.

    A varied parameter has its default, and a parameter that events set has its first value. Any other input must be
    given. If we `may_choose`, it is 0 if that is within its range, and else in the middle of that.
    """
    coordinates = network.coordinates
    if coordinates.time_terms and not may_vary_in_time:
        term = next(iter(coordinates.time_terms))
        raise InputError(f"the field changes in time, through {term}, so it has no fixed points. Make that an input.")
    given: dict[str, Any] = {}
    for argument, mapping in (("inputs", inputs), ("parameters", parameters)):
        if mapping is not None and not hasattr(mapping, "keys"):
            raise InputError(f"{argument}: {quote(mapping)} cannot be used. Give a mapping from names to numbers.")
        for name, value in dict({} if mapping is None else mapping).items():
            if name in given:
                raise InputError(f"{quote(name)} is given both as an input and as a parameter. Give it once.")
            given[name] = value

    values = {name: parameter.default for name, parameter in coordinates.varied.items()}
    values |= {parameter.name: parameter.start for parameter in coordinates.of_kind(SetParameter)}
    for name, value in given.items():
        if name not in network.inputs:
            raise InputError(
                f"the network has no input or varied parameter {quote(name)}. {suggestion(str(name), network.inputs)}"
            )
        if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"input {name}: {quote(value)} cannot be held. Give a finite number.")
        values[name] = float(value)

    for name, (low, high) in input_ranges(network).items():
        if name not in values and not may_choose:
            raise InputError(f"input {name}: no value was given. Hold it at a number, as in inputs={{{name!r}: 0}}.")
        values.setdefault(name, 0.0 if low <= 0 <= high else (low + high) / 2)
    return {name: values[name] for name in network.inputs}


def require_field(network: Weights, what: str) -> None:
    """Refuse a network that has no smooth field, or no region in which to look at it."""
    network.require_rates(what)
    if network.region is None:
        raise InputError(f"{what} needs a region to search, and this network has none. Synthesize it anew.")


def time_of_interest(network: Weights) -> float:
    """Return the spec's duration, or the length of a recording's test. It is 0 if neither is known."""
    from rnnsynth.network.equations import stated_problem  # which loads SymPy

    metrics = network.measured_metrics
    measured_time = metrics.get("duration") or metrics.get("valid_time_limit")
    if measured_time:
        return measured_time
    problem = stated_problem(network, "the network")
    return problem.duration if problem else 0.0


def _for_user(network: Weights, field: Autonomous, found: Equilibrium, inputs: np.ndarray) -> FixedPoint:
    arguments = network.B @ found.state + network.offset(np.inf) + network.B_in @ inputs
    return FixedPoint(
        state=found.user_state,
        names=tuple(network.states),
        eigenvalues=found.eigenvalues @ np.array([1, 1j]),
        stable=found.stable,
        type=found.type,
        dimension=found.dimension,
        points=field.user_states(found.state[None] if found.points is None else found.points),
        rates=network.sigma(arguments),
        latent=found.state[field.output_count :],
    )


def _notes(network: Weights, field: Autonomous, values: Mapping[str, float], found: Sequence[Equilibrium]) -> list[str]:
    notes = []
    for name, (low, high) in input_ranges(network).items():
        room = _BEYOND_THE_RANGE * (high - low)
        if not low - room <= values[name] <= high + room:
            notes.append(f"{name} = {values[name]:g} is outside the range {low:.4g} to {high:.4g} of the fit.")
    starts = start_count(field)
    if STARTS_PER_POINT * len(found) > starts:
        notes.append(f"The search had only {starts:,} starts for these {len(found):,} points, so there may be more.")
    return notes


def _true_rests(network: Weights, inputs: np.ndarray, time: float) -> "Resting | None":
    """Return where the system rests, if the network is so rough a fit that it could hide a line attractor."""
    from rnnsynth.analysis.invariants.resting import resting_places
    from rnnsynth.network.equations import fitted_system  # which loads SymPy

    assert network.region
    if not is_rough(network) or not network.origin.has_equations:
        return None
    system = fitted_system(network, "the network")
    if isinstance(system, Unavailable) or system.variables != network.coordinates.names + network.inputs:
        return None
    return resting_places(held_system(system, network.region, inputs), true_patience(time))


def network_fixed_points(network: Weights, values: Mapping[str, float]) -> FixedPoints:
    """Return where the network rests with its inputs at those `held_values`, once its hidden units have settled."""
    from rnnsynth.analysis.invariants.resting import resting_places  # which loads SciPy

    inputs = np.array(list(values.values()), dtype=float)
    field = held_network(network, inputs)
    if not np.isfinite(field.field(field.latent.completed(field.region.middle[None]))).all():
        raise InputError("the network's field is not finite. Check its weights.")

    time = time_of_interest(network)
    with threadpool_limits(1):
        resting = resting_places(field, patience_of(network, time), _true_rests(network, inputs, time))
    limits = state_limits(network)
    holds_zero = (limits[:, 0] <= 0) & (limits[:, 1] >= 0)
    return FixedPoints(
        [_for_user(network, field, point, inputs) for point in resting.fixed_points],
        slow_points=[_for_user(network, field, point, inputs) for point in resting.slow_points],
        inputs=values,
        notes=_notes(network, field, values, resting.fixed_points),
        resolution=np.where(holds_zero, _SHOWN_AS_ZERO * np.ptp(limits, axis=1), 0.0),
    )

"""The arguments of `simulate`, checked. A system and a network read theirs here alike."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, IntegrationError, quote
from rnnsynth.importers.labels import in_order, labelled, real_numbers
from rnnsynth.importers.treatments import RunArguments, read_treatment
from rnnsynth.systems.events import Event
from rnnsynth.systems.treatments import Case, Controls, Treatment
from rnnsynth.truth.problem import Problem

DEFAULT_STEPS = 2000  # between the rows of a result, where no `step` is given
MAX_VALUES = 500_000_000  # in a result, which then takes 4 GB
_SHORTEST_TIME = 1e-200  # of a duration or a step, far enough from underflow that it can still be divided
_STEP_ROUNDING = 1e-6  # of a step. A duration that passes a whole number of steps by less gets no further row

PerStart = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None  # one mapping for all starts, or one for each


def is_positive_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and bool(0 < value < np.inf)


def check_whole(name: str, value: Any, least: int) -> None:
    """Refuse the argument of that name unless it is a whole number from `least` on."""
    if not isinstance(value, int | np.integer) or not least <= value <= MAX_VALUES:
        raise InputError(f"{name}: {quote(value)} cannot be used. Give a whole number from {least} to {MAX_VALUES:,}.")


def _check_positive(name: str, value: Any) -> None:
    if not isinstance(value, int | float | np.number) or not _SHORTEST_TIME < value < np.inf:
        raise InputError(f"{name}: {quote(value)} cannot be used. Give a positive number.")


def _check_tolerance(tolerance: Any) -> None:
    if not isinstance(tolerance, float) or not 1e-15 <= tolerance <= 1e-3:
        raise InputError(f"tolerance: {quote(tolerance)} cannot be used. Give a number from 1e-15 to 1e-3.")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `Network.simulate`, which explains them."""

    inputs: PerStart
    parameters: PerStart
    history: PerStart
    events: Any
    condition: str | None
    step: float | None
    hold: bool | None
    tolerance: float | None
    trials: int | None
    seed: int
    noise: bool
    hidden: bool
    spikes: bool
    check: bool
    perturbations: Any
    begin: float = 0.0  # the time at which an earlier run has ended, if this one goes on from it

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            _check_tolerance(self.tolerance)
        if not isinstance(self.check, bool | np.bool_):
            raise InputError(f"check: {quote(self.check)} cannot be used. Give True or False.")
        check_whole("seed", self.seed, 0)
        if self.trials is not None:
            check_whole("trials", self.trials, 1)

    @property
    def per_start(self) -> dict[str, Any]:
        """The options that may have a mapping for each start, by name."""
        return {"inputs": self.inputs, "parameters": self.parameters, "history": self.history}


@dataclass(frozen=True)
class RequestedOrbits:
    """The orbits of one call. They are numbered through the cases, each of which has a start for every trial."""

    cases: list[Case]
    duration: float
    begin: float
    step: float | None
    is_single: bool  # whether the result has no axis for the orbits

    @cached_property
    def starts(self) -> np.ndarray:
        return np.concatenate([case.starts for case in self.cases])

    @cached_property
    def first_orbits(self) -> np.ndarray:
        """The number of each case's first orbit."""
        counts = [len(case.starts) for case in self.cases]
        return np.cumsum([0, *counts[:-1]])

    def times(self, values_per_row: int) -> np.ndarray:
        """Return the times of the result, in which each orbit has that many values at each time."""
        return self.begin + output_times(self.duration, self.step, len(self.starts) * values_per_row)


def read_batch(
    controls: Controls, stated: Callable[[], Problem | None], initial_states: Any, duration: Any, options: Options
) -> RequestedOrbits:
    """Return the orbits that a call of `simulate` asks for.

    `stated` gives the spec's problem. It is only called if the spec must supply something.
    """
    base = Treatment()
    if initial_states is None or duration is None or options.condition is not None:
        problem = _required_spec(stated(), options)
        case = problem.cases[0] if options.condition is None else problem.condition(options.condition)
        if initial_states is None or options.condition is not None:
            base = case.treatment
        if initial_states is None:
            initial_states = case.starts if len(case.starts) > 1 else case.starts[0]
        if duration is None:
            duration = problem.duration

    given_starts = checked_starts(controls, initial_states)
    _check_positive("duration", duration)
    count = _start_count(given_starts, options)
    starts = np.broadcast_to(given_starts, (count or 1, given_starts.shape[-1]))

    # A result that is too large is refused here, before the starts are repeated for every trial.
    output_times(duration, options.step, starts.size * (options.trials or 1))

    cases = _cases(controls, starts, options.begin + duration, base, options)
    is_single = count is None and not options.trials
    return RequestedOrbits(cases=cases, duration=duration, begin=options.begin, step=options.step, is_single=is_single)


def _required_spec(problem: Problem | None, options: Options) -> Problem:
    if problem is None:
        lack = "condition: it has no spec" if options.condition else "it has no spec to take them from"
        raise InputError(f"{lack}, so give the initial states and the duration.")
    return problem


def checked_starts(controls: Controls, initial_states: Any) -> np.ndarray:
    """Return one start (n,) or several (N, n), as they were given, in the user's states.

    The states of `equations` are enough. A forcing, and a parameter that has become a state, then start as in the spec.
    """
    names = controls.states
    further = controls.further_starts
    given = _start_values(controls, initial_states)

    starts = np.atleast_2d(given)
    if starts.ndim == 2 and starts.shape[1] + len(further) == len(names):
        starts = np.hstack([starts, np.tile(further, (len(starts), 1))])

    has_shape = starts.ndim == 2 and starts.shape[1] == len(names) and len(starts) > 0
    if not has_shape or not np.isfinite(starts).all():
        raise InputError(
            f"the initial state {quote(np.squeeze(starts).tolist())} cannot be used. "
            f"Give {len(names)} finite number(s), for {quote(list(names))}."
        )
    return starts if given.ndim == 2 else starts[0]


def _start_values(controls: Controls, initial_states: Any) -> np.ndarray:
    """Return the starts as an array of any shape. Values that have names are put into the order of the states."""
    try:
        columns = labelled(initial_states)
        if not columns:
            return real_numbers(initial_states)
        by_state = {controls.aliases.get(name, name): value for name, value in columns.items()}
        defaults = dict(zip(reversed(controls.states), reversed(controls.further_starts)))  # of the last states
        return in_order(defaults | by_state, controls.states)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            f"the initial state {quote(initial_states)} must be real numbers, one for each state."
        ) from None


def output_times(duration: float, step: float | None, values_per_time: int) -> np.ndarray:
    """Return the multiples of the step from 0 on, and the duration. A result of over MAX_VALUES is refused."""
    _check_positive("duration", duration)
    if step is None:
        step = duration / DEFAULT_STEPS
    else:
        _check_positive("step", step)
    if duration / step * values_per_time > MAX_VALUES:
        raise InputError(f"step: {step:g} would give more than {MAX_VALUES:,} values. Use a longer step.")

    step_count = max(1, np.ceil(duration / step - _STEP_ROUNDING))
    return np.append(np.arange(step_count) * step, duration)


def _is_list_of_mappings(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(hasattr(item, "keys") for item in value)


def mappings(name: str, value: Any) -> list[dict[str, Any]]:
    """Return the argument of that name as a list: of the one mapping that serves all starts, or of one for each."""
    if value is None:
        return [{}]
    try:
        if _is_list_of_mappings(value):
            return [dict(item) for item in value]
        return [dict(value)]
    except (TypeError, ValueError):
        raise InputError(
            f"{name}: {quote(value)} cannot be used. Give a mapping from names to signals, or a list with one such "
            "mapping for each start."
        ) from None


def _start_count(starts: np.ndarray, options: Options) -> int | None:
    """Return how many starts there are, or None for a single orbit. One start may serve a whole list of mappings."""
    count = len(starts) if starts.ndim == 2 else None
    for name, value in options.per_start.items():
        if not _is_list_of_mappings(value):
            continue
        if count is not None and len(value) != count:
            raise InputError(
                f"{name}: the list has {len(value)} mapping(s), but there are {count} start(s). "
                "Give one mapping for each start, or a single one for all."
            )
        count = len(value)
    return count


def _cases(controls: Controls, starts: np.ndarray, duration: float, base: Treatment, options: Options) -> list[Case]:
    """Return the starts in cases. Neighbours that are given the same share one, so that they are solved together."""
    givens = _givens(controls, options)
    changes = [index for index in range(1, len(givens)) if not _is_same_given(givens[index - 1], givens[index])]

    cases = []
    for first, end in zip([0, *changes], [*changes, len(starts)]):
        try:
            treatment = read_treatment(controls, givens[first], duration, base)
        except InputError as error:
            message = f"the mapping at index {first}: {error}" if len(givens) > 1 else error
            raise InputError(message) from None
        trial_starts = np.repeat(starts[first:end], options.trials or 1, axis=0)
        cases.append(Case(name="", starts=trial_starts, treatment=treatment))
    return cases


def _givens(controls: Controls, options: Options) -> list[RunArguments]:
    """Return what is given to each start. The list has a single entry if that serves all."""
    events = _read_events(controls, options.events)
    listed = {name: mappings(name, value) for name, value in options.per_start.items()}
    count = max(len(entries) for entries in listed.values())

    givens = []
    for index in range(count):
        chosen = {name: entries[index % len(entries)] for name, entries in listed.items()}
        givens.append(RunArguments(**chosen, events=events, hold=options.hold, begin=options.begin))
    return givens


def _read_events(controls: Controls, plan: Any) -> tuple[Event, ...] | None:
    if plan is None:
        return None
    if isinstance(plan, list | tuple) and any(isinstance(entry, list | tuple) for entry in plan):
        raise InputError("events: one plan serves all starts. Call `simulate` once for each plan.")

    from rnnsynth.importers.schedules import read_events  # which loads SymPy

    return read_events(controls, plan)


def _is_same_given(first: RunArguments, second: RunArguments) -> bool:
    return (
        _are_same_signals(first.inputs, second.inputs)
        and _are_same_signals(first.parameters, second.parameters)
        and _are_same_signals(first.history, second.history)
    )


def _are_same_signals(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    return first.keys() == second.keys() and all(_is_same_signal(first[name], second[name]) for name in first)


def _is_same_signal(first: Any, second: Any) -> bool:
    """Return whether they are one object, or equal numbers or texts. Arrays and functions are not compared."""
    if first is second:
        return True
    return isinstance(first, Real | str) and isinstance(second, Real | str) and first == second


def require_no_failure(
    starts: np.ndarray, failures: Sequence[str | None], advice: str = "Check the start and the inputs."
) -> None:
    """Raise an IntegrationError for the first orbit that has failed."""
    for start, failure in zip(starts, failures):
        if failure:
            raise IntegrationError(f"the orbit from {quote(start.tolist())} {failure}. {advice}")

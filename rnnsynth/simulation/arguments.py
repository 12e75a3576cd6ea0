"""The arguments of `simulate`, checked. A system and a network read theirs here alike."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, IntegrationError, quote
from rnnsynth.importers.labels import in_order, labelled, real_numbers
from rnnsynth.importers.treatments import Given, read_treatment
from rnnsynth.systems.treatments import Case, Controls, Treatment
from rnnsynth.truth.problem import Problem

DEFAULT_STEPS = 2000
MAX_VALUES = 500_000_000

PerStart = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None  # one mapping for all starts, or one for each


def check_whole(name: str, value: Any, least: int) -> None:
    if not isinstance(value, int | np.integer) or not least <= value <= MAX_VALUES:
        raise InputError(f"{name}: {quote(value)} cannot be used. Give a whole number from {least} to {MAX_VALUES:,}.")


@dataclass(frozen=True, kw_only=True)
class Options:
    """Of `Network.simulate`, which explains them."""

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

    def __post_init__(self) -> None:
        if self.tolerance is not None and not (isinstance(self.tolerance, float) and 1e-15 <= self.tolerance <= 1e-3):
            raise InputError(f"tolerance: {quote(self.tolerance)} cannot be used. Give a number from 1e-15 to 1e-3.")
        if not isinstance(self.check, bool | np.bool_):
            raise InputError(f"check: {quote(self.check)} cannot be used. Give True or False.")
        check_whole("seed", self.seed, 0)
        if self.trials is not None:
            check_whole("trials", self.trials, 1)


@dataclass(frozen=True)
class RequestedOrbits:
    """The orbits of one call. They are numbered through the cases, each of which has a start for every trial."""

    cases: list[Case]
    duration: float
    step: float | None
    is_single: bool  # whether the result has no axis for the orbits

    @cached_property
    def starts(self) -> np.ndarray:
        return np.concatenate([case.starts for case in self.cases])

    @cached_property
    def firsts(self) -> np.ndarray:
        """The number of each case's first orbit."""
        return np.cumsum([0, *(len(case.starts) for case in self.cases[:-1])])

    def times(self, values_per_row: int) -> np.ndarray:
        return output_times(self.duration, self.step, len(self.starts) * values_per_row)


def checked_starts(controls: Controls, initial_states: Any) -> np.ndarray:
    """(n,) or (N, n), in the user's states. Those of `equations` are enough: a forcing, and a parameter that has
    become a state, then start as in the spec."""
    names, further = controls.states, controls.further_starts
    try:
        if columns := labelled(initial_states):
            columns = {controls.aliases.get(name, name): value for name, value in columns.items()}
            given = in_order({**dict(zip(names[::-1], further[::-1])), **columns}, names)
        else:
            given = real_numbers(initial_states)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            f"the initial state {quote(initial_states)} must be real numbers, one for each state."
        ) from None
    starts = np.atleast_2d(given)
    if starts.ndim == 2 and starts.shape[1] + len(further) == len(names):
        starts = np.hstack([starts, np.tile(further, (len(starts), 1))])
    if starts.ndim != 2 or starts.shape[1] != len(names) or not len(starts) or not np.isfinite(starts).all():
        raise InputError(
            f"the initial state {quote(np.squeeze(starts).tolist())} cannot be used. "
            f"Give {len(names)} finite number(s), for {quote(list(names))}."
        )
    return starts if given.ndim == 2 else starts[0]


def _check_positive(name: str, value: Any) -> None:
    if not isinstance(value, int | float | np.number) or not 1e-200 < value < np.inf:
        raise InputError(f"{name}: {quote(value)} cannot be used. Give a positive number.")


def output_times(duration: float, step: float | None, values_per_time: int) -> np.ndarray:
    _check_positive("duration", duration)
    if step is None:
        step = duration / DEFAULT_STEPS
    else:
        _check_positive("step", step)
    if duration / step * values_per_time > MAX_VALUES:
        raise InputError(f"step: {step:g} would give more than {MAX_VALUES:,} values. Use a longer step.")
    return np.append(np.arange(max(1, np.ceil(duration / step - 1e-6))) * step, duration)


def _is_list_of_mappings(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(hasattr(item, "keys") for item in value)


def mappings(name: str, value: Any) -> list[dict[str, Any]]:
    """The one mapping that serves all starts, or the several that are listed."""
    try:
        if _is_list_of_mappings(value):
            return [dict(item) for item in value]
        return [{} if value is None else dict(value)]
    except (TypeError, ValueError):
        raise InputError(
            f"{name}: {quote(value)} cannot be used. Give a mapping from names to signals, or a list with one such "
            "mapping for each start."
        ) from None


def _are_same(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    def is_same(one: Any, other: Any) -> bool:
        return one is other or (isinstance(one, Real | str) and isinstance(other, Real | str) and one == other)

    return first.keys() == second.keys() and all(is_same(first[name], second[name]) for name in first)


def _orbit_count(starts: np.ndarray, options: Options) -> int | None:
    """How many starts there are, where one start serves a whole list of mappings. None stands for a single orbit."""
    count = len(starts) if starts.ndim == 2 else None
    for name in ("inputs", "parameters", "history"):
        value = getattr(options, name)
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
    """Neighbouring starts that are given the same share a case, so that they are solved together."""
    events = None
    if isinstance(options.events, list | tuple) and any(isinstance(plan, list | tuple) for plan in options.events):
        raise InputError("events: one plan serves all starts. Call `simulate` once for each plan.")
    if options.events is not None:
        from rnnsynth.importers.schedules import read_events  # which loads SymPy

        events = read_events(controls, options.events)
    lists = [mappings(name, getattr(options, name)) for name in ("inputs", "parameters", "history")]
    given = [[own[number % len(own)] for own in lists] for number in range(max(map(len, lists)))]
    changes = [number for number in range(1, len(given)) if not all(map(_are_same, given[number - 1], given[number]))]
    cases = []
    for first, end in zip([0, *changes], [*changes, len(starts)]):
        inputs, parameters, history = given[first]
        try:
            treatment = read_treatment(
                controls, Given(inputs, parameters, history, events, options.hold), duration, base
            )
        except InputError as error:
            raise InputError(f"the mapping at index {first}: {error}" if len(given) > 1 else error) from None
        cases.append(Case("", np.repeat(starts[first:end], options.trials or 1, axis=0), treatment))
    return cases


def _from_the_spec(problem: Problem | None, options: Options) -> tuple[Problem, Case]:
    if problem is None:
        wanted = "condition: it has no spec" if options.condition else "it has no spec to take them from"
        raise InputError(f"{wanted}, so give the initial states and the duration.")
    return problem, problem.cases[0] if options.condition is None else problem.condition(options.condition)


def read_batch(
    controls: Controls, stated: Callable[[], Problem | None], initial_states: Any, duration: Any, options: Options
) -> RequestedOrbits:
    """`stated` gives the spec's problem. It is only called if the spec must supply something."""
    base = Treatment()
    if initial_states is None or duration is None or options.condition is not None:
        problem, case = _from_the_spec(stated(), options)
        if initial_states is None or options.condition is not None:
            base = case.treatment
        if initial_states is None:
            initial_states = case.starts if len(case.starts) > 1 else case.starts[0]
        if duration is None:
            duration = problem.duration
    given = checked_starts(controls, initial_states)
    _check_positive("duration", duration)
    count = _orbit_count(given, options)
    starts = np.broadcast_to(given, (count or 1, given.shape[-1]))
    output_times(duration, options.step, starts.size * (options.trials or 1))
    cases = _cases(controls, starts, duration, base, options)
    return RequestedOrbits(cases, duration, options.step, is_single=count is None and not options.trials)


def require_whole(starts: np.ndarray, failures: Sequence[str | None]) -> None:
    for start, failure in zip(starts, failures):
        if failure:
            raise IntegrationError(f"the orbit from {quote(start.tolist())} {failure}. Check the start and the inputs.")

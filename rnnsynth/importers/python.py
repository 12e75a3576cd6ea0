"""Systems that are defined in Python: by a mapping of rates, or by a function."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, at_place, quote
from rnnsynth.importers.callables import plain_rate
from rnnsynth.importers.checked import checked_problem
from rnnsynth.importers.labels import labelled, without_tensors
from rnnsynth.importers.symbolic import without_sympy
from rnnsynth.systems.spec import Description
from rnnsynth.truth.problem import Problem

_PLACE = "define_system"  # how messages name the source of such a system
_KEYS_FOR_EQUATIONS_ONLY = {"parameters", "definitions", "forcing", "inputs", "signals", "vary"}


def _as_rows(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return a mapping for each start, from each state's values. A single value serves all starts."""
    arrays = [np.atleast_1d(np.array(values, dtype=object)) for values in columns.values()]
    rows = zip(*np.broadcast_arrays(*arrays))
    return [dict(zip(columns, row)) for row in rows]


def _from_equations(equations: Any, states: Sequence[str] | None, args: Any, spec: Description) -> Problem:
    """Return the problem for a mapping from state to rate, or for a list of rates with their `states`."""
    if isinstance(equations, list) and states is not None and len(states) == len(equations):
        equations = dict(zip(states, equations))
        states = None

    if args is not None:
        raise InputError("define_system, args: only a function takes these. Give equations their `parameters`.")
    if states is not None:
        raise InputError("define_system, states: the equations name their own states. Leave it out.")
    return checked_problem({"equations": equations, **spec}, _PLACE)


def _default_state_names(spec: Description, labelled_starts: Mapping[str, Any] | None) -> list[str]:
    """Return the names of a function's states: those in its domain, or else in its starts, or else y0, y1, ..."""
    if isinstance(spec.get("domain"), Mapping):
        return list(spec["domain"])
    if labelled_starts:
        return list(labelled_starts)
    starts = np.atleast_2d(np.asarray(spec.get("initial_states", 0), dtype=object))
    return [f"y{index}" for index in range(starts.shape[1])]


def _as_sequence(args: Any) -> Sequence[Any]:
    if args is None:
        return ()
    if isinstance(args, list | tuple):
        return args
    return [args]


def _from_function(function: Callable[..., Any], states: Sequence[str], args: Any, spec: Description) -> Problem:
    """Return the problem whose rates that function gives."""
    domain = spec.get("domain")
    if isinstance(domain, Sequence | np.ndarray):
        if len(domain) != len(states):
            raise InputError(f"define_system, domain: {quote(domain)} needs a range for each of {states}.")
        spec["domain"] = dict(zip(states, domain))

    # With zeros in place of the rates, the rest of the spec is checked. That gives a start to try the function at.
    spec["equations"] = dict.fromkeys(states, "0")
    start = checked_problem(spec, _PLACE).initial_states[0]

    with at_place(_PLACE):
        rate = plain_rate(function, _as_sequence(args), start)
    return checked_problem(spec, _PLACE, rate)


def defined_system(equations: Any, states: Sequence[str] | None, spec: Description) -> Problem:
    """Return the problem for the arguments of `rnnsynth.define_system`, which explains them."""
    # The objects of SymPy, pandas and torch become the plain values of a spec.
    with at_place(_PLACE):
        args = spec.pop("args", None)
        equations = without_sympy(equations)
        states = without_sympy(states)
        spec = without_sympy(spec)

        starts = spec.get("initial_states")
        labelled_starts = labelled(starts)
        if labelled_starts:
            spec["initial_states"] = _as_rows(labelled_starts)
        elif starts is not None:
            spec["initial_states"] = without_tensors(starts.to_numpy() if hasattr(starts, "to_numpy") else starts)
    if hasattr(spec.get("parameters"), "to_dict"):
        spec["parameters"] = spec["parameters"].to_dict()

    if not callable(equations):
        return _from_equations(equations, states, args, spec)

    unusable = sorted(spec.keys() & _KEYS_FOR_EQUATIONS_ONLY)
    if unusable:
        raise InputError(f"define_system, {unusable[0]}: this needs equations. With a function, put it inside f(t, y).")
    if states is None:
        states = _default_state_names(spec, labelled_starts)
    return _from_function(equations, states, args, spec)

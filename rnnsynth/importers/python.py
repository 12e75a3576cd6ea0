"""Systems that are defined in Python: by a mapping of rates, or by a function."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, at_place, quote
from rnnsynth.importers.callables import plain_rate
from rnnsynth.importers.checked import checked_problem
from rnnsynth.importers.labels import labelled, without_tensors
from rnnsynth.importers.symbolic import without_sympy
from rnnsynth.systems.spec import Description
from rnnsynth.truth.problem import Problem


def defined_system(equations: Any, states: Sequence[str] | None, spec: Description) -> Problem:
    with at_place("define_system"):
        args = spec.pop("args", None)
        equations, states, spec = without_sympy([equations, states, spec])
        columns = labelled(starts := spec.get("initial_states"))
        if columns:
            rows = np.broadcast_arrays(*(np.atleast_1d(np.array(each, dtype=object)) for each in columns.values()))
            spec["initial_states"] = [dict(zip(columns, row)) for row in zip(*rows)]
        elif starts is not None:
            spec["initial_states"] = without_tensors(starts.to_numpy() if hasattr(starts, "to_numpy") else starts)
    if hasattr(spec.get("parameters"), "to_dict"):
        spec["parameters"] = spec["parameters"].to_dict()
    if isinstance(equations, list) and states is not None and len(states) == len(equations):
        equations, states = dict(zip(states, equations)), None
    if not callable(equations):
        if args is not None:
            raise InputError("define_system, args: only a function takes these. Give equations their `parameters`.")
        if states is not None:
            raise InputError("define_system, states: the equations name their own states. Leave it out.")
        return checked_problem({"equations": equations, **spec}, "define_system")
    for key in sorted(spec.keys() & {"parameters", "definitions", "forcing", "inputs", "signals", "vary"}):
        raise InputError(f"define_system, {key}: this needs equations. With a function, put it inside f(t, y).")
    if states is None and isinstance(spec.get("domain"), Mapping):
        states = list(spec["domain"])
    if states is None and columns:
        states = list(columns)
    if states is None:
        starts = np.atleast_2d(np.asarray(spec.get("initial_states", 0), dtype=object))
        states = [f"y{index}" for index in range(starts.shape[1])]
    if isinstance(spec.get("domain"), Sequence | np.ndarray):
        if len(spec["domain"]) != len(states):
            raise InputError(f"define_system, domain: {quote(spec['domain'])} needs a range for each of {states}.")
        spec["domain"] = dict(zip(states, spec["domain"]))
    spec["equations"] = dict.fromkeys(states, "0")
    start = checked_problem(spec, "define_system").initial_states[0]
    with at_place("define_system"):
        rate = plain_rate(equations, () if args is None else args if isinstance(args, list | tuple) else [args], start)
    return checked_problem(spec, "define_system", rate)

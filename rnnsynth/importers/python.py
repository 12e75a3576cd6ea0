"""Systems that are defined in Python: by a mapping of rates, or by a function."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.systems.build import build_system
from rnnsynth.systems.spec import Description
from rnnsynth.systems.system import System


def defined_system(
    equations: Mapping[Any, Any] | Callable[..., Any], states: Sequence[str] | None, spec: Description
) -> System:
    if not callable(equations):
        if states is not None:
            raise InputError("define_system, states: the equations name their own states. Leave it out.")
        return build_system({"equations": equations, **spec}, "define_system")
    for key in sorted(spec.keys() & {"parameters", "definitions", "forcing", "inputs", "signals"}):
        raise InputError(f"define_system, {key}: this needs equations. With a function, put it inside f(t, y).")
    if states is None and isinstance(spec.get("domain"), Mapping):
        states = list(spec["domain"])
    if states is None:
        starts = np.atleast_2d(np.asarray(spec.get("initial_states", 0), dtype=object))
        states = [f"y{index}" for index in range(starts.shape[1])]
    if isinstance(spec.get("domain"), Sequence | np.ndarray):
        if len(spec["domain"]) != len(states):
            raise InputError(f"define_system, domain: {quote(spec['domain'])} needs a range for each of {states}.")
        spec["domain"] = dict(zip(states, spec["domain"]))
    return build_system({"equations": dict.fromkeys(states, "0"), **spec}, "define_system", equations)

"""Parameters that are no constants: those under `vary`, and those that events set. They become variables."""

from collections.abc import Sequence

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.expressions.scope import Scope
from rnnsynth.expressions.syntax import normalize
from rnnsynth.systems.events import ChangedParameter
from rnnsynth.systems.spec import SystemSpec

_NARROWEST_RANGE = 1e-12  # as a share of its limits' size. A narrower one differs from a point by little but rounding


def scope_of(spec: SystemSpec, variables: Sequence[str], fold: bool = True) -> Scope:
    """Return the scope of those variables, and of the spec's parameters and definitions. `Scope` explains `fold`."""
    scope = Scope(variables, fold)
    for key, text in spec.parameters.items():
        scope.define("parameters", key, text)
    for key, text in spec.definitions.items():
        scope.define("definitions", key, text)
    return scope


def checked_range(place: str, texts: Sequence[str], scope: Scope) -> tuple[float, float]:
    """Return the two limits that the texts give. Raise an InputError unless the second is above the first."""
    low, high = (scope.number(place, text) for text in texts)
    size = max(abs(low), abs(high))
    if not high - low > _NARROWEST_RANGE * size:
        raise InputError(f"{place}: the range [{low:g}, {high:g}] is reversed or empty. Write [lowest, highest].")
    return low, high


def with_varied_as_numbers(spec: SystemSpec, scope: Scope) -> SystemSpec:
    """Return the spec with each varied parameter's value and range checked, and written as plain numbers."""
    if not spec.vary:
        return spec

    parameters = {normalize(key): text for key, text in spec.parameters.items()}
    vary = {}
    for key, texts in spec.vary.items():
        name = normalize(key)
        if name not in parameters:
            raise InputError(f"vary: there is no parameter {quote(key)}. {suggestion(key, parameters)}")
        low, high = checked_range(f"vary.{key}", texts, scope)
        parameters[name] = repr(scope.number(f"parameters.{key}", name))
        vary[name] = [repr(low), repr(high)]
    return spec.model_copy(update={"parameters": parameters, "vary": vary})


def with_parameters_as_variables(spec: SystemSpec, set_parameters: Sequence[ChangedParameter]) -> SystemSpec:
    """Return the same system, in which all parameters that are left are constants.

    A varied parameter becomes an input. One that events set becomes an input too, or a state with the rate 0.
    """
    new_equations = {}
    new_inputs = {}
    for parameter in set_parameters:
        if parameter.is_state:
            new_equations[parameter.name] = "0"
        else:
            new_inputs[parameter.name] = ["0", "1"]  # a stand-in. The events give it its values, and so its range too

    now_variables = {*spec.vary, *new_equations, *new_inputs}
    constants = {key: text for key, text in spec.parameters.items() if normalize(key) not in now_variables}
    return spec.model_copy(
        update={
            "parameters": constants,
            "equations": spec.equations | new_equations,
            "inputs": spec.inputs | spec.vary | new_inputs,
            "vary": {},
        }
    )

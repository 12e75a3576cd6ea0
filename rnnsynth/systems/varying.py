"""Parameters that are no constants: those under `vary`, and those that events set."""

from collections.abc import Sequence

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.expressions.scope import Scope
from rnnsynth.expressions.syntax import normalize
from rnnsynth.systems.events import ChangedParameter
from rnnsynth.systems.spec import SystemSpec


def checked_range(place: str, texts: Sequence[str], scope: Scope) -> tuple[float, float]:
    low, high = (scope.number(place, text) for text in texts)
    if not high - low > 1e-12 * max(abs(low), abs(high)):
        raise InputError(f"{place}: the range [{low:g}, {high:g}] is reversed or empty. Write [lowest, highest].")
    return low, high


def with_numbers(spec: SystemSpec, scope: Scope) -> SystemSpec:
    """With each varied parameter's value and range checked, and written as numbers."""
    parameters, vary = {normalize(key): text for key, text in spec.parameters.items()}, {}
    for key, texts in spec.vary.items():
        if (name := normalize(key)) not in parameters:
            raise InputError(f"vary: there is no parameter {quote(key)}. {suggestion(key, parameters)}")
        low, high = checked_range(f"vary.{key}", texts, scope)
        parameters[name], vary[name] = repr(scope.number(f"parameters.{key}", name)), [repr(low), repr(high)]
    return spec.model_copy(update={"parameters": parameters, "vary": vary}) if vary else spec


def as_variables(spec: SystemSpec, changed: Sequence[ChangedParameter]) -> SystemSpec:
    """The same system, in which each varied parameter is an input, and each one that events set is an input or a
    state. The events give such an input its values, and so its range too."""
    states = {parameter.name: "0" for parameter in changed if parameter.is_state}
    inputs = {parameter.name: ["0", "1"] for parameter in changed if not parameter.is_state}
    gone = {*spec.vary, *states, *inputs}
    update = {
        "parameters": {key: text for key, text in spec.parameters.items() if normalize(key) not in gone},
        "equations": spec.equations | states,
        "inputs": spec.inputs | spec.vary | inputs,
        "vary": {},
    }
    return spec.model_copy(update=update)


def scope_of(spec: SystemSpec, variables: Sequence[str], fold: bool = True) -> Scope:
    scope = Scope(variables, fold)
    for section in ("parameters", "definitions"):
        for key, text in getattr(spec, section).items():
            scope.define(section, key, text)
    return scope

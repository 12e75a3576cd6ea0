"""The spec's key `vary`: parameters as inputs."""

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.expressions.scope import Scope
from rnnsynth.expressions.syntax import normalize
from rnnsynth.systems.rewrites.varied import varied_parameters
from rnnsynth.systems.spec import SystemSpec


def with_numbers(spec: SystemSpec, scope: Scope) -> SystemSpec:
    """With each varied parameter's value and range checked, and written as numbers."""
    parameters, vary = {normalize(key): text for key, text in spec.parameters.items()}, {}
    for key, texts in spec.vary.items():
        if (name := normalize(key)) not in parameters:
            raise InputError(f"vary: there is no parameter {quote(key)}. {suggestion(key, parameters)}")
        low, high = (scope.number(f"vary.{key}", text) for text in texts)
        if not high - low > 1e-12 * max(abs(low), abs(high)):
            raise InputError(
                f"vary.{key}: the range [{low:g}, {high:g}] is reversed or empty. Write [lowest, highest]."
            )
        parameters[name], vary[name] = repr(scope.number(f"parameters.{key}", name)), [repr(low), repr(high)]
    return spec.model_copy(update={"parameters": parameters, "vary": vary}) if vary else spec


def as_inputs(spec: SystemSpec) -> SystemSpec:
    """The same system, in which each varied parameter is an input that is held at its default."""
    defaults = {each.name: repr(each.default) for each in varied_parameters(vars(spec))}
    parameters = {key: text for key, text in spec.parameters.items() if key not in defaults}
    changed = {"parameters": parameters, "inputs": spec.inputs | spec.vary, "signals": defaults | spec.signals}
    return spec.model_copy(update=changed | {"vary": {}})

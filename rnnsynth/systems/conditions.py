"""A spec's `conditions`: named runs that differ from its own in their start, signals, parameters, events or history."""

from collections.abc import Sequence

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.expressions.scope import Scope
from rnnsynth.expressions.syntax import normalize
from rnnsynth.systems.spec import ConditionSpec, SystemSpec
from rnnsynth.systems.varying import checked_range


def place_of_condition(condition: ConditionSpec) -> str:
    """Return the words by which messages name the condition."""
    return f"conditions[{quote(condition.name)}]"


def check_condition_names(conditions: Sequence[ConditionSpec]) -> None:
    """Raise an InputError if two conditions have the same name."""
    seen = set()
    for condition in conditions:
        if condition.name in seen:
            raise InputError(f"conditions: the name {quote(condition.name)} is used twice. Rename one of the two.")
        seen.add(condition.name)


def parameter_values(condition: ConditionSpec, spec: SystemSpec, scope: Scope) -> dict[str, float]:
    """Return the value of each parameter that the condition gives. In `scope`, all have their values of the spec."""
    place = f"{place_of_condition(condition)}.parameters"
    parameters = [normalize(key) for key in spec.parameters]
    values = {}
    for key, text in condition.parameters.items():
        name = normalize(key)
        if name not in parameters:
            raise InputError(f"{place}: there is no parameter {quote(key)}. {suggestion(key, parameters)}")
        values[name] = scope.number(f"{place}.{key}", text)
    return values


def with_conditions_varied(spec: SystemSpec, scope: Scope) -> SystemSpec:
    """Return the spec with each parameter in which its conditions differ listed under `vary`.

    One network serves all conditions, so such a parameter is varied over the span of its values, the spec's own among
    them. If the spec varies it already, the conditions' values must lie within that range.
    """
    declared_ranges = {normalize(key): texts for key, texts in spec.vary.items()}
    values_by_name: dict[str, set[float]] = {}
    for condition in spec.conditions:
        for name, value in parameter_values(condition, spec, scope).items():
            if name in declared_ranges:
                low, high = checked_range(f"vary.{name}", declared_ranges[name], scope)
                _check_within_range(condition, name, value, low, high)
            else:
                spec_value = scope.number(f"parameters.{name}", name)
                values_by_name.setdefault(name, {spec_value}).add(value)

    vary = dict(spec.vary)
    for name, values in values_by_name.items():
        if len(values) > 1:
            vary[name] = [repr(min(values)), repr(max(values))]
    return spec.model_copy(update={"vary": vary})


def _check_within_range(condition: ConditionSpec, name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(
            f"{place_of_condition(condition)}.parameters.{name}: {value:g} is outside the range [{low:g}, {high:g}] "
            "under `vary`. Widen that range."
        )

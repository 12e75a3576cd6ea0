"""A spec's `conditions`: named runs that differ from its own in their start, signals, parameters, events or history."""

from collections.abc import Mapping, Sequence
from typing import Any

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.expressions.scope import Scope
from rnnsynth.expressions.syntax import normalize
from rnnsynth.systems.spec import ConditionSpec, SystemSpec
from rnnsynth.systems.varying import checked_range


def place_of(condition: ConditionSpec) -> str:
    return f"conditions[{quote(condition.name)}]"


def check_names(conditions: Sequence[ConditionSpec]) -> None:
    seen = set()
    for condition in conditions:
        if condition.name in seen:
            raise InputError(f"conditions: the name {quote(condition.name)} is used twice. Rename one of the two.")
        seen.add(condition.name)


def parameter_values(condition: ConditionSpec, spec: SystemSpec, numbers: Scope) -> dict[str, float]:
    """The parameters that the condition gives, with their values."""
    known = [normalize(key) for key in spec.parameters]
    values = {}
    for key, text in condition.parameters.items():
        place = f"{place_of(condition)}.parameters"
        if normalize(key) not in known:
            raise InputError(f"{place}: there is no parameter {quote(key)}. {suggestion(key, known)}")
        values[normalize(key)] = numbers.number(f"{place}.{key}", text)
    return values


def with_varied_parameters(spec: SystemSpec, numbers: Scope) -> SystemSpec:
    """One network serves all conditions, so a parameter in which they differ is varied over the span of its values."""
    declared = {normalize(key): texts for key, texts in spec.vary.items()}
    values: dict[str, set[float]] = {}
    for condition in spec.conditions:
        for name, value in parameter_values(condition, spec, numbers).items():
            if name not in declared:
                values.setdefault(name, {numbers.number(f"parameters.{name}", name)}).add(value)
                continue
            low, high = checked_range(f"vary.{name}", declared[name], numbers)
            if not low <= value <= high:
                raise InputError(
                    f"{place_of(condition)}.parameters.{name}: {value:g} is outside the range [{low:g}, {high:g}] "
                    "under `vary`. Widen that range."
                )
    added: Mapping[str, Any] = {name: [repr(min(own)), repr(max(own))] for name, own in values.items() if len(own) > 1}
    return spec.model_copy(update={"vary": {**spec.vary, **added}})

"""Results that are plain dicts, as JSON has them, and whose keys are also typed attributes.

The types come from the declarations in `metrics.py`. A type checker sees those classes as bases. At run time they only
lend their annotations, since their defaults would hide the dict's values.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

import yaml

from rnnsynth import metrics
from rnnsynth.errors import suggestion


def _dump_as_dict(record_type: type) -> None:
    """Have PyYAML write that type as it writes a dict. It would refuse a subclass."""
    for dumper in (yaml.SafeDumper, yaml.Dumper):
        yaml.add_representer(record_type, yaml.SafeDumper.represent_dict, dumper)


class Record(dict[str, Any]):
    """A dict whose keys are attributes too. A declared key that this result lacks is None as an attribute."""

    if not TYPE_CHECKING:  # or a type checker would accept any name

        def __getattr__(self, name: str) -> Any:
            declared = getattr(type(self), "__annotations__", {})
            if name in self or name in declared:
                return self.get(name)
            raise AttributeError(f"{type(self).__name__} has no {name!r}. {suggestion(name, self)}")

    def __init_subclass__(cls) -> None:
        _dump_as_dict(cls)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self]


def _annotated_like(*groups: type) -> type:
    """Return a base class for a record that has the fields of those dataclasses."""

    class Base(Record):
        def __init_subclass__(cls) -> None:
            super().__init_subclass__()
            declared = {field.name: field.type for group in groups for field in dataclasses.fields(group)}
            cls.__annotations__ = declared | cls.__annotations__

    return Base


if TYPE_CHECKING:

    class StressFields(Record, metrics.StressErrors): ...

    class ProofFields(Record, metrics.Bounds, metrics.ProvedDynamics): ...

else:
    StressFields = _annotated_like(metrics.StressErrors)
    ProofFields = _annotated_like(metrics.Bounds, metrics.ProvedDynamics)

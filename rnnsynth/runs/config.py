"""The keys of the workflow's config and of a sweep file. config/README.md explains them."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from rnnsynth.choices import Choices, RecipeName
from rnnsynth.systems.spec import Label
from rnnsynth.validation import Count, StrictKeys


def _names(value: Any) -> Any:
    return [name.strip() for name in value.split(",")] if isinstance(value, str) else value


def _values(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Systems = Annotated[list[str], BeforeValidator(_names), Field(min_length=1)]


class Extras(StrictKeys):
    """The stages that can be switched off, and the number of runs in a job."""

    proofs: bool | None = None
    dynamics: bool | None = None
    figures: bool | None = None
    stress: bool | None = None
    bifurcations: bool | None = None
    batch: Count | None = None

    def switches(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True, include=set(Extras.model_fields))


class Paper(StrictKeys):
    systems: Systems
    recipes: dict[RecipeName, Choices]


class Config(Choices, Extras):
    paper: Paper
    systems: Systems | None = None
    recipes: Annotated[list[RecipeName], BeforeValidator(_names), Field(min_length=1)] | None = None
    sweep: str | None = None
    progress: bool = True


class Sweep(Extras):
    name: Label
    description: str | None = None
    systems: Systems
    settings: Choices = Choices()
    grid: dict[str, Annotated[list[str], BeforeValidator(_values), Field(min_length=1)]] = {}

"""The keys of the workflow's config and of a sweep file. config/README.md explains them."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from rnnsynth.choices import Choices, RecipeName
from rnnsynth.systems.spec import Label
from rnnsynth.validation import Count, StrictKeys


def _split_at_commas(value: Any) -> Any:
    """Return a text such as `lorenz, rossler` as a list, since the command line gives a list in that form."""
    if isinstance(value, str):
        return [name.strip() for name in value.split(",")]
    return value


def _single_as_list(value: Any) -> Any:
    """Return a grid's single value as a list of one."""
    if isinstance(value, str):
        return [value]
    return value


Systems = Annotated[list[str], BeforeValidator(_split_at_commas), Field(min_length=1)]
RecipeNames = Annotated[list[RecipeName], BeforeValidator(_split_at_commas), Field(min_length=1)]
GridValues = Annotated[list[str], BeforeValidator(_single_as_list), Field(min_length=1)]


class Extras(StrictKeys):
    """The stages that can be switched off, and the number of runs in a job."""

    proofs: bool | None = None
    dynamics: bool | None = None
    figures: bool | None = None
    stress: bool | None = None
    bifurcations: bool | None = None
    batch: Count | None = None

    def switches(self) -> dict[str, bool]:
        """Return the stages' switches that were given."""
        return self.model_dump(exclude_none=True, include=set(Extras.model_fields) - {"batch"})


class Paper(StrictKeys):
    """The paper's examples, and each recipe's settings for them."""

    systems: Systems
    recipes: dict[RecipeName, Choices]


class Config(Choices, Extras):
    """The workflow's config. Its settings hold for every run."""

    paper: Paper
    systems: Systems | None = None
    recipes: RecipeNames | None = None
    sweep: str | None = None
    progress: bool = True


class Sweep(Extras):
    """A sweep file. Each system is run with every combination of the grid's values."""

    name: Label
    description: str | None = None
    systems: Systems
    settings: Choices = Choices()
    grid: dict[str, GridValues] = {}

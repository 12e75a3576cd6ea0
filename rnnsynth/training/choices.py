"""The check of the settings that a user gives."""

import dataclasses
import re
from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, Field, create_model

from rnnsynth.activations import ACTIVATIONS
from rnnsynth.errors import InputError
from rnnsynth.training.settings import OPTIONS, PAPER_TAU, RECIPES, Settings
from rnnsynth.validation import Count, Model, Positive, Whole, Width, validated

MAX_HELD_SAMPLES = 200_000  # for a recipe that holds its points in memory


def _one_of(names: Collection[str]) -> Callable[[str], str]:
    def check(name: str) -> str:
        if name not in names:
            raise ValueError(f"it should be {' or '.join(map(repr, names))}")
        return name

    return check


def _device(name: str) -> str:
    if not re.fullmatch(r"cpu|mps|cuda(:[0-9]+)?", name):
        raise ValueError("choose cpu, cuda, cuda:N or mps")
    return name


RecipeName = Annotated[str, AfterValidator(_one_of(RECIPES))]
_KINDS: dict[str, Any] = {
    "recipe": RecipeName,
    "form": Annotated[str, AfterValidator(_one_of(("paper", "exact")))],
    "activation": Annotated[str, AfterValidator(_one_of(ACTIVATIONS))],
    "device": Annotated[str, AfterValidator(_device)],
    "positive": Positive,
    "width": Width,
    "count": Count,
    "seed": Annotated[Whole, Field(ge=0, lt=2**63)],
    "samples": Annotated[Count, Field(ge=16)],
}
_FIELDS: Any = {name: (_KINDS[option.kind] | None, None) for name, option in OPTIONS.items()}
_Optional: Any = create_model("_Optional", __base__=Model, **_FIELDS)


class Choices(_Optional):
    """The settings as a user gives them: all optional."""

    def given(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True, include=set(OPTIONS))


def resolve_settings(choices: Mapping[str, Any]) -> Settings:
    """Check the user's choices and apply the recipe beneath them."""
    given = validated(Choices, choices).given()
    name = given.get("recipe", Settings.recipe)
    recipe = RECIPES[name]
    settings = Settings(**{**recipe.defaults, **given})
    if settings.form == "paper" and settings.tau is None:
        settings = dataclasses.replace(settings, tau=PAPER_TAU)
    if settings.max_weight is not None and "max_weight" not in recipe.takes:
        raise InputError(f"max_weight: recipe {name} cannot cap the weights. Use recipe precise, or remove the cap.")
    if not recipe.streams and (settings.samples or 0) > MAX_HELD_SAMPLES:
        raise InputError(f"samples: {settings.samples} is above recipe {name}'s limit of {MAX_HELD_SAMPLES}. Lower it.")
    return settings

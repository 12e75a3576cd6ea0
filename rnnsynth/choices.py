"""The check of the settings that a user gives."""

import dataclasses
import re
from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, create_model

from rnnsynth.activations import ACTIVATIONS
from rnnsynth.errors import InputError
from rnnsynth.settings import IDENTIFICATIONS, OPTIONS, PAPER_TAU, RECIPES, Settings, recipes_taking
from rnnsynth.validation import Count, NotNegative, Positive, Share, StrictKeys, Whole, Width, validated

_BUSIEST = 0.5  # the share of the time that the mean neuron may be dead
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


def _joined(names: Any) -> Any:
    """A list of names as one text, which a table and a folder's key can hold."""
    listed = names.split(",") if isinstance(names, str) else names
    return ",".join(str(name).strip() for name in listed) if isinstance(listed, list | tuple) else names


def _ranges(given: Any) -> Any:
    """As one text such as mu=-1:2,b=0:1, from that or from a mapping to pairs."""
    if isinstance(given, Mapping):
        given = [f"{name}={':'.join(map(str, np.ravel(limits)))}" for name, limits in given.items()]
    text = str(_joined(given)).replace(" ", "")
    names = [each.partition("=")[0] for each in text.split(",")]
    if not all(re.fullmatch(r"[^=:]+=[^=:]+:[^=:]+", each) for each in text.split(",")) or len(set(names)) < len(names):
        raise ValueError("write each parameter once with its lowest and highest value, as mu=-1:2 or {mu: [-1, 2]}")
    return text


RecipeName = Annotated[str, AfterValidator(_one_of(RECIPES))]
_KINDS: dict[str, Any] = {
    "recipe": RecipeName,
    "form": Annotated[str, AfterValidator(_one_of(("paper", "exact")))],
    "activation": Annotated[str, AfterValidator(_one_of(ACTIVATIONS))],
    "identification": Annotated[str, AfterValidator(_one_of(IDENTIFICATIONS))],
    "device": Annotated[str, AfterValidator(_device)],
    "names": Annotated[str, BeforeValidator(_joined)],
    "ranges": Annotated[str, BeforeValidator(_ranges)],
    "positive": Positive,
    "not negative": NotNegative,
    "share": Share,
    "width": Width,
    "count": Count,
    "states": Annotated[Whole, Field(ge=0, le=20)],
    "seed": Annotated[Whole, Field(ge=0, lt=2**63)],
    "samples": Annotated[Count, Field(ge=16)],
}
_FIELDS: Any = {name: (_KINDS[option.kind] | None, None) for name, option in OPTIONS.items()}
_Optional: Any = create_model("_Optional", __base__=StrictKeys, **_FIELDS)


class Choices(_Optional):
    """The settings as a user gives them: all optional."""

    def given(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True, include=set(OPTIONS))


def _check_dale(settings: Settings) -> None:
    if settings.activation in ACTIVATIONS and ACTIVATIONS[settings.activation](np.array(-1e3)) < 0:
        raise InputError(
            f"excitatory: Dale's law needs rates that are never negative, and those of {settings.activation} are not. "
            "Use activation softplus or relu."
        )
    if not 0 < (settings.excitatory or 0) < 1:
        raise InputError(f"excitatory: {settings.excitatory:g} leaves one kind of unit out. Use a share such as 0.8.")


def resolve_settings(choices: Mapping[str, Any]) -> Settings:
    """Check the user's choices and apply the recipe beneath them."""
    return with_recipe(validated(Choices, choices).given())


def with_recipe(given: Mapping[str, Any]) -> Settings:
    """For choices that were each checked alone. This checks them together."""
    name = given.get("recipe", Settings.recipe)
    recipe = RECIPES[name]
    settings = Settings(**{**recipe.defaults, **given})
    if settings.form == "paper" and settings.tau is None:
        settings = dataclasses.replace(settings, tau=PAPER_TAU)
    for key in (key for key in recipe.refuses if key in given):
        able = next(iter(recipes_taking(key)), Settings.recipe)
        doing = "cap the weights" if key == "max_weight" else "use it"
        if RECIPES[able].recording_trainer:
            advice = f"Use recipe {able}, or leave {key} out"
        else:
            advice = f"Use recipe {able} if you have equations, or leave {key} out"
        raise InputError(f"{key}: recipe {name} cannot {doing}. {advice}.")
    if recipe.orbit_target and settings.form == "paper":
        raise InputError(f"form: recipe {name} needs a short tau, which the paper form cannot have. Use form exact.")
    if settings.rate and settings.rate * (settings.refractory or 0) > _BUSIEST:
        raise InputError(
            f"rate: a mean of {settings.rate:g} Hz leaves neurons with a dead time of {settings.refractory:g} s no "
            f"room to vary. Use at most {_BUSIEST / (settings.refractory or 1):g}, or lower refractory."
        )
    if settings.excitatory is not None:
        _check_dale(settings)
    if not recipe.streams and (settings.samples or 0) > MAX_HELD_SAMPLES:
        raise InputError(f"samples: {settings.samples} is above recipe {name}'s limit of {MAX_HELD_SAMPLES}. Lower it.")
    return settings

"""The check of the settings that a user gives."""

import dataclasses
import re
from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, create_model

from rnnsynth.activations import ACTIVATIONS
from rnnsynth.circuits import Wiring, circuit_text
from rnnsynth.errors import InputError
from rnnsynth.settings import IDENTIFICATIONS, OPTIONS, PAPER_TAU, RECIPES, Settings, recipes_taking
from rnnsynth.validation import Count, NotNegative, Positive, Share, StrictKeys, Whole, Width, validated

MAX_HELD_SAMPLES = 200_000  # for a recipe that holds its points in memory
_LONGEST_SECONDS = {"membrane": 2.0, "refractory": 0.5}
_MOST_MEMBRANE_NOISE = 2.0
_FEWEST_SPIKES_PER_MEMBRANE = 0.2  # at `max_rate`. The current is then less than 1% above the threshold
_MAX_DEAD_SHARE = 0.5  # of the time, for which a neuron at the mean rate may be refractory
_FAR_BELOW_THRESHOLD = -1e3  # an input at which every activation has its least value


def _one_of(names: Collection[str]) -> Callable[[str], str]:
    """Return a check that a setting is one of these names."""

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
    """Return a list of names as one text with commas, which a table and a folder's key can hold."""
    if isinstance(names, str):
        names = names.split(",")
    if not isinstance(names, list | tuple):
        return names  # for pydantic to refuse
    return ",".join(str(name).strip() for name in names)


def _range_text(name: str, limits: Any) -> str:
    ends = ":".join(map(str, np.ravel(limits)))
    return f"{name}={ends}"


def _ranges(given: Any) -> str:
    """Return ranges as one text such as mu=-1:2,b=0:1, from that, from a list of its parts or from a mapping."""
    if isinstance(given, Mapping):
        given = [_range_text(name, limits) for name, limits in given.items()]
    text = str(_joined(given)).replace(" ", "")

    ranges = text.split(",")
    is_well_formed = all(re.fullmatch(r"[^=:]+=[^=:]+:[^=:]+", part) for part in ranges)
    names = {part.partition("=")[0] for part in ranges}
    if not is_well_formed or len(names) < len(ranges):
        raise ValueError("write each parameter once with its lowest and highest value, as mu=-1:2 or {mu: [-1, 2]}")
    return text


RecipeName = Annotated[str, AfterValidator(_one_of(RECIPES))]
_TYPE_BY_KIND: dict[str, Any] = {
    "recipe": RecipeName,
    "form": Annotated[str, AfterValidator(_one_of(("paper", "exact")))],
    "activation": Annotated[str, AfterValidator(_one_of(ACTIVATIONS))],
    "identification": Annotated[str, AfterValidator(_one_of(IDENTIFICATIONS))],
    "device": Annotated[str, AfterValidator(_device)],
    "names": Annotated[str, BeforeValidator(_joined)],
    "ranges": Annotated[str, BeforeValidator(_ranges)],
    "circuit": Annotated[str, BeforeValidator(circuit_text)],
    "positive": Positive,
    "not negative": NotNegative,
    "share": Share,
    "width": Width,
    "count": Count,
    "states": Annotated[Whole, Field(ge=0, le=20)],
    "seed": Annotated[Whole, Field(ge=0, lt=2**63)],
    "samples": Annotated[Count, Field(ge=16)],
}
# A pydantic model with a field for each setting, which has the type of its kind and the default None.
_FIELDS: Any = {name: (_TYPE_BY_KIND[option.kind] | None, None) for name, option in OPTIONS.items()}
_OptionalSettings: Any = create_model("_OptionalSettings", __base__=StrictKeys, **_FIELDS)


class Choices(_OptionalSettings):
    """The settings as a user gives them, each of which may be left out."""

    def given(self) -> dict[str, Any]:
        """Return the settings that were not left out, without any further keys of a subclass."""
        return self.model_dump(exclude_none=True, include=set(OPTIONS))


def _check_recipe_takes(recipe_name: str, given: Mapping[str, Any]) -> None:
    """Refuse a setting that this recipe would pass over in silence, and name a recipe that takes it."""
    refused = [key for key in RECIPES[recipe_name].refuses if key in given]
    if not refused:
        return

    key = refused[0]
    takers = recipes_taking(key)
    other_recipe = takers[0] if takers else Settings.recipe
    if RECIPES[other_recipe].recording_trainer:
        advice = f"Use recipe {other_recipe}, or leave {key} out"
    else:
        advice = f"Use recipe {other_recipe} if you have equations, or leave {key} out"
    action = "cap the weights" if key == "max_weight" else "use it"
    raise InputError(f"{key}: recipe {recipe_name} cannot {action}. {advice}.")


def _check_neuron(settings: Settings) -> None:
    """Refuse values that no neuron has, which are mostly milliseconds that were taken for seconds."""
    for name, longest in _LONGEST_SECONDS.items():
        seconds = getattr(settings, name)
        if seconds > longest:
            raise InputError(
                f"{name}: {seconds:g} s is above the limit of {longest:g} s. It is in seconds, so {seconds:g} ms is "
                f"{seconds / 1000:g}."
            )
    if (settings.membrane_noise or 0) > _MOST_MEMBRANE_NOISE:
        raise InputError(
            f"membrane_noise: {settings.membrane_noise:g} thresholds would drown every signal. Use about 0.2, and at "
            f"most {_MOST_MEMBRANE_NOISE:g}."
        )

    assert settings.membrane
    least_rate = _FEWEST_SPIKES_PER_MEMBRANE / settings.membrane
    if settings.max_rate and settings.max_rate < least_rate:
        raise InputError(
            f"max_rate: a neuron with a membrane of {settings.membrane:g} s that stays below {settings.max_rate:g} Hz "
            f"can hardly leave its threshold. Use at least {least_rate:g}."
        )


def _check_firing_rate(rate: float, refractory: float) -> None:
    if rate * refractory > _MAX_DEAD_SHARE:
        raise InputError(
            f"rate: a mean of {rate:g} Hz leaves neurons with a dead time of {refractory:g} s no room to vary. "
            f"Use at most {_MAX_DEAD_SHARE / refractory:g}, or lower refractory."
        )


def _check_rates_are_not_negative(setting: str, activation: str) -> None:
    """Refuse what Dale's law cannot go with. `activation` may also be a spiking neuron, or left to the trainer."""
    if activation in ACTIVATIONS:
        least_rate = ACTIVATIONS[activation](np.array(_FAR_BELOW_THRESHOLD))
        if least_rate < 0:
            raise InputError(
                f"{setting}: Dale's law needs rates that are never negative, and those of {activation} are not. "
                "Use activation softplus or relu."
            )


def _check_circuit(wiring: Wiring, settings: Settings) -> None:
    if settings.excitatory is not None:
        raise InputError("excitatory: a circuit gives each population its own `sign`. Leave excitatory out.")
    if settings.hidden_units not in (None, wiring.unit_count):
        raise InputError(
            f"hidden_units: {settings.hidden_units} is not the {wiring.unit_count} units of the circuit. Leave it out."
        )
    if wiring.signs.any():
        _check_rates_are_not_negative("circuit", settings.activation)


def _check_dale(activation: str, excitatory: float) -> None:
    _check_rates_are_not_negative("excitatory", activation)
    if not 0 < excitatory < 1:
        raise InputError(f"excitatory: {excitatory:g} leaves one kind of unit out. Use a share such as 0.8.")


def resolve_settings(choices: Mapping[str, Any]) -> Settings:
    """Check the user's choices, and return them with the recipe's defaults for the rest."""
    return with_recipe(validated(Choices, choices).given())


def with_recipe(given: Mapping[str, Any]) -> Settings:
    """Return the settings for choices that were each checked alone, and check those together."""
    name = given.get("recipe", Settings.recipe)
    recipe = RECIPES[name]
    settings = Settings(**{**recipe.defaults, **given})
    if settings.form == "paper" and settings.tau is None:
        settings = dataclasses.replace(settings, tau=PAPER_TAU)

    _check_recipe_takes(name, given)
    if recipe.orbit_target and settings.form == "paper":
        raise InputError(f"form: recipe {name} needs a short tau, which the paper form cannot have. Use form exact.")
    if settings.spikes:
        _check_neuron(settings)
    if settings.rate and settings.refractory:
        _check_firing_rate(settings.rate, settings.refractory)
    if settings.excitatory is not None:
        _check_dale(settings.activation, settings.excitatory)
    if settings.circuit:
        _check_circuit(Wiring.from_text(settings.circuit), settings)
    if not recipe.streams and (settings.samples or 0) > MAX_HELD_SAMPLES:
        raise InputError(f"samples: {settings.samples} is above recipe {name}'s limit of {MAX_HELD_SAMPLES}. Lower it.")
    return settings

"""Pydantic models' common ground, and the check of a run's settings."""

import re
from collections.abc import Mapping
from numbers import Integral
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.settings import MAX_HIDDEN_UNITS, RECIPES, Settings

Checked = TypeVar("Checked", bound=BaseModel)


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("write a number")
    if isinstance(value, Integral):  # NumPy's too
        return int(value)
    return value.replace("−", "-") if isinstance(value, str) else value


def _whole(value: Any) -> Any:
    """Let 1.6e7 stand for a whole number."""
    if isinstance(value, str) and re.fullmatch(r"\s*[0-9.]+[eE]\+?[0-9]{1,2}\s*", value):
        return float(value)
    return _number(value)


def _device(name: str) -> str:
    if not re.fullmatch(r"cpu|mps|cuda(:[0-9]+)?", name):
        raise ValueError("choose cpu, cuda, cuda:N or mps")
    return name


Positive = Annotated[float, BeforeValidator(_number), Field(gt=0, le=1e100, allow_inf_nan=False)]
Count = Annotated[int, BeforeValidator(_whole), Field(ge=1, le=10**12)]
Width = Annotated[int, BeforeValidator(_whole), Field(ge=1, le=MAX_HIDDEN_UNITS)]
Recipe = Literal["paper", "precise"]


class Model(BaseModel):
    """A set of keys in which an unknown one is an error, and an empty one counts as absent."""

    model_config = ConfigDict(extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        for key in data:
            if key not in cls.model_fields:
                raise InputError(f"unknown key {quote(key)}. {suggestion(str(key), cls.model_fields)}")
        return {key: value for key, value in data.items() if value is not None}


def validated(model: type[Checked], data: Any) -> Checked:
    """The model, or an InputError that names the place, the value and the fix."""
    try:
        return model.model_validate(data)
    except ValidationError as errors:
        error = errors.errors()[0]
    place = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in error["loc"]).lstrip(".")
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        problem = str(cause)
    elif error["type"] == "missing":
        problem = "this key is missing. Add it."
    else:
        fix = str(cause or error["msg"]).replace("Input should", "it should")
        shown = "an empty value" if error["input"] is None else quote(error["input"])
        problem = f"{shown} cannot be used: {fix[0].lower()}{fix[1:]}."
    raise InputError(f"{place}: {problem}" if place else problem)


class Choices(Model):
    """The settings as a user gives them: all optional."""

    recipe: Recipe | None = None
    form: Literal["paper", "exact"] | None = None
    activation: Literal["tanh", "logistic"] | None = None
    tau: Positive | None = None
    hidden_units: Width | None = None
    tolerance: Positive | None = None
    max_hidden_units: Width | None = None
    max_weight: Positive | None = None
    time_limit: Positive | None = None
    seed: Annotated[int, BeforeValidator(_whole), Field(ge=0, lt=2**63)] | None = None
    samples: Annotated[Count, Field(ge=16)] | None = None
    passes: Count | None = None
    device: Annotated[str, AfterValidator(_device)] | None = None
    orbit_tolerance: Positive | None = None
    proof_time_limit: Positive | None = None

    def given(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True, include=set(Choices.model_fields))


def resolve_settings(choices: Mapping[str, Any]) -> Settings:
    """Check the user's choices and apply the recipe beneath them."""
    given = validated(Choices, choices).given()
    settings = Settings(**(RECIPES[given.get("recipe", "precise")] | given))
    if settings.form == "paper" and settings.tau is None:  # this form needs a negligible leak under any recipe
        settings = Settings(**(vars(settings) | {"tau": RECIPES["paper"]["tau"]}))
    if settings.recipe == "paper" and settings.max_weight is not None:
        raise InputError("max_weight: recipe paper cannot cap the weights. Use recipe precise, or remove the cap.")
    if settings.recipe == "precise" and (settings.samples or 0) > 200_000:
        raise InputError(f"samples: {settings.samples} is above recipe precise's limit of 200000. Lower it.")
    return settings

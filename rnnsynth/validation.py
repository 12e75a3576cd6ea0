"""Pydantic models' common ground: the kinds of number, and errors that name the place and the fix."""

import re
from collections.abc import Mapping
from numbers import Integral
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.limits import MAX_HIDDEN_UNITS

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


Positive = Annotated[float, BeforeValidator(_number), Field(gt=0, le=1e100, allow_inf_nan=False)]
NotNegative = Annotated[float, BeforeValidator(_number), Field(ge=0, le=1e100, allow_inf_nan=False)]
Share = Annotated[float, BeforeValidator(_number), Field(ge=0, le=1, allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[Whole, Field(ge=1, le=10**12)]
Width = Annotated[Whole, Field(ge=1, le=MAX_HIDDEN_UNITS)]


class StrictKeys(BaseModel):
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

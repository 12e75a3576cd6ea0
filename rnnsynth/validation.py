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
    """Prepare a number for pydantic, which would take True for 1, and does not know the minus sign of print."""
    if isinstance(value, bool):
        raise ValueError("write a number")
    if isinstance(value, Integral):  # NumPy's too
        return int(value)
    if isinstance(value, str):
        return value.replace("−", "-")
    return value


def _whole(value: Any) -> Any:
    """Prepare a whole number likewise, and let 1.6e7 stand for one."""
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


def _place_of(error: Mapping[str, Any]) -> str:
    """Return where in the data one of pydantic's errors lies, as in events[0].at."""
    steps = [f"[{step}]" if isinstance(step, int) else f".{step}" for step in error["loc"]]
    return "".join(steps).lstrip(".")


def _in_plain_words(error: Mapping[str, Any]) -> str:
    """Return what one of pydantic's errors says is wrong, and how to mend it."""
    cause = error.get("ctx", {}).get("error")  # what one of our own checks has raised
    if isinstance(cause, InputError):
        return str(cause)
    if error["type"] == "missing":
        return "this key is missing. Add it."

    value = "an empty value" if error["input"] is None else quote(error["input"])
    advice = str(cause or error["msg"]).replace("Input should", "it should")
    return f"{value} cannot be used: {advice[0].lower()}{advice[1:]}."


def validated(model: type[Checked], data: Any) -> Checked:
    """Return the data as that model, or raise an InputError that names the place, the value and the fix."""
    try:
        return model.model_validate(data)
    except ValidationError as errors:
        first_error = errors.errors()[0]

    place = _place_of(first_error)
    problem = _in_plain_words(first_error)
    raise InputError(f"{place}: {problem}" if place else problem)

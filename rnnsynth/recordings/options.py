"""The options for reading a recording, and their types."""

from numbers import Integral
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from rnnsynth.systems.spec import Label, Names
from rnnsynth.validation import Count, Positive, StrictKeys, Width


def _embedding(value: Any) -> Any:
    """Return the mapping for which a whole number, `auto` or `none` stands."""
    if isinstance(value, Integral):
        return {"dimension": value}
    if not isinstance(value, str):
        return value
    if value.isdigit():
        return {"dimension": value}
    return {"auto": {}, "none": {"dimension": 1}}.get(value, value)


class EmbeddingSpec(StrictKeys):
    dimension: Annotated[Count, Field(le=20)] | None = None
    delay: Positive | None = None


class RecordingOptions(StrictKeys):
    name: Label = "recording"
    description: str | None = None
    time: str | None = None
    step: Positive | None = None
    states: Names | None = None
    inputs: Names = []
    embedding: Annotated[EmbeddingSpec, BeforeValidator(_embedding)] | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["day_first", "month_first"] | None = None
    encoding: str | None = None
    sheet: Annotated[str, BeforeValidator(str)] | None = None
    dataset: str | None = None
    hidden_units: Width | None = None
    hold: bool | None = None
    warmup: Count | None = None


class RecordingSpec(RecordingOptions):
    recordings: Annotated[Names, Field(min_length=1, max_length=1000)]
    test_recordings: Annotated[Names, Field(max_length=1000)] = []

"""Recordings to train on, and trials to predict, from files, DataFrames and arrays."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, at_place, quote
from rnnsynth.recordings.columns import Columns, interpret, read_columns, respelt, trials_of
from rnnsynth.recordings.formats import read_table
from rnnsynth.recordings.options import RecordingOptions
from rnnsynth.recordings.recording import Recording, default_warmup
from rnnsynth.recordings.tables import is_time_name
from rnnsynth.recordings.trials import label_texts

MIN_ROWS = 20
_LISTED = 10  # lines in one note
_KEPT = {"time", "step", "decimal", "date_order"}  # the options that other files of the same plant are likely to need


@dataclass(frozen=True)
class Trials:
    """Of one file or table."""

    source: str  # how messages name it
    rows: list[np.ndarray]  # time, states and inputs, with NaN for an empty cell
    labels: list[str] | None  # the user's, if the table has any
    notes: list[str]


def _empty_inputs(columns: Columns, inputs: Sequence[str]) -> Iterator[str]:
    for name in inputs:
        if len(lines := columns.lines[np.isfinite(columns.times) & ~(np.abs(columns.values[name]) < 1e100)]):
            listed = ", ".join(map(str, lines[:_LISTED])) + ", ..." * (len(lines) > _LISTED)
            yield f"{len(lines)} row(s) lack the input {quote(name)}, so their neighbours stand in: line {listed}"


def _labels(columns: Columns) -> list[str] | None:
    timed = np.flatnonzero(np.abs(columns.times) < 1e100)
    first = timed[np.unique(columns.trials[timed], return_index=True)[1]]
    return list(map(" ".join, zip(*(label_texts(column)[first] for column in columns.labels)))) or None


def read_trials(
    source: Any, options: RecordingOptions, usual: Mapping[str, Any], states: Sequence[str], inputs: Sequence[str]
) -> Trials:
    """`usual` are the options of the training data. They stand in for those not given, where they fit this table."""
    label, table = read_table(source, options)
    time = options.time or usual.get("time") or "t"
    table = replace(table, names=respelt(table.names, [*states, *inputs, time]))
    timed = options.time or options.step or any(map(is_time_name, table.names))
    fitting: dict[str, Any] = {key: usual[key] for key in ("decimal", "date_order") if key in usual}
    if usual.get("time") in table.names and not options.step:
        fitting["time"] = usual["time"]
    elif "step" in usual and not timed:
        fitting["step"] = usual["step"]
    given: dict[str, Any] = {key: value for key, value in vars(options).items() if value is not None}
    options = RecordingOptions.model_construct(None, **fitting | given | {"states": states, "inputs": inputs})
    with at_place(label):
        columns = interpret(table, options, states)
        rows = trials_of(columns, [*states, *inputs], keep_empty=True)
    return Trials(label, rows, _labels(columns), [*columns.notes, *_empty_inputs(columns, inputs)])


def checked_warmup(rows: np.ndarray, warmup: int | None) -> int:
    if warmup and warmup >= len(rows):
        raise InputError(f"warmup: {warmup} leaves none of a trial's {len(rows)} rows to predict. Lower it.")
    return warmup or default_warmup(len(rows))


def _test_trials(
    sources: Sequence[Any], options: RecordingOptions, states: Sequence[str], notes: list[str]
) -> list[tuple[np.ndarray, int, str]]:
    found = []
    for index, source in enumerate(sources, 1):
        trials = read_trials(source, options.model_copy(update={"name": f"test {index}"}), {}, states, options.inputs)
        label, whole = (
            trials.source,
            [rows for each in trials.rows if len(rows := each[np.isfinite(each).all(axis=1)]) > 1],
        )
        notes += [f"{label}: {note}" for note in trials.notes if "row(s)" in note]
        with at_place(label):
            if not whole:
                raise InputError("this test record has no two whole rows. Fill its cells, or leave it out.")
            found += [(rows, checked_warmup(rows, options.warmup), label) for rows in whole]
    return found


def build_recording(sources: Sequence[Any], options: RecordingOptions, tests: Sequence[Any] = ()) -> Recording:
    """Each source is a path, a DataFrame, a mapping of columns or an array, and holds one or more trials."""
    tables = [read_columns(source, options) for source in sources]
    place, first = tables[0]
    states = options.states or [name for name in first.values if name not in options.inputs]
    notes = []
    for name in list(states):
        values = np.concatenate([columns.values.get(name, []) for _, columns in tables])
        if np.nanmax(values) == np.nanmin(values):
            states = [state for state in states if state != name]
            notes.append(f"column {quote(name)} is constant and was dropped")
    if not states or len({*states, *options.inputs}) < len(states) + len(options.inputs):
        raise InputError(
            f"{place}: no varying column is left as a state, or one is listed twice. "
            "If the file has no time column, set `step`."
        )
    trials = []
    for label, columns in tables:
        with at_place(label):
            for name in {*states, *options.inputs} - columns.values.keys():
                raise InputError(f"the column {quote(name)} is missing. Every recording needs the same columns.")
            trials += trials_of(columns, [*states, *options.inputs])
        notes += [f"{label}: {note}" if len(tables) > 1 else note for note in columns.notes]
    if (rows := sum(map(len, trials))) < MIN_ROWS:
        raise InputError(f"{place}: {rows} whole row(s) are too few. A recording needs at least {MIN_ROWS}.")
    embedding = options.embedding
    dimension = embedding.dimension if embedding else None if len(states) == 1 and not options.inputs else 1
    delay = embedding.delay if embedding else None
    test_trials = _test_trials(tests, options, states, notes)
    return Recording(
        options.name,
        tuple(states),
        tuple(options.inputs),
        trials,
        list(dict.fromkeys(notes)),
        dimension,
        delay,
        options.hidden_units,
        place,
        embedding_given=bool(embedding and (dimension != 1 or delay)),
        hold=options.hold,
        tests=test_trials,
        reading=options.model_dump(include=_KEPT, exclude_none=True),
    )

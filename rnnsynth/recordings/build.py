"""Recordings to train on, trials to predict and sampled signals, from files, DataFrames and arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, at_place, quote, suggestion
from rnnsynth.files import PathLike
from rnnsynth.recordings.columns import Columns, interpret, respelt
from rnnsynth.recordings.formats import read_table
from rnnsynth.recordings.options import RecordingOptions
from rnnsynth.recordings.recording import Recording, default_warmup
from rnnsynth.recordings.rows import RowNote, TrialRows, is_filled, trials_of
from rnnsynth.recordings.tables import MIN_ROWS, Table, is_time_name
from rnnsynth.recordings.time_column import is_time_axis
from rnnsynth.recordings.trials import label_texts

_LISTED = 10  # lines in one note
_KEPT = {"time", "step", "decimal", "date_order"}  # the options that other files of the same plant are likely to need


@dataclass(frozen=True)
class FileTrials:
    """The trials of one file or table."""

    source: str  # how messages name it
    rows: list[np.ndarray]  # time, states and inputs, with NaN for an empty cell
    labels: list[str] | None  # the user's, if the table has any
    notes: list[str]
    table_order: np.ndarray  # the indices that put the rows of all trials, one after another, back in the table's order

    @property
    def notes_on_rows(self) -> list[str]:
        """The notes that tell of rows which were dropped or filled in."""
        return [note for note in self.notes if isinstance(note, RowNote)]


def _read_columns(source: Any, options: RecordingOptions) -> tuple[str, Columns]:
    label, table = read_table(source, options)
    with at_place(label):
        return label, interpret(table, options)


def read_signal(path: PathLike, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return times and values from a file's column of that name, or from its only column beside time."""
    _, columns = _read_columns(path, RecordingOptions())
    names = respelt(list(columns.values), [name])
    if name not in names and len(names) != 1:
        raise InputError(f"{path}: there is no column {quote(name)}. {suggestion(name, names)}")
    position = names.index(name) if name in names else 0
    values = list(columns.values.values())[position]
    is_whole = np.isfinite(columns.times) & np.isfinite(values)
    return columns.times[is_whole], values[is_whole]


def _notes_on_empty_inputs(columns: Columns, inputs: Sequence[str]) -> list[str]:
    notes: list[str] = []
    for name in inputs:
        is_empty = np.isfinite(columns.times) & ~is_filled(columns.values[name])
        lines = columns.lines[is_empty]
        if not len(lines):
            continue
        listed = ", ".join(map(str, lines[:_LISTED]))
        if len(lines) > _LISTED:
            listed += ", ..."
        lack = f"{len(lines)} row(s) lack the input {quote(name)}"
        notes.append(RowNote(f"{lack}, so their neighbours stand in: line {listed}"))
    return notes


def _labels(columns: Columns, trials: Sequence[TrialRows]) -> list[str] | None:
    """Return each trial's label as it is written. Those of several columns are joined by spaces."""
    if not columns.labels:
        return None
    texts_by_column = [label_texts(column.cells) for column in columns.labels]
    labels = []
    for trial in trials:
        row = trial.positions[0]
        labels.append(" ".join(texts[row] for texts in texts_by_column))
    return labels


def _with_spellings(table: Table, wanted: Sequence[str]) -> Table:
    names = respelt(table.names, wanted)
    columns = [replace(column, name=name) for column, name in zip(table.columns, names)]
    return replace(table, columns=columns)


def _fitting_options(table: Table, options: RecordingOptions, usual: Mapping[str, Any]) -> dict[str, Any]:
    """Return those options of the training data that fit this table too."""
    fitting = {key: usual[key] for key in ("decimal", "date_order") if key in usual}
    has_own_time = any(is_time_name(column.name) or is_time_axis(column) for column in table.columns)
    is_timed = has_own_time or options.time or options.step
    if usual.get("time") in table.names and not options.step:
        fitting["time"] = usual["time"]
    elif "step" in usual and not is_timed:
        fitting["step"] = usual["step"]
    return fitting


def read_trials(
    source: Any, options: RecordingOptions, usual: Mapping[str, Any], states: Sequence[str], inputs: Sequence[str]
) -> FileTrials:
    """Read the trials that a network is to predict. The training data's options, `usual`, fill in for absent ones."""
    label, table = read_table(source, options)
    time_name = options.time or usual.get("time") or "t"
    table = _with_spellings(table, [*states, *inputs, time_name])

    settled = _fitting_options(table, options, usual)
    settled.update({key: value for key, value in vars(options).items() if value is not None})
    settled.update(states=states, inputs=inputs)
    with at_place(label):
        columns = interpret(table, RecordingOptions.model_construct(None, **settled), may_be_empty=states)
        trials = trials_of(columns, [*states, *inputs], keep_empty=True)

    positions = [position for trial in trials for position in trial.positions.tolist()]
    return FileTrials(
        source=label,
        rows=[trial.rows for trial in trials],
        labels=_labels(columns, trials),
        notes=columns.notes + _notes_on_empty_inputs(columns, inputs),
        table_order=np.argsort(positions),
    )


def checked_warmup(rows: np.ndarray, warmup: int | None) -> int:
    """Return the number of a trial's rows that set its state."""
    if warmup and warmup >= len(rows):
        raise InputError(f"warmup: {warmup} leaves none of a trial's {len(rows)} rows to predict. Lower it.")
    return warmup or default_warmup(len(rows))


def _test_trials(
    sources: Sequence[Any], options: RecordingOptions, states: Sequence[str], notes: list[str]
) -> list[tuple[np.ndarray, int, str]]:
    """Return each test trial's whole rows, its warm-up, and the name of its file."""
    tests = []
    for number, source in enumerate(sources, 1):
        named_options = options.model_copy(update={"name": f"test {number}"})
        trials = read_trials(source, named_options, {}, states, options.inputs)
        notes.extend(f"{trials.source}: {note}" for note in trials.notes_on_rows)

        whole_trials = [rows[np.isfinite(rows).all(axis=1)] for rows in trials.rows]
        whole_trials = [rows for rows in whole_trials if len(rows) > 1]
        with at_place(trials.source):
            if not whole_trials:
                raise InputError("this test record has no two whole rows. Fill its cells, or leave it out.")
            for rows in whole_trials:
                tests.append((rows, checked_warmup(rows, options.warmup), trials.source))
    return tests


def _varying_states(tables: Sequence[Columns], options: RecordingOptions, notes: list[str]) -> list[str]:
    candidates = options.states or [name for name in tables[0].values if name not in options.inputs]
    states = []
    for name in candidates:
        values = np.concatenate([columns.values.get(name, []) for columns in tables])
        if np.nanmax(values) == np.nanmin(values):
            notes.append(f"column {quote(name)} is constant and was dropped")
        else:
            states.append(name)
    return states


def _training_trials(columns: Columns, names: Sequence[str]) -> list[np.ndarray]:
    for name in names:
        if name not in columns.values:
            raise InputError(f"the column {quote(name)} is missing. Every recording needs the same columns.")
    return [trial.rows for trial in trials_of(columns, names)]


def _embedding_dimension(options: RecordingOptions, states: Sequence[str]) -> int | None:
    """Return the number of copies of each state, or None to have it found."""
    if options.embedding:
        return options.embedding.dimension
    if len(states) == 1 and not options.inputs:
        return None
    return 1


def build_recording(sources: Sequence[Any], options: RecordingOptions, tests: Sequence[Any] = ()) -> Recording:
    """Read a recording. Each source is a path, a DataFrame, a mapping or an array, with one or more trials."""
    tables = [_read_columns(source, options) for source in sources]
    place, _ = tables[0]
    notes: list[str] = []
    states = _varying_states([columns for _, columns in tables], options, notes)
    names = [*states, *options.inputs]
    if not states or len(set(names)) < len(names):
        raise InputError(
            f"{place}: no varying column is left as a state, or one is listed twice. "
            "If the file has no time column, set `step`."
        )

    trials = []
    for label, columns in tables:
        with at_place(label):
            trials += _training_trials(columns, names)
        prefix = f"{label}: " if len(tables) > 1 else ""
        notes += [prefix + note for note in columns.notes]
    row_count = sum(map(len, trials))
    if row_count < MIN_ROWS:
        raise InputError(f"{place}: {row_count} whole row(s) are too few. A recording needs at least {MIN_ROWS}.")

    test_trials = _test_trials(tests, options, states, notes)
    dimension = _embedding_dimension(options, states)
    delay = options.embedding.delay if options.embedding else None
    asks_for_copies = dimension != 1 or delay is not None
    return Recording(
        name=options.name,
        states=tuple(states),
        inputs=tuple(options.inputs),
        trials=trials,
        notes=list(dict.fromkeys(notes)),
        dimension=dimension,
        delay=delay,
        hidden_units=options.hidden_units,
        place=place,
        embedding_given=options.embedding is not None and asks_for_copies,
        hold=options.hold,
        tests=test_trials,
        reading=options.model_dump(include=_KEPT, exclude_none=True),
    )

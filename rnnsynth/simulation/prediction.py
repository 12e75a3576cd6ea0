"""Prediction for users: a table in, the free run and its errors out."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, IntegrationError, RnnsynthWarning, at_place, quote
from rnnsynth.files import PathLike, write_csv
from rnnsynth.network.origin import FromRecording
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import fit_percent, rms_error
from rnnsynth.recordings.recording import WARMUP
from rnnsynth.simulation.free_runs import with_baselines

_READING = ("time", "step", "decimal", "date_order", "encoding", "sheet", "dataset", "hold")
_BEYOND = 0.05  # of an input's range. Another record of the same random signal often goes this far beyond it


@dataclass(frozen=True, eq=False)
class Prediction:
    """The result of `predict`: `t`, `trial`, and the `states` with their `names`. `prediction["x"]` gives one state.

    It has a row for each row of the data, in the data's order.

    `errors` maps `network`, `linear` and `stay_put` to each state's RMS error after the warm-up, in the data's units.
    `fit_percent` has the same as 100 (1 - error / standard deviation). Both are empty if no cell there is filled.
    """

    t: np.ndarray
    states: np.ndarray  # (rows, measured states)
    names: tuple[str, ...]
    trial: np.ndarray  # each row's label, as in the data; 0 if that has none
    errors: dict[str, dict[str, float]]
    fit_percent: dict[str, dict[str, float]] = field(default_factory=dict)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.states[:, {each: index for index, each in enumerate(self.names)}[name]]

    def save(self, path: PathLike) -> None:
        """A CSV file with columns t and the states; a last column `trial` has the trials' labels, if there are any."""
        several, table = bool((self.trial != 0).any()), np.column_stack([self.t, self.states]).tolist()
        rows = (row + [trial] * several for row, trial in zip(table, self.trial.tolist()))
        write_csv(path, ["t", *self.names, *["trial"] * several], rows)


def inputs_beyond(
    times: np.ndarray, inputs: Mapping[str, np.ndarray], ranges: Mapping[str, Sequence[float]]
) -> Iterator[str]:
    """A sentence for each input that leaves the range that training saw."""
    for name, (low, high) in ranges.items():
        excess = np.nan_to_num(np.maximum(low - inputs[name], inputs[name] - high))
        if excess[row := excess.argmax()] > _BEYOND * (high - low):
            yield (
                f"{name} reaches {inputs[name][row]:.6g} at t = {times[row]:.6g}, beyond the range {low:.4g} to "
                f"{high:.4g} that training saw, so the network extrapolates"
            )


def short_warmups(network: Weights, warmup: int) -> list[str]:
    """Return a sentence if a warm-up of that many rows does not cover the plant's dead time."""
    observer = network.recording.observer
    if not observer or warmup > observer.dead_time:
        return []
    return [
        f"the plant has a dead time of {observer.dead_time} rows, so after a warm-up of {warmup} a run still depends "
        f"on inputs from before the record. Set warmup to {observer.dead_time + WARMUP}"
    ]


def _warn_if_outside(network: Weights, record: FromRecording, rows: np.ndarray, predicted: np.ndarray) -> None:
    assert network.region
    p, inputs = len(record.states), network.coordinates.supplied
    names, table = [*record.states, *inputs], np.hstack([predicted, rows[:, 1 + p :]])
    seen = {name: pair for name, pair in network.metrics.get("input_ranges", {}).items() if name in inputs}
    if beyond := list(inputs_beyond(rows[:, 0], dict(zip(names, table.T)), seen)):
        warnings.warn(f"{'; '.join(beyond)}.", RnnsynthWarning, stacklevel=4)
        return
    limits = network.coordinates.restore_box(np.column_stack([network.region.low, network.region.high]))
    variables = network.states + network.coordinates.names[len(network.outputs) :] + network.inputs
    low, high = limits[[variables.index(name) for name in names]].T
    for row, column in np.argwhere((table < low) | (table > high))[:1]:
        warnings.warn(
            f"at t = {rows[row, 0]:.6g}, {names[column]} = {table[row, column]:.6g} is well beyond the range on which "
            "the network was fitted, so it extrapolates.",
            RnnsynthWarning,
            stacklevel=4,
        )


def _as_numbers(labels: list[str]) -> np.ndarray:
    """Whole numbers or floats, if that is what they all are just as they are written; and else text."""
    for kind in (int, float):
        with suppress(ValueError, OverflowError):
            if all(str(kind(label)).removesuffix(".0") == label.removesuffix(".0") for label in labels):
                return np.array(list(map(kind, labels)))
    return np.array(labels)


def _filled(figures: Mapping[str, np.ndarray], states: Sequence[str]) -> dict[str, dict[str, float]]:
    """By predictor and by state, without those that are not numbers."""
    rows = {name: zip(states, values.tolist()) for name, values in figures.items()}
    found = {name: {state: value for state, value in row if np.isfinite(value)} for name, row in rows.items()}
    return {name: row for name, row in found.items() if row}


def predict(network: Weights, data: Any, warmup: int | None, options: Mapping[str, Any]) -> Prediction:
    from rnnsynth.recordings.build import checked_warmup, read_trials  # which load pydantic
    from rnnsynth.recordings.options import RecordingOptions
    from rnnsynth.validation import validated

    for key in options.keys() - _READING:
        raise InputError(f"{key}: predict has no such option. It has warmup, {', '.join(_READING)}.")
    record, reading = network.recording, validated(RecordingOptions, {**options, "warmup": warmup, "name": "the data"})
    inputs, p = network.coordinates.supplied, len(record.states)
    read = read_trials(data, reading, record.reading, record.states, inputs)
    label, trials = read.source, read.rows
    for note in read.notes_on_rows:
        warnings.warn(f"{label}: {note}.", RnnsynthWarning, stacklevel=3)
    runs, measured, warmups = [], [], []
    for number, rows in enumerate(trials):
        with at_place(
            f"{label}, trial {quote(read.labels[number]) if read.labels else number + 1}" if len(trials) > 1 else label
        ):
            length = checked_warmup(rows, reading.warmup)
            found, failure = with_baselines(network, rows, length, reading.hold)
        if failure:
            raise IntegrationError(f"{label}: the free run {failure}. Check the inputs' range.")
        runs.append(np.array(list(found.values())))
        warmups.append(length)
        measured += [np.full((length, p), np.nan), rows[length:, 1 : 1 + p]]
    if not trials:
        raise InputError(f"{label}: no row has a time. Fill the time column.")
    for text in short_warmups(network, min(warmups)):
        warnings.warn(f"{label}: {text}.", RnnsynthWarning, stacklevel=3)
    table, paths = np.concatenate(trials), np.concatenate(runs, axis=1)
    if network.region:
        _warn_if_outside(network, record, table, paths[0])
    pairs = {name: (path, np.concatenate(measured)) for name, path in zip(found, paths)}
    errors = _filled({name: rms_error(*pair, axis=0) for name, pair in pairs.items()}, record.states)
    fits = _filled({name: fit_percent(*pair) for name, pair in pairs.items()}, record.states)
    labels = np.repeat(_as_numbers(read.labels) if read.labels else np.arange(len(trials)), list(map(len, trials)))
    order = read.table_order
    return Prediction(table[order, 0], paths[0][order], record.states, labels[order], errors, fits)

"""Which rows of a table belong to which trial."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rnnsynth.recordings.tables import TRIAL, Column

_LABELS = {"subject", "id", "run", "session", "episode", "experiment", "participant", "patient", "animal", "replicate"}
_UNLABELLED = -1  # the number of the rows above the first label


def is_trial_name(name: str) -> bool:
    """Return whether the name is `trial`, or another that tells trials apart, such as `subject_id`."""
    return name.lower().removesuffix("_id") in {TRIAL, *_LABELS}


def trial_numbers(labels: Sequence[Any]) -> np.ndarray:
    """Number the trials in their order of appearance. An empty label repeats the one above, as merged cells do."""
    known: dict[str, int] = {}
    numbers = []
    current = _UNLABELLED
    for label in labels:
        text = str(label).strip()
        if text not in ("", "nan"):
            current = known.setdefault(text, len(known))
        numbers.append(current)
    return np.array(numbers)


def combined_numbers(numberings: Sequence[np.ndarray]) -> np.ndarray:
    """Number the trials that several columns tell apart together, such as a subject and a session."""
    if len(numberings) == 1:
        return numberings[0]
    return trial_numbers(list(zip(*(numbers.tolist() for numbers in numberings))))


def _label_text(label: Any) -> str:
    text = str(label).strip()
    return text.removesuffix(".0") if isinstance(label, float) else text


def label_texts(labels: Sequence[Any]) -> list[str]:
    """Return the label of each row as text. A whole number loses its point."""
    numbers = trial_numbers(labels).tolist()
    text_by_number = {_UNLABELLED: ""}
    for number, label in zip(numbers, labels):
        if number not in text_by_number:
            text_by_number[number] = _label_text(label)
    return [text_by_number[number] for number in numbers]


def steps_since_start(trials: np.ndarray) -> np.ndarray:
    """Return each row's time in steps, for a table without a time column."""
    row_count = len(trials)
    changes = np.count_nonzero(np.diff(trials))
    is_resumed = changes + 1 > len(np.unique(trials))
    rows_alternate = changes > row_count / 2
    if is_resumed and not rows_alternate:
        return np.arange(row_count)  # time went on while the block of another trial was recorded

    order = np.argsort(trials, kind="stable")
    grouped = trials[order]
    first_of_trial = np.searchsorted(grouped, grouped)
    steps = np.empty(row_count, dtype=int)
    steps[order] = np.arange(row_count) - first_of_trial
    return steps


def _restarts(times: np.ndarray, trials: np.ndarray) -> bool:
    """Return whether time goes back within a trial."""
    order = np.argsort(trials, kind="stable")
    goes_back = np.diff(times[order]) < 0
    is_same_trial = np.diff(trials[order]) == 0
    return bool(np.any(goes_back & is_same_trial))


def _repeats(times: np.ndarray, trials: np.ndarray) -> bool:
    """Return whether some trial has two rows at one time."""
    distinct = np.unique(np.column_stack([trials, times]), axis=0)
    return len(distinct) < len(times)


def _labelled(times: np.ndarray, trials: np.ndarray, columns: Mapping[int, Column]) -> tuple[np.ndarray, list[int]]:
    """Return what `with_labels` does, for times that should rise within a trial."""
    if not _repeats(times, trials) and not _restarts(times, trials):
        return trials, []

    goes_back = np.diff(times) < 0
    labelling = []
    numberings = [trials]
    for position, column in columns.items():
        numbers = trial_numbers(column.cells)
        changes = np.diff(numbers) != 0
        if changes.any() and (is_trial_name(column.name) or goes_back[changes].all()):
            labelling.append(position)
            numberings.append(numbers)
    return combined_numbers(numberings), labelling


def with_labels(times: np.ndarray, trials: np.ndarray, columns: Mapping[int, Column]) -> tuple[np.ndarray, list[int]]:
    """Return the trials as further columns tell them apart, and the positions of those columns.

    A label has a name such as `subject` in a table whose times repeat, or else changes only where time starts again.
    """
    steps = np.diff(times)
    may_be_newest_first = np.sum(steps < 0) > np.sum(steps > 0)
    directions = [-1, 1] if may_be_newest_first else [1]
    for direction in directions:
        finer, labelling = _labelled(direction * times, trials, columns)
        if not _restarts(direction * times, finer):
            return finer, labelling
    return trials, []

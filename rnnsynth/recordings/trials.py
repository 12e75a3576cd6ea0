"""Which rows of a table belong to which trial."""

from collections.abc import Sequence
from typing import Any

import numpy as np

_LABELS = {"subject", "id", "run", "session", "episode", "experiment", "participant", "patient", "animal", "replicate"}


def trial_numbers(labels: Sequence[Any]) -> np.ndarray:
    """Trials in their order of appearance. An empty label repeats the one above, as merged cells do."""
    known: dict[str, int] = {}
    numbers, current = [], -1
    for label in map(str.strip, map(str, labels)):
        current = current if label in ("", "nan") else known.setdefault(label, len(known))
        numbers.append(current)
    return np.array(numbers)


def label_texts(labels: Sequence[Any]) -> np.ndarray:
    """The label of each row as text, a whole number without its point."""
    texts = [
        text.removesuffix(".0") if isinstance(each, float) else text for each in labels for text in [str(each).strip()]
    ]
    numbers = trial_numbers(labels)
    first = dict(zip(numbers[::-1].tolist(), texts[::-1])) | {-1: ""}
    return np.array([first[number] for number in numbers.tolist()], dtype=object)


def _restarts(times: np.ndarray, trials: np.ndarray) -> bool:
    """Whether time goes back within a trial."""
    order = np.argsort(trials, kind="stable")
    return bool(((np.diff(times[order]) < 0) & (np.diff(trials[order]) == 0)).any())


def with_labels(
    times: np.ndarray, trials: np.ndarray, columns: dict[int, tuple[str, Sequence[Any]]]
) -> tuple[np.ndarray, list[int]]:
    """The trials, told apart by any columns that label them; and those columns.

    A label has a name such as `subject` in a table whose times repeat, or else changes only where time starts again.
    """
    back = np.diff(times) < 0
    if len(np.unique(np.column_stack([trials, times]), axis=0)) == len(times) and not _restarts(times, trials):
        return trials, []
    labels: list[int] = []
    keys = [trials]
    for index, (name, column) in columns.items():
        numbers = trial_numbers(column)
        changes = np.diff(numbers) != 0
        if changes.any() and (name.lower().removesuffix("_id") in _LABELS or back[changes].all()):
            labels, keys = [*labels, index], [*keys, numbers]
    split = trial_numbers(list(map(str, zip(*keys))))
    return (trials, []) if _restarts(times, split) else (split, labels)

"""Prediction for users: a table in, the free run and its errors out.

Rows hold time, the p measured states and the inputs other than time. An empty cell is NaN.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rnnsynth import reports
from rnnsynth.errors import InputError, IntegrationError, RnnsynthWarning, at_place, needing, quote
from rnnsynth.files import PathLike, counted, write_csv
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import fit_percent, rms_error
from rnnsynth.recordings.recording import WARMUP
from rnnsynth.simulation.baselines import with_baselines
from rnnsynth.simulation.results import free_name, state_column
from rnnsynth.summaries import Summarised, Topics

if TYPE_CHECKING:  # each of which is slow to load
    import pandas
    import xarray

    from rnnsynth.recordings.build import FileTrials
    from rnnsynth.recordings.options import RecordingOptions

_OPTIONS = ("time", "step", "decimal", "date_order", "encoding", "sheet", "dataset", "hold")
_INPUT_MARGIN = 0.05  # of an input's range. Another record of the same random signal often goes this far beyond it


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Summarised):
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
    measured: np.ndarray | None = None  # (rows, measured states), with NaN for an empty cell

    def __getitem__(self, name: str) -> np.ndarray:
        return self.states[:, state_column(name, self.names)]

    def __repr__(self) -> str:
        errors = [f"{name} {error:.3g}" for name, error in self.errors.get("network", {}).items()]
        scores = f"; RMS error {', '.join(errors)}" if errors else ""
        return f"Prediction({self._heading()}{scores})"

    def _heading(self) -> str:
        trials = counted(len(np.unique(self.trial)), "trial")
        return f"{counted(len(self.t), 'row')} of {', '.join(self.names)}, in {trials}"

    def _topics(self) -> Topics:
        errors = reports.error_table("after the warm-up", self.errors) if self.errors else []
        if self.fit_percent:
            errors.append(reports.fit_line(self.fit_percent))
        return {"Run": [f"Predicted {self._heading()}."], "Errors": errors}

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return a table with the columns `trial`, `t` and the states, and a row for each row of the data."""
        import pandas

        columns = {free_name("trial", self.names): self.trial, "t": self.t}
        return pandas.DataFrame(columns | dict(zip(self.names, self.states.T)))

    def to_xarray(self) -> "xarray.Dataset":
        """Return a variable for each state over (trial, t). It is NaN at a time that a trial does not have."""
        with needing("xarray", "to_xarray", "xarray, which is not installed. Install rnnsynth[xarray]."):
            import xarray

        table = self.to_dataframe()
        return xarray.Dataset.from_dataframe(table.set_index(list(table.columns[:2])))

    def save(self, path: PathLike) -> None:
        """Write a CSV file with columns t and the states. A last column `trial` has the trials' labels, if any."""
        header = ["t", *self.names]
        rows = np.column_stack([self.t, self.states]).tolist()
        has_labels = (self.trial != 0).any()
        if has_labels:
            labelled_rows = ([*row, label] for row, label in zip(rows, self.trial.tolist()))
            write_csv(path, [*header, "trial"], labelled_rows)
        else:
            write_csv(path, header, rows)


@dataclass(frozen=True)
class _PredictedTrial:
    paths: dict[str, np.ndarray]  # the measured states (rows, p), by predictor
    warmup: int
    targets: np.ndarray  # (rows, p): the measured states after the warm-up, and NaN within it


def predict(network: Weights, data: Any, warmup: int | None, options: Mapping[str, Any]) -> Prediction:
    """Return the prediction that `Network.predict` describes."""
    from rnnsynth.recordings.build import read_trials  # which loads pydantic

    recording = network.recording
    reading = _checked_options(options, warmup)
    table = read_trials(data, reading, recording.reading, recording.states, network.coordinates.supplied)
    for note in table.notes_on_rows:
        _warn(f"{table.source}: {note}.")
    if not table.rows:
        raise InputError(f"{table.source}: no row has a time. Fill the time column.")

    trials = [_predict_trial(network, table, number, reading) for number in range(len(table.rows))]
    for doubt in short_warmups(network, min(trial.warmup for trial in trials)):
        _warn(f"{table.source}: {doubt}.")
    longest_run = max(len(rows) - trial.warmup for rows, trial in zip(table.rows, trials))
    observer = network.recording.observer
    if observer and observer.horizon and longest_run > observer.horizon:
        _warn(
            f"{table.source}: the plant is unstable, so a free run follows it for about {observer.horizon} rows, and "
            f"this one has {longest_run}. Its later rows and its errors say nothing. Predict shorter pieces."
        )

    rows = np.concatenate(table.rows)
    paths = _joined_paths(trials)
    extrapolation = _extrapolation(network, rows, paths["network"])
    if extrapolation:
        _warn(extrapolation)

    targets = np.concatenate([trial.targets for trial in trials])
    errors = {predictor: rms_error(path, targets, axis=0) for predictor, path in paths.items()}
    fits = {predictor: fit_percent(path, targets) for predictor, path in paths.items()}
    order = table.table_order
    return Prediction(
        t=rows[order, 0],
        states=paths["network"][order],
        names=recording.states,
        trial=_row_labels(table)[order],
        errors=_by_state(errors, recording.states),
        fit_percent=_by_state(fits, recording.states),
        measured=rows[order, 1 : 1 + len(recording.states)],
    )


def _warn(message: str) -> None:
    """Warn from within `predict`, at the line that has called `Network.predict`."""
    warnings.warn(message, RnnsynthWarning, stacklevel=4)


def _checked_options(options: Mapping[str, Any], warmup: int | None) -> "RecordingOptions":
    from rnnsynth.recordings.options import RecordingOptions  # which loads pydantic
    from rnnsynth.validation import validated

    unknown = [name for name in options if name not in _OPTIONS]
    if unknown:
        raise InputError(f"{unknown[0]}: predict has no such option. It has warmup, {', '.join(_OPTIONS)}.")
    return validated(RecordingOptions, {**options, "warmup": warmup, "name": "the data"})


def _predict_trial(network: Weights, table: "FileTrials", number: int, reading: "RecordingOptions") -> _PredictedTrial:
    from rnnsynth.recordings.build import checked_warmup

    rows = table.rows[number]
    with at_place(_trial_place(table, number)):
        warmup = checked_warmup(rows, reading.warmup)
        run = with_baselines(network, rows, warmup, reading.hold)
    if run.failure:
        raise IntegrationError(f"{table.source}: the free run {run.failure}. Check the inputs' range.")

    p = len(network.recording.states)
    targets = np.concatenate([np.full((warmup, p), np.nan), rows[warmup:, 1 : 1 + p]])
    return _PredictedTrial(paths=run.paths, warmup=warmup, targets=targets)


def _trial_place(table: "FileTrials", number: int) -> str:
    """Return what messages call that trial."""
    if len(table.rows) == 1:
        return table.source
    label = quote(table.labels[number]) if table.labels else number + 1
    return f"{table.source}, trial {label}"


def _joined_paths(trials: list[_PredictedTrial]) -> dict[str, np.ndarray]:
    """Return each predictor's path (rows, p) through all trials."""
    stacks = [np.array(list(trial.paths.values())) for trial in trials]  # each (predictors, rows, p)
    return dict(zip(trials[0].paths, np.concatenate(stacks, axis=1)))


def _row_labels(table: "FileTrials") -> np.ndarray:
    """Return the label of each row's trial. Trials without labels are numbered from 0."""
    labels = _as_numbers(table.labels) if table.labels else np.arange(len(table.rows))
    return np.repeat(labels, [len(rows) for rows in table.rows])


def _as_numbers(labels: list[str]) -> np.ndarray:
    """Return the labels as whole numbers or floats, if that changes the spelling of none; and else as text."""
    for number_type in (int, float):
        with suppress(ValueError, OverflowError):
            numbers = [number_type(label) for label in labels]
            spellings = [str(number).removesuffix(".0") for number in numbers]
            if spellings == [label.removesuffix(".0") for label in labels]:
                return np.array(numbers)
    return np.array(labels)


def _by_state(scores: Mapping[str, np.ndarray], states: Sequence[str]) -> dict[str, dict[str, float]]:
    """Return each predictor's scores (p,) by the states' names, without those that are not finite."""
    named_scores = {}
    for predictor, values in scores.items():
        finite = {state: value for state, value in zip(states, values.tolist()) if np.isfinite(value)}
        if finite:
            named_scores[predictor] = finite
    return named_scores


def inputs_beyond(
    times: np.ndarray, inputs: Mapping[str, np.ndarray], ranges: Mapping[str, Sequence[float]]
) -> Iterator[str]:
    """Yield a sentence for each input that leaves the range (low, high) that training saw."""
    for name, (low, high) in ranges.items():
        values = inputs[name]
        excess = np.nan_to_num(np.maximum(low - values, values - high))
        row = excess.argmax()
        if excess[row] > _INPUT_MARGIN * (high - low):
            yield (
                f"{name} reaches {values[row]:.6g} at t = {times[row]:.6g}, beyond the range {low:.4g} to "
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


def _extrapolation(network: Weights, rows: np.ndarray, predicted: np.ndarray) -> str | None:
    """Return a warning if an input leaves its range in training, or else if any variable leaves the region's box."""
    if not network.region:
        return None
    states = network.recording.states
    inputs = network.coordinates.supplied
    names = [*states, *inputs]
    times = rows[:, 0]
    values = np.hstack([predicted, rows[:, 1 + len(states) :]])

    stored_ranges = network.metrics.get("input_ranges", {})
    input_ranges = {name: limits for name, limits in stored_ranges.items() if name in inputs}
    sentences = list(inputs_beyond(times, dict(zip(names, values.T)), input_ranges))
    if sentences:
        return f"{'; '.join(sentences)}."

    low, high = _fitted_limits(network, names).T
    cells_outside = np.argwhere((values < low) | (values > high))
    if not len(cells_outside):
        return None
    row, column = cells_outside[0]
    return (
        f"at t = {times[row]:.6g}, {names[column]} = {values[row, column]:.6g} is well beyond the range on which "
        "the network was fitted, so it extrapolates."
    )


def _fitted_limits(network: Weights, names: Sequence[str]) -> np.ndarray:
    """Return the lowest and highest value (names, 2) of those states and inputs of the user's within the region."""
    assert network.region
    limits = network.coordinates.restore_box(np.column_stack([network.region.low, network.region.high]))
    latent_names = network.coordinates.names[len(network.outputs) :]
    variables = network.states + latent_names + network.inputs
    return limits[[variables.index(name) for name in names]]

"""The cutting of a record into segments, and the holding out of some rows to judge models on."""

from dataclasses import dataclass

import numpy as np

from rnnsynth.numerics.state_space import FITTED, SCORED, WATCHED, Segments, mean_squares
from rnnsynth.recordings.recording import WARMUP, default_warmup
from rnnsynth.training.identification.state_space.record import ScaledRecord

_MORE_FOLDS = 4  # parts of a short record that are held out in turn, after its validation rows

# The measured cells that the budget pays for.
_UNDRIVEN_CELLS = 6000  # in a search
_DRIVEN_CELLS = 12_000  # in a search
_FINAL_CELLS = 24_000  # in the last fit

# The length of a fitted segment.
_LONGEST = 2000  # rows
_FORCED_SEGMENT = 100  # time scales, under teacher forcing
_INTEGRAL_SEGMENT = 150  # time scales. An integral's misfit is a random walk, which over more would rule the fit

_SCORED = 600  # rows of a validation run, at most
_LONGEST_TRIALS = 7  # all validation runs together have as many rows as this many of the greatest length
_PARTS = 6  # into which the runs of a lone fold are grouped: as many as a long record has blocks of validation rows

# Under teacher forcing, the held-out rows take turns: some only force the run, and the next are forecast.
_WATCHING = 10  # time scales
_FORECASTING = 5

Masks = list[np.ndarray]  # for each table of a record, true at the rows that are held out


@dataclass(frozen=True)
class TrialShape:
    """How the validation runs of a driven record are laid out, in rows."""

    dead_time: int = 0  # by which their warm-ups are longer than usual
    run_up: int = 600  # before the rows that are held out, so that a drift has time to show
    horizon: int | None = None  # for an unstable plant: the most for which they run free, without any run-up


@dataclass(frozen=True)
class Fold:
    """One way to hold rows out."""

    held: Masks
    fitted: Segments
    # For a driven record: runs as a user makes them, from a warm-up on through rows that are held out. Without inputs
    # the start is all that a run knows, so the held-out rows are scored within the fitted runs.
    trials: Segments | None = None

    @property
    def scored(self) -> Segments:
        return self.trials or self.fitted


def held_out_masks(record: ScaledRecord) -> list[Masks]:
    """The first holds out the validation rows. In a short record, the others hold out the rest in turn."""
    validation = np.concatenate([table[:, -1] == 1 for table in record.tables])
    masks = [validation]
    if record.is_short:
        for part in np.array_split(np.flatnonzero(~validation), _MORE_FOLDS):
            masks.append(np.isin(np.arange(record.rows), part))
    ends = np.cumsum([len(table) for table in record.tables])
    return [np.split(mask, ends[:-1]) for mask in masks]


def folds_of(record: ScaledRecord, shape: TrialShape) -> list[Fold]:
    folds = []
    for held in held_out_masks(record):
        pieces = _pieces(record, held)
        trials = _trials(record, held, shape) if record.inputs else None
        if trials and not record.is_short:
            mostly_fitted = [piece for piece in pieces if (piece[:, -1] == FITTED).mean() > 0.5]
            pieces = _some(mostly_fitted or pieces, _DRIVEN_CELLS / record.size)
        elif not record.is_short:
            pieces = _some_of_each_kind(pieces, _UNDRIVEN_CELLS / record.size)
        folds.append(Fold(held, Segments.of(pieces, record.size), trials))
    return folds


def whole_record(record: ScaledRecord) -> Segments:
    """Return segments with nothing held out."""
    pieces = _pieces(record, [np.zeros(len(table), bool) for table in record.tables])
    return Segments.of(_some(pieces, _FINAL_CELLS / record.size), record.size)


def held_out_errors(paths: list[np.ndarray], folds: list[Fold]) -> np.ndarray:
    """Return the RMS error on the scored rows of each fold, from the paths (S, R, n) through its scored segments.

    A lone fold of trials counts as several parts, so that its errors have a scatter too.
    """
    parts = _PARTS if len(folds) == 1 and folds[0].trials else 1
    errors = []
    for path, fold in zip(paths, folds):
        segments = fold.scored
        with_scored_rows = np.flatnonzero(segments.scored.any(axis=1))
        for group in np.array_split(with_scored_rows, parts)[: len(with_scored_rows)]:
            is_member = np.isin(np.arange(len(segments)), group)
            errors.append(np.sqrt(mean_squares(path, segments, segments.scored * is_member[:, None]).mean()))
    return np.array(errors or [np.inf])


def _segment_length(record: ScaledRecord) -> float:
    """Return it in rows. It is no longer than the table in which a typical row lies."""
    lengths = [len(table) for table in record.tables]
    typical = float(np.median(np.repeat(lengths, lengths)))
    if record.teacher_rate:
        return min(typical, _FORCED_SEGMENT / record.step)
    if record.has_integrals:
        return min(typical, _LONGEST, _INTEGRAL_SEGMENT / record.step)
    return min(typical, _LONGEST)


def _pieces(record: ScaledRecord, held: Masks) -> list[np.ndarray]:
    """Return the tables cut into pieces of about one length, with each row's use as the last column."""
    length = _segment_length(record)
    pieces = []
    for table, mask in zip(record.tables, held):
        uses = np.where(mask, SCORED, FITTED)
        if record.teacher_rate:
            is_watching = table[:, 0] % (_WATCHING + _FORECASTING) < _WATCHING
            uses[mask & is_watching] = WATCHED
        pieces += np.array_split(np.column_stack([table[:, :-1], uses]), max(1, round(len(table) / length)))

    # Each piece must begin with fitted rows, from which its start is found.
    if record.inputs:
        trimmed = [piece[np.argmax(piece[:, -1] == FITTED) :] for piece in pieces]
        return [piece for piece in trimmed if (piece[:, -1] == FITTED).sum() > 1]
    for piece in pieces:
        piece[: 1 + min(WARMUP, len(piece) // 6), -1] = FITTED
    return pieces


def _some(pieces: list[np.ndarray], rows: float) -> list[np.ndarray]:
    """Return evenly spread pieces with about that many rows in all."""
    available = max(sum(len(piece) for piece in pieces), 1)
    count = int(np.ceil(len(pieces) * min(1, rows / available)))
    places = (np.arange(count) + 0.5) * len(pieces) / max(count, 1)
    return [pieces[place] for place in places.astype(int)]


def _some_of_each_kind(pieces: list[np.ndarray], rows: float) -> list[np.ndarray]:
    """Return about that many rows of pieces without scored rows, and half as many of those with the most."""
    unscored = [piece for piece in pieces if not (piece[:, -1] == SCORED).any()]
    scored = [piece for piece in pieces if (piece[:, -1] == SCORED).any()]
    scored.sort(key=lambda piece: -np.sum(piece[:, -1] == SCORED))
    return _some(unscored, rows) + scored[: len(_some(scored, rows / 2))]


def _trial_spans(mask: np.ndarray, warmup: int, shape: TrialShape) -> list[slice]:
    """Return the rows of each validation run in one table, with its warm-up."""
    horizon = shape.horizon
    spans = []
    for first, end in np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2):
        if horizon is None:
            spans.append(slice(max(first - shape.run_up, 0), min(end, first + _SCORED)))
        else:
            spans += [slice(row - warmup, min(end, row + horizon)) for row in range(max(first, warmup), end, horizon)]
    return spans


def _trials(record: ScaledRecord, held: Masks, shape: TrialShape) -> Segments | None:
    pieces = []
    for table, mask in zip(record.tables, held):
        warmup = max(default_warmup(len(table)), 2) + shape.dead_time
        for span in _trial_spans(mask, warmup, shape):
            uses = np.where(mask[span], SCORED, WATCHED)
            uses[:warmup] = FITTED
            if (uses == SCORED).any():
                pieces.append(np.column_stack([table[span, :-1], uses]))
    if not pieces:
        return None
    return Segments.of(_some(pieces, _LONGEST_TRIALS * (shape.run_up + _SCORED)), record.size)

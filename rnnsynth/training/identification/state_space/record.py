"""A recording in unit coordinates, cut into segments with some rows held out."""

from dataclasses import dataclass

import numpy as np

from rnnsynth.activations import ACTIVATIONS, Activation
from rnnsynth.analysis.forecast import runs_free
from rnnsynth.numerics.state_space import FITTED, SCORED, WATCHED, Segments
from rnnsynth.recordings.recording import WARMUP, default_warmup
from rnnsynth.recordings.scales import time_scale_in_rows
from rnnsynth.recordings.stretches import VALIDATION, Stretches
from rnnsynth.settings import Settings
from rnnsynth.training.identification.validation import WINDOW

_SHORT, _FOLDS = 3000, 4  # with fewer rows one validation is mostly luck, so that many more parts are held out in turn
_SEARCH_VALUES, _DRIVEN_VALUES, _FINAL_VALUES = 6000, 12_000, 24_000  # fitted cells, for which the budget pays
_LONGEST, _PULLED_SEGMENT = 2000, 100  # of a segment: in rows, and in time scales for a pulled one
_INTEGRAL_SEGMENT = 150  # time scales. An integral's misfit is a random walk, which over more would rule the fit
_RUN_UP, _SCORED = 600, 600  # rows of a trial before those held out, so that a drift has time to show; and of those
_TRIAL_VALUES = 8000  # rows of all trials
PULL = 0.3  # per time scale, for a long undriven record. Chaos parts orbits more slowly than that
_ROWS_PER_TIME_SCALE = 4  # to which such a record is thinned
_DRIFT = 1 / 100  # a state may be an integral if its time scale is over this share of the record
_WATCHING, _FORECASTING = 10, 5  # time scales for which its held-out rows pull the run, and are then forecast


@dataclass(frozen=True)
class Fold:
    """One way to hold rows out."""

    fitted: Segments
    # For a driven record: runs as a user makes them, from a warm-up on through rows that are held out. Without inputs
    # the start is all that a run knows, so the held-out rows are scored within the fitted runs.
    trials: Segments | None = None

    @property
    def scored(self) -> Segments:
        return self.trials or self.fitted


@dataclass(frozen=True)
class ScaledRecord:
    tables: list[np.ndarray]  # rows of time, states and inputs in unit coordinates, and 1 for a validation row
    centre: np.ndarray  # of the states and inputs
    scale: np.ndarray
    time_scale: float
    size: int  # the measured states
    pull: float
    activation: Activation
    drifting: np.ndarray  # (size,), true for an integral: a state on which no rate depends

    @staticmethod
    def _of(data: Stretches, settings: Settings, time_scale: float, drifting: np.ndarray) -> "ScaledRecord":
        rows = np.concatenate(data.known)[:, 1:-1]
        centre, scale = rows.mean(axis=0), np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), 1.0)
        pull, tables = 0.0 if runs_free(data, rows.shape[1] > data.size) else PULL, []
        step = np.median(np.diff(max(data.known, key=len)[:, 0]))
        stride = max(1, int(time_scale / step / _ROWS_PER_TIME_SCALE)) if pull else 1
        for each in (each[::stride] for each in data.known if len(each) > stride):
            times, values = (each[:, 0] - each[0, 0]) / time_scale, (each[:, 1:-1] - centre) / scale
            tables.append(np.column_stack([times, values, each[:, -1] == VALIDATION]))
        return ScaledRecord(
            tables, centre, scale, time_scale, data.size, pull, ACTIVATIONS[settings.activation], drifting
        )

    @staticmethod
    def views(data: Stretches, settings: Settings) -> list["ScaledRecord"]:
        """The plain view, and before it another if some driven states wander so slowly that they may be integrals."""
        p, plain = data.size, ScaledRecord._of(data, settings, data.time_scale, np.zeros(data.size, bool))
        lags = [
            time_scale_in_rows([rows[:, [0, 1 + column]] for rows in data.known], 1, np.zeros(1))
            for column in range(len(plain.centre) if plain.inputs else 0)
        ]
        drifting = np.array(lags[:p]) > max(_DRIFT * max(map(len, data.known)), min(lags[p:], default=0))
        if not drifting.any():
            return [plain]
        return [ScaledRecord._of(data, settings, max(min(lags[p:]), 2) * plain.step * data.time_scale, drifting), plain]

    @property
    def inputs(self) -> int:
        return len(self.centre) - self.size

    @property
    def rows(self) -> int:
        return sum(map(len, self.tables))

    @property
    def step(self) -> float:
        return float(np.median(np.concatenate([np.diff(table[:, 0]) for table in self.tables])))

    @property
    def is_short(self) -> bool:
        return self.rows < _SHORT and not self.pull

    @property
    def window(self) -> float:
        """The time over which a model's state is estimated from a warm-up, in the recording's unit."""
        return self.time_scale * (2 * WINDOW if self.pull else max(WINDOW, WARMUP * self.step))

    def _pieces(self, held: np.ndarray) -> list[np.ndarray]:
        """The tables cut into pieces of about one length, with each row's use as the last column."""
        lengths = list(map(len, self.tables))
        driven = min(_LONGEST, _INTEGRAL_SEGMENT / self.step if self.drifting.any() else np.inf)
        length = min(_PULLED_SEGMENT / self.step if self.pull else driven, np.median(np.repeat(lengths, lengths)))
        found = []
        for table, mask in zip(self.tables, np.split(held, np.cumsum(lengths)[:-1])):
            uses = np.where(mask, SCORED, FITTED)
            if self.pull:
                uses[mask & (table[:, 0] % (_WATCHING + _FORECASTING) < _WATCHING)] = WATCHED
            found += np.array_split(np.column_stack([table[:, :-1], uses]), max(1, round(len(table) / length)))
        for piece in found if not self.inputs else ():  # its start needs some rows
            piece[: 1 + min(WARMUP, len(piece) // 6), -1] = FITTED
        kept = (piece[np.argmax(piece[:, -1] == FITTED) :] for piece in found)
        return [piece for piece in kept if (piece[:, -1] == FITTED).sum() > 1] if self.inputs else found

    def _some(self, pieces: list[np.ndarray], values: int) -> list[np.ndarray]:
        """Evenly spread, with about that many measured cells."""
        count = int(np.ceil(len(pieces) * min(1, values / self.size / max(sum(map(len, pieces)), 1))))
        return [pieces[index] for index in ((np.arange(count) + 0.5) * len(pieces) / max(count, 1)).astype(int)]

    def _trials(self, held: np.ndarray) -> Segments | None:
        if not self.inputs:
            return None
        found = []
        for table, mask in zip(self.tables, np.split(held, np.cumsum(list(map(len, self.tables)))[:-1])):
            for first, end in np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2):
                rows = slice(max(first - _RUN_UP, 0), min(end, first + _SCORED))
                uses = np.where(mask[rows], SCORED, WATCHED)
                uses[: max(default_warmup(len(table)), 2)] = FITTED
                found += [np.column_stack([table[rows, :-1], uses])] * bool((uses == SCORED).any())
        return Segments.of(self._some(found, _TRIAL_VALUES * self.size), self.size) if found else None

    def folds(self) -> list[Fold]:
        """The first holds out the validation rows. In a short record, the others hold out the rest in turn."""
        masks = [np.concatenate([table[:, -1] == 1 for table in self.tables])]
        if self.is_short:
            parts = np.array_split(np.flatnonzero(~masks[0]), _FOLDS)
            masks += [np.isin(np.arange(self.rows), part) for part in parts]
            return [Fold(Segments.of(self._pieces(mask), self.size), self._trials(mask)) for mask in masks]
        pieces, trials = self._pieces(masks[0]), self._trials(masks[0])
        if trials:
            usable = [piece for piece in pieces if (piece[:, -1] == FITTED).mean() > 0.5] or pieces
            return [Fold(Segments.of(self._some(usable, _DRIVEN_VALUES), self.size), trials)]
        kinds = [[piece for piece in pieces if (piece[:, -1] == SCORED).any() == held] for held in (False, True)]
        kinds[1].sort(key=lambda piece: -np.sum(piece[:, -1] == SCORED))
        fitted, scored = (
            self._some(kinds[0], _SEARCH_VALUES),
            kinds[1][: len(self._some(kinds[1], _SEARCH_VALUES // 2))],
        )
        return [Fold(Segments.of(fitted + scored, self.size))]

    def whole(self) -> Segments:
        return Segments.of(self._some(self._pieces(np.zeros(self.rows, bool)), _FINAL_VALUES), self.size)

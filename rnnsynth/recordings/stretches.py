"""A recording as stretches without gaps, split into training, validation and test, and embedded where needed."""

from dataclasses import dataclass

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.recordings.embedding import embedded, find_dimension
from rnnsynth.recordings.recording import Recording, default_warmup
from rnnsynth.recordings.scales import estimate_noise, input_period, time_scale_in_rows
from rnnsynth.systems.regions import Region

TRAINING, VALIDATION, TEST = range(3)
_KNOWN = 0.85  # of the rows, in time order. The rest are the test, unless the spec names test records
# The shares of all rows at which validation begins and ends.
_VALIDATION, _SHORT_VALIDATION, _SHORT = (0.25, 0.31, 0.6, 0.66), (0.4, 0.55), 170
# A long driven record has enough for six blocks, whose scatter then tells a real gain from luck.
_SPREAD_VALIDATION, _LONG = tuple(0.1 + 0.14 * block + edge for block in range(6) for edge in (0, 0.02)), 3000
_GAP = 12  # median steps
_PER_TIME_SCALE = 25  # rows; a long recording that has more is averaged down to this
_NEAR = 0.25  # distance from the data, in half ranges, that still counts as near


@dataclass(frozen=True)
class HeldOut:
    """Rows of time, measured states and inputs, as they were recorded. The first `warmup` only set the state."""

    rows: np.ndarray
    warmup: int
    label: str = ""  # of a test record


@dataclass(frozen=True)
class Stretches:
    """Each stretch has rows of time, states and inputs. Only `test` holds test rows, or depends on them."""

    states: tuple[str, ...]  # the measured ones, then their delayed copies
    region: Region  # a tube around the rows
    training: list[np.ndarray]
    validation: list[np.ndarray]
    known: list[np.ndarray]  # those two uncut and without copies, with each row's role as a last column
    test: list[HeldOut]
    time_scale: float
    noise: np.ndarray  # estimated standard deviation, for each state
    dimension: int
    delay: float | None
    notes: list[str]

    @property
    def size(self) -> int:
        """The number of measured states."""
        return len(self.states) // self.dimension

    @property
    def spread(self) -> np.ndarray:
        """Their standard deviations."""
        return np.concatenate(self.known)[:, 1 : 1 + self.size].std(axis=0) + 1e-300

    @property
    def input_ranges(self) -> np.ndarray:
        """(k, 2): the lowest and the highest value of each input, outside the test."""
        inputs = np.concatenate(self.known)[:, 1 + self.size : -1]
        return np.column_stack([inputs.min(axis=0), inputs.max(axis=0)])

    @property
    def measured_region(self) -> Region:
        return self.region.restricted([*range(self.size), *range(len(self.states), len(self.region.low))])

    def is_near(self, path: np.ndarray) -> bool:
        """Whether a long orbit keeps to the data. It may make brief excursions, which a recording can miss."""
        region = self.region if path.shape[1] == len(self.region.low) else self.measured_region
        return bool((np.abs(region.to_unit(path)) < 1.3).all() and region.contains(path).mean() > 0.98)


def _validation_rows(inputs: np.ndarray) -> np.ndarray:
    """A mask for the known rows, whose inputs are (N, k). An experiment that is repeated has the same rows held out of
    every repeat, since a model that merely recalls the other repeats would otherwise pass."""
    count, driven = len(inputs), bool(inputs.shape[1])
    shares = _SHORT_VALIDATION if count < _SHORT else _SPREAD_VALIDATION if driven and count >= _LONG else _VALIDATION
    if driven and (period := input_period(inputs)) and period >= _SHORT:
        count, shares = period, _VALIDATION
    return np.searchsorted(np.round(np.array(shares) / _KNOWN * count), np.arange(len(inputs)) % count, "right") % 2


def _with_roles(stretches: list[np.ndarray], known: float, size: int) -> list[np.ndarray]:
    lengths = list(map(len, stretches))
    roles, inputs = np.full(sum(lengths), TEST), np.concatenate(stretches)[: round(known * sum(lengths)), 1 + size :]
    roles[: len(inputs)] = _validation_rows(inputs)
    return [np.column_stack(pair) for pair in zip(stretches, np.split(roles, np.cumsum(lengths)[:-1]))]


def in_role(stretches: list[np.ndarray], role: int) -> list[np.ndarray]:
    """The runs of two or more rows that have it, without the column of roles."""
    pieces = (piece for rows in stretches for piece in np.split(rows, np.flatnonzero(np.diff(rows[:, -1])) + 1))
    return [piece[:, :-1] for piece in pieces if len(piece) >= 2 and piece[0, -1] == role]


def held_out(stretches: list[np.ndarray], role: int) -> list[HeldOut]:
    """Each run of rows in that role, after all the rows before it. One that begins a stretch gives up its own first."""
    found = []
    for rows in stretches:
        for first, end in np.flatnonzero(np.diff(rows[:, -1] == role, prepend=False, append=False)).reshape(-1, 2):
            if (warmup := int(first) or default_warmup(end)) < end:
                found.append(HeldOut(rows[:end, :-1], warmup))
    return found


def _tube(stretches: list[np.ndarray], noise: np.ndarray) -> Region:
    points = np.concatenate(stretches)[:, 1:]
    middle, half = (points.max(axis=0) + points.min(axis=0)) / 2, np.ptp(points, axis=0) / 2
    half = (1 + _NEAR) * np.where(half > 0, half, np.maximum(np.abs(middle), 1.0))
    # Farthest-point sampling keeps the rare excursions that every n-th row would miss.
    points = points[:: 1 + len(points) // 20_000]
    unit, chosen, distances = points / half, [0], np.full(len(points), np.inf)
    while len(chosen) < 1500 and distances.max() > 0.02:
        distances = np.minimum(distances, np.linalg.norm(unit - unit[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    radius = _NEAR / (1 + _NEAR) + distances.max() + float(np.linalg.norm(noise / half[: len(noise)]))
    return Region(middle - half, middle + half, points[chosen], float(radius))


def _without_gaps(trials: list[np.ndarray], step: float, notes: list[str]) -> list[np.ndarray]:
    pieces = [part for rows in trials for part in np.split(rows, np.flatnonzero(np.diff(rows[:, 0]) > _GAP * step) + 1)]
    stretches = [piece for piece in pieces if len(piece) >= 3]
    if len(pieces) > len(trials):
        notes.append(f"the recording was cut at {len(pieces) - len(trials)} gap(s) of over {_GAP} steps")
    if len(stretches) < len(pieces):
        notes.append(f"{len(pieces) - len(stretches)} stretch(es) of fewer than 3 rows were dropped")
    return stretches


def _scales(known: list[np.ndarray], size: int) -> tuple[np.ndarray, float]:
    """The noise, and the time scale in rows."""
    training = in_role(known, TRAINING)
    noise = estimate_noise(training, size)
    return noise, time_scale_in_rows(training, size, noise)


def _coarser(known: list[np.ndarray], size: int, notes: list[str]) -> tuple[list[np.ndarray], int]:
    """With each block of rows as one, if the recording is long and finely sampled; and the rows in a block."""
    (noise, lag), lengths = _scales(known, size), list(map(len, known))
    if (block := int(min(lag / _PER_TIME_SCALE, sum(lengths) / _KNOWN / 10_000, max(lengths) / 20))) <= 1:
        return known, 1
    blocks = [rows[: len(rows) // block * block].reshape(-1, block, rows.shape[1]) for rows in known]
    noisy = (noise > 1e-4 * np.concatenate(in_role(known, TRAINING))[:, 1 : 1 + size].std(axis=0)).any()
    notes.append(
        f"the recording is finely sampled, so each {block} rows were {'averaged' if noisy else 'thinned'} to one"
    )
    merged = [(rows.mean(axis=1) if noisy else rows[:, 0], rows[:, :, -1].max(axis=1)) for rows in blocks]
    return [np.column_stack([rows[:, :-1], roles]) for rows, roles in merged if len(rows) >= 3], block


def prepare(recording: Recording) -> Stretches:
    size, notes = len(recording.states), list(recording.notes)
    too_few = InputError(
        f"{recording.place}: too few rows are left between the gaps and after the delay embedding. "
        "Give longer stretches, or a smaller embedding."
    )
    steps = np.concatenate([np.diff(trial[:, 0]) for trial in recording.trials])
    if len(steps) < 10 or not (stretches := _without_gaps(recording.trials, float(np.median(steps)), notes)):
        raise too_few
    stretches = _with_roles(stretches, 1.0 if recording.tests else _KNOWN, size)
    known = [rows for each in stretches if len(rows := each[each[:, -1] != TEST]) >= 2]
    test = [HeldOut(*each) for each in recording.tests] or held_out(stretches, TEST)
    if max(map(len, in_role(known, TRAINING)), default=0) < 3 or not test:
        raise too_few
    known, block = _coarser(known, size, notes)
    noise, lag = _scales(known, size)
    delay = recording.delay or max(round(lag), 1) * block * float(np.median(steps))
    dimension = recording.dimension or find_dimension(in_role(known, TRAINING), size, delay, noise)
    states = [name + f"_lag{copy}" * bool(copy) for copy in range(dimension) for name in recording.states]
    copied = embedded(known, size, dimension, delay) if dimension > 1 else known
    training, validation, noise = in_role(copied, TRAINING), in_role(copied, VALIDATION), np.tile(noise, dimension)
    if not validation or max(map(len, training), default=0) < 3:
        raise too_few
    time_scale = lag * float(np.mean(np.concatenate([np.diff(rows[:, 0]) for rows in known])))
    region, lagged = _tube(training + validation, noise), delay if dimension > 1 else None
    return Stretches(
        tuple(states), region, training, validation, known, test, time_scale, noise, dimension, lagged, notes
    )

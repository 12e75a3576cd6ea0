"""A recording as stretches without gaps, split into training, validation and test, and embedded where needed.

A stretch is an array (R, 1 + size + k), whose rows have the time, the `size` measured states and the k inputs. A
stretch "with roles" has one more column, last, which says whether a row is for training, validation or the test. The
rows outside the test are called known.

`prepare` does these steps:

1. It cuts the trials at their gaps.
2. It gives each row its role, and sets the test aside. No later step sees the test.
3. It merges the rows of a long recording that is sampled more finely than is of use.
4. It estimates the noise and the time scale, from the training rows.
5. It adds delayed copies of the states, if they are asked for or found to be needed.
6. It lays a tube around the rows.
"""

from dataclasses import dataclass

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.recordings.embedding import embedded, find_dimension
from rnnsynth.recordings.recording import Recording, default_warmup
from rnnsynth.recordings.scales import estimate_noise, input_period, time_scale_in_rows
from rnnsynth.recordings.surroundings import tube_around
from rnnsynth.systems.regions import Region

# The roles. They are numbers, since they stand in a column of the rows. A merged row gets the highest of its rows'.
TRAINING = 0
VALIDATION = 1
TEST = 2

_FEWEST_STEPS = 10  # between the rows of all trials
_FEWEST_STRETCH_ROWS = 3  # a shorter stretch is dropped, and some run of training rows must be this long
_GAP = 12  # median steps. A longer step cuts a trial in two. Shorter ones are bridged, as where a few rows are missing

_KNOWN_SHARE = 0.85  # of the rows, in time order. The rest are the test, unless the spec names test records
# The blocks of validation rows. Each is the pair of the shares of all rows at which it begins and ends.
_USUAL_BLOCKS = ((0.25, 0.31), (0.6, 0.66))
_SHORT_RECORD = 170  # known rows. With fewer, a usual block would have under a dozen
_SHORT_RECORD_BLOCKS = ((0.4, 0.55),)
# A long driven record has enough for six blocks, whose scatter then tells a real gain from luck.
_LONG_RECORD = 3000  # known rows
_LONG_RECORD_BLOCKS = tuple((begin, begin + 0.02) for begin in 0.1 + 0.14 * np.arange(6))

# Rows are merged only as far as leaves all three of these.
_ROWS_PER_TIME_SCALE = 25  # more of them add cost, and show little more of the orbit
_ROWS_IN_ALL = 10_000  # with the test's. A shorter recording is cheap as it is
_ROWS_IN_LONGEST_STRETCH = 20
# Averaging lowers the noise, but also flattens the orbit a little. So rows with less noise than this are thinned.
_NEGLIGIBLE_NOISE = 1e-4  # of a state's standard deviation

# An orbit keeps to the data if it meets both of these. They allow brief excursions, which a recording can miss.
_FARTHEST_EXCURSION = 1.3  # from the middle of the tube's box, in its half widths
_SHARE_IN_TUBE = 0.98  # of its points
_TINY = 1e-300  # keeps a constant state from being divided by zero


@dataclass(frozen=True)
class HeldOut:
    """Rows of time, measured states and inputs, as they were recorded. The first `warmup` only set the state."""

    rows: np.ndarray
    warmup: int
    label: str = ""  # of a test record


@dataclass(frozen=True)
class Stretches:
    """A recording that is ready for training. Only `test` holds test rows, or depends on them."""

    states: tuple[str, ...]  # the measured ones, then their delayed copies
    region: Region  # a tube around the rows
    training: list[np.ndarray]  # each has rows of time, all those states and the inputs
    validation: list[np.ndarray]  # likewise
    known: list[np.ndarray]  # those two uncut and without copies, with each row's role as a last column
    test: list[HeldOut]
    time_scale: float  # the time in which the fastest state's autocorrelation falls to 3/4
    noise: np.ndarray  # the estimated standard deviation, for each state
    dimension: int  # of the delay embedding, which is 1 without copies
    delay: float | None  # between the copies, if there are any
    notes: list[str]

    @property
    def size(self) -> int:
        """The number of measured states."""
        return len(self.states) // self.dimension

    @property
    def spread(self) -> np.ndarray:
        """The standard deviation (size,) of each measured state, outside the test."""
        return np.concatenate(self.known)[:, 1 : 1 + self.size].std(axis=0) + _TINY

    @property
    def input_ranges(self) -> np.ndarray:
        """The lowest and the highest value (k, 2) of each input, outside the test."""
        inputs = np.concatenate(self.known)[:, 1 + self.size : -1]
        return np.column_stack([inputs.min(axis=0), inputs.max(axis=0)])

    @property
    def measured_region(self) -> Region:
        """The tube in the measured states and the inputs, without the delayed copies."""
        measured_columns = range(self.size)
        input_columns = range(len(self.states), len(self.region.low))
        return self.region.restricted([*measured_columns, *input_columns])

    def is_near(self, path: np.ndarray) -> bool:
        """Return whether a long orbit keeps to the data. Its rows have states and inputs, with or without copies."""
        has_every_column = path.shape[1] == len(self.region.low)
        region = self.region if has_every_column else self.measured_region
        is_bounded = (np.abs(region.to_unit(path)) < _FARTHEST_EXCURSION).all()
        return bool(is_bounded and region.contains(path).mean() > _SHARE_IN_TUBE)


def _steps(stretches: list[np.ndarray]) -> np.ndarray:
    """Return the times between consecutive rows, of all stretches together."""
    return np.concatenate([np.diff(rows[:, 0]) for rows in stretches])


def _without_gaps(trials: list[np.ndarray], median_step: float, notes: list[str]) -> list[np.ndarray]:
    """Return the stretches between the trials' gaps. What is cut or dropped goes into the notes."""
    pieces = []
    for rows in trials:
        is_gap = np.diff(rows[:, 0]) > _GAP * median_step
        pieces += np.split(rows, np.flatnonzero(is_gap) + 1)
    gap_count = len(pieces) - len(trials)
    if gap_count:
        notes.append(f"the recording was cut at {gap_count} gap(s) of over {_GAP} steps")

    stretches = [piece for piece in pieces if len(piece) >= _FEWEST_STRETCH_ROWS]
    dropped_count = len(pieces) - len(stretches)
    if dropped_count:
        notes.append(f"{dropped_count} stretch(es) of fewer than {_FEWEST_STRETCH_ROWS} rows were dropped")
    return stretches


def _validation_pattern(inputs: np.ndarray) -> tuple[tuple[tuple[float, float], ...], int]:
    """Return the blocks for the known rows, whose inputs are (N, k), and the number of rows that they are laid over.

    An experiment that is repeated has the same rows held out of every repeat, since a model that merely recalls the
    other repeats would otherwise pass.
    """
    row_count, input_count = inputs.shape
    is_driven = input_count > 0
    period = input_period(inputs) if is_driven else None
    if period and period >= _SHORT_RECORD:
        return _USUAL_BLOCKS, period
    if row_count < _SHORT_RECORD:
        return _SHORT_RECORD_BLOCKS, row_count
    if is_driven and row_count >= _LONG_RECORD:
        return _LONG_RECORD_BLOCKS, row_count
    return _USUAL_BLOCKS, row_count


def _known_roles(inputs: np.ndarray) -> np.ndarray:
    """Return the role (N,) of each known row, from those rows' inputs (N, k)."""
    blocks, pattern_length = _validation_pattern(inputs)
    edges = np.round(np.ravel(blocks) / _KNOWN_SHARE * pattern_length)
    places_in_pattern = np.arange(len(inputs)) % pattern_length
    edges_passed = np.searchsorted(edges, places_in_pattern, "right")
    is_within_a_block = edges_passed % 2 == 1
    return np.where(is_within_a_block, VALIDATION, TRAINING)


def _with_roles(stretches: list[np.ndarray], known_share: float, size: int) -> list[np.ndarray]:
    """Return the stretches with roles. The rows are counted through all stretches, and the last are the test."""
    lengths = [len(rows) for rows in stretches]
    row_count = sum(lengths)
    known_count = round(known_share * row_count)
    known_inputs = np.concatenate(stretches)[:known_count, 1 + size :]

    roles = np.full(row_count, TEST)
    roles[:known_count] = _known_roles(known_inputs)
    roles_by_stretch = np.split(roles, np.cumsum(lengths)[:-1])
    return [np.column_stack([rows, row_roles]) for rows, row_roles in zip(stretches, roles_by_stretch)]


def _without_test(stretches: list[np.ndarray]) -> list[np.ndarray]:
    """Return the known rows of each stretch with roles that has two or more of them."""
    known = [rows[rows[:, -1] != TEST] for rows in stretches]
    return [rows for rows in known if len(rows) >= 2]


def in_role(stretches: list[np.ndarray], role: int) -> list[np.ndarray]:
    """Return each run of two or more rows that have that role, without the column of roles."""
    runs = []
    for rows in stretches:
        changes_of_role = np.flatnonzero(np.diff(rows[:, -1])) + 1
        for run in np.split(rows, changes_of_role):
            if len(run) >= 2 and run[0, -1] == role:
                runs.append(run[:, :-1])
    return runs


def held_out(stretches: list[np.ndarray], role: int) -> list[HeldOut]:
    """Return each run of rows in that role, with all earlier rows of its stretch as the warm-up.

    A run that begins a stretch has no earlier rows, and gives up its own first ones.
    """
    runs = []
    for rows in stretches:
        has_role = rows[:, -1] == role
        edges = np.flatnonzero(np.diff(has_role, prepend=False, append=False))
        for first, end in edges.reshape(-1, 2):
            warmup = int(first) if first > 0 else default_warmup(end)
            if warmup < end:
                runs.append(HeldOut(rows=rows[:end, :-1], warmup=warmup))
    return runs


def _test_runs(recording: Recording, stretches: list[np.ndarray]) -> list[HeldOut]:
    """Return the user's test records, or else the test rows of the stretches with roles."""
    if recording.tests:
        return [HeldOut(rows=rows, warmup=warmup, label=label) for rows, warmup, label in recording.tests]
    return held_out(stretches, TEST)


def _noise_and_time_scale(known: list[np.ndarray], size: int) -> tuple[np.ndarray, float]:
    """Return the noise (size,) of the training rows, and their time scale in rows."""
    training = in_role(known, TRAINING)
    noise = estimate_noise(training, size)
    return noise, time_scale_in_rows(training, size, noise)


def _merged(rows: np.ndarray, merge_factor: int, by_averaging: bool) -> np.ndarray:
    """Return the stretch with roles, with each group of that many rows as one: their mean, or else the first."""
    group_count = len(rows) // merge_factor
    groups = rows[: group_count * merge_factor].reshape(group_count, merge_factor, rows.shape[1])
    merged = groups.mean(axis=1) if by_averaging else groups[:, 0]
    roles = groups[:, :, -1].max(axis=1)  # so that no validation row goes into a training row
    return np.column_stack([merged[:, :-1], roles])


def _coarser(known: list[np.ndarray], size: int, notes: list[str]) -> tuple[list[np.ndarray], int]:
    """Return the known stretches, merged if they are long and finely sampled, and how many rows have become one."""
    noise, rows_per_time_scale = _noise_and_time_scale(known, size)
    lengths = [len(rows) for rows in known]
    allowed_factors = (
        rows_per_time_scale / _ROWS_PER_TIME_SCALE,
        sum(lengths) / _KNOWN_SHARE / _ROWS_IN_ALL,
        max(lengths) / _ROWS_IN_LONGEST_STRETCH,
    )
    merge_factor = int(min(allowed_factors))
    if merge_factor <= 1:
        return known, 1

    deviations = np.concatenate(in_role(known, TRAINING))[:, 1 : 1 + size].std(axis=0)
    is_noisy = bool((noise > _NEGLIGIBLE_NOISE * deviations).any())
    how = "averaged" if is_noisy else "thinned"
    notes.append(f"the recording is finely sampled, so each {merge_factor} rows were {how} to one")
    merged = [_merged(rows, merge_factor, by_averaging=is_noisy) for rows in known]
    return [rows for rows in merged if len(rows) >= _FEWEST_STRETCH_ROWS], merge_factor


def _names_with_copies(measured: tuple[str, ...], dimension: int) -> tuple[str, ...]:
    """Return names such as x, y, x_lag1, y_lag1."""
    names = list(measured)
    for copy in range(1, dimension):
        names += [f"{name}_lag{copy}" for name in measured]
    return tuple(names)


def _can_train_on(training: list[np.ndarray]) -> bool:
    return any(len(rows) >= _FEWEST_STRETCH_ROWS for rows in training)


def _too_few_rows(recording: Recording) -> InputError:
    return InputError(
        f"{recording.place}: too few rows are left between the gaps and after the delay embedding. "
        "Give longer stretches, or a smaller embedding."
    )


def prepare(recording: Recording) -> Stretches:
    """Return the recording ready for training, by the steps that the module's docstring lists."""
    size = len(recording.states)
    notes = list(recording.notes)

    steps = _steps(recording.trials)
    if len(steps) < _FEWEST_STEPS:
        raise _too_few_rows(recording)
    median_step = float(np.median(steps))
    stretches = _without_gaps(recording.trials, median_step, notes)
    if not stretches:
        raise _too_few_rows(recording)

    known_share = 1.0 if recording.tests else _KNOWN_SHARE
    stretches = _with_roles(stretches, known_share, size)
    known = _without_test(stretches)
    test = _test_runs(recording, stretches)
    if not _can_train_on(in_role(known, TRAINING)) or not test:
        raise _too_few_rows(recording)

    known, merge_factor = _coarser(known, size, notes)
    noise, rows_per_time_scale = _noise_and_time_scale(known, size)

    # Unless the user chooses, the delay is the time scale, as a whole number of rows.
    delay_in_rows = max(round(rows_per_time_scale), 1)
    delay = recording.delay or delay_in_rows * merge_factor * median_step
    dimension = recording.dimension or find_dimension(in_role(known, TRAINING), size, delay, noise)
    has_copies = dimension > 1
    with_copies = embedded(known, size, dimension, delay) if has_copies else known
    training = in_role(with_copies, TRAINING)
    validation = in_role(with_copies, VALIDATION)
    if not validation or not _can_train_on(training):
        raise _too_few_rows(recording)

    noise_with_copies = np.tile(noise, dimension)
    mean_step = float(np.mean(_steps(known)))
    return Stretches(
        states=_names_with_copies(recording.states, dimension),
        region=tube_around(training + validation, noise_with_copies),
        training=training,
        validation=validation,
        known=known,
        test=test,
        time_scale=rows_per_time_scale * mean_step,
        noise=noise_with_copies,
        dimension=dimension,
        delay=delay if has_copies else None,
        notes=notes,
    )

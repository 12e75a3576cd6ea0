"""A recording as stretches without gaps: embedded where needed, and split into training, validation and test."""

from dataclasses import dataclass

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.recordings.recording import Recording
from rnnsynth.systems.regions import Region

# Shares of all rows, in time order, at which the role changes.
_SPLIT = (
    (0.25, "training"),
    (0.31, "validation"),
    (0.6, "training"),
    (0.66, "validation"),
    (0.85, "training"),
    (1, "test"),
)
_SHORT_SPLIT = ((0.4, "training"), (0.55, "validation"), (0.85, "training"), (1, "test"))
_GAP = 12  # median steps
_PER_TIME_SCALE = 25  # rows; a long recording that has more is averaged down to this
_NEAR = 0.25  # distance from the data, in half ranges, that still counts as near


@dataclass(frozen=True)
class Stretches:
    """Each stretch has rows of time, states and inputs."""

    states: tuple[str, ...]  # the measured ones, then their delayed copies
    region: Region  # a tube around the rows
    training: list[np.ndarray]
    validation: list[np.ndarray]
    test: list[np.ndarray]
    time_scale: float
    noise: np.ndarray  # estimated standard deviation, for each state
    dimension: int
    delay: float | None
    notes: list[str]

    def is_near(self, path: np.ndarray) -> bool:
        """Whether a long orbit keeps to the data. It may make brief excursions, which a recording can miss."""
        return bool((np.abs(self.region.to_unit(path)) < 1.3).all() and self.region.contains(path).mean() > 0.98)


def time_scale_in_rows(stretches: list[np.ndarray], size: int, noise: np.ndarray) -> float:
    """The lag at which the fastest state's autocorrelation has fallen to 3/4."""
    variance = np.concatenate(stretches)[:, 1 : 1 + size].var(axis=0)
    longest = max(map(len, stretches))
    for lag in np.unique(np.geomspace(1, max(longest // 3, 1), 80).astype(int)):
        moves = [
            (rows[lag:] - rows[:-lag])[:: 1 + len(rows) // 5000, 1 : 1 + size]
            for rows in stretches[:200]
            if len(rows) > lag
        ]
        if moves and ((np.concatenate(moves) ** 2).mean(axis=0) - 2 * noise**2 >= 0.5 * (variance - noise**2)).any():
            break
    return float(lag)


def estimate_noise(stretches: list[np.ndarray], size: int) -> np.ndarray:
    """From the highest divided differences, which a smooth orbit all but cancels and noise does not."""
    width = min(9, max(map(len, stretches)))
    windows = [
        np.lib.stride_tricks.sliding_window_view(rows, width, axis=0) for rows in stretches if len(rows) >= width
    ]
    stride = 1 + sum(map(len, windows)) // 5000
    window = np.concatenate([each[::stride] for each in windows])
    times = (window[:, 0] - window[:, 0, :1]) / np.ptp(window[:, 0], axis=1, keepdims=True)
    weights = 1 / (times[:, :, None] - times[:, None, :] + np.eye(width)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return np.median(np.abs(np.einsum("wsk,wk->ws", window[:, 1 : 1 + size], weights)), axis=0) / 0.6745


def _embedded(stretches: list[np.ndarray], size: int, dimension: int, delay: float) -> list[np.ndarray]:
    from scipy.interpolate import make_interp_spline

    result = []
    for rows in stretches:
        kept = rows[rows[:, 0] >= rows[0, 0] + (dimension - 1 - 1e-6) * delay]
        if len(kept) >= 3:
            spline = make_interp_spline(rows[:, 0], rows[:, 1 : 1 + size], k=min(3, len(rows) - 1))
            copies = [spline(kept[:, 0] - copy * delay) for copy in range(1, dimension)]
            result.append(np.hstack([kept[:, : 1 + size], *copies, kept[:, 1 + size :]]))
    return result


def _find_dimension(stretches: list[np.ndarray], size: int, delay: float, noise: np.ndarray) -> int:
    """False nearest neighbours (Kennel et al. 1992): add delayed copies until points that are near stay near."""
    from scipy.spatial import KDTree

    shares: list[float] = []
    for dimension in range(1, 8):
        longer = _embedded(stretches, size, dimension + 1, delay)
        if sum(map(len, longer)) < 15:
            break
        rows = np.concatenate(longer)
        rows = rows[:: 1 + len(rows) // 20_000]
        spread = rows[:, 1:].std(axis=0) + 1e-300
        ahead, past = np.hsplit(rows[:, 1:] / spread, [size])
        near = KDTree(past).query(past, k=min(12, len(past)))[1]
        # A neighbour in time is near for a trivial reason.
        apart = np.abs(rows[near, 0] - rows[:, :1]) > 2 * delay
        other, found = near[np.arange(len(near)), apart.argmax(axis=1)], apart.any(axis=1)
        gap, later = np.linalg.norm(past - past[other], axis=1), np.linalg.norm(ahead - ahead[other], axis=1)
        shares.append(float(np.mean(found & (later > 10 * gap + 4 * np.linalg.norm(noise / spread[:size]) + 0.02))))
        if shares[-1] < 0.005:
            return dimension
    return int(np.argmin(shares)) + 1 if shares else 1


def _split(stretches: list[np.ndarray]) -> dict[str, list[np.ndarray]]:
    total, done = sum(map(len, stretches)), 0
    plan = _SPLIT if total >= 200 else _SHORT_SPLIT
    roles: dict[str, list[np.ndarray]] = {"training": [], "validation": [], "test": []}
    for rows in stretches:
        pieces = np.split(rows, np.clip([round(share * total) - done for share, _ in plan[:-1]], 0, len(rows)))
        for piece, (_, role) in zip(pieces, plan):
            if len(piece) >= 2:
                roles[role].append(piece)
        done += len(rows)
    return roles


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


def prepare(recording: Recording) -> Stretches:
    size, notes = len(recording.states), list(recording.notes)
    too_few = InputError(
        f"{recording.origin}: too few rows are left between the gaps and after the delay embedding. "
        "Give longer stretches, or a smaller embedding."
    )
    steps = np.concatenate([np.diff(trial[:, 0]) for trial in recording.trials])
    if len(steps) < 10:
        raise too_few
    step = float(np.median(steps))
    pieces = [
        part
        for rows in recording.trials
        for part in np.split(rows, np.flatnonzero(np.diff(rows[:, 0]) > _GAP * step) + 1)
    ]
    stretches = [piece for piece in pieces if len(piece) >= 3]
    if len(pieces) > len(recording.trials):
        notes.append(f"the recording was cut at {len(pieces) - len(recording.trials)} gap(s) of over {_GAP} steps")
    if len(stretches) < len(pieces):
        notes.append(f"{len(pieces) - len(stretches)} stretch(es) of fewer than 3 rows were dropped")
    if not stretches:
        raise too_few
    noise = estimate_noise(stretches, size)
    lag = time_scale_in_rows(stretches, size, noise)
    if (block := int(min(lag / _PER_TIME_SCALE, len(steps) / 10_000, max(map(len, stretches)) / 20))) > 1:
        blocks = [rows[: len(rows) // block * block].reshape(-1, block, rows.shape[1]) for rows in stretches]
        noisy = (noise > 1e-4 * np.concatenate(stretches)[:, 1 : 1 + size].std(axis=0)).any()
        stretches = [rows.mean(axis=1) if noisy else rows[:, 0] for rows in blocks if len(rows) >= 3]
        notes.append(
            f"the recording is finely sampled, so each {block} rows were {'averaged' if noisy else 'thinned'} to one"
        )
        noise, step, lag = estimate_noise(stretches, size), step * block, lag / block
    delay = recording.delay or max(round(lag), 1) * step
    dimension = recording.dimension or _find_dimension(stretches, size, delay, noise)
    states = [name + f"_lag{copy}" * bool(copy) for copy in range(dimension) for name in recording.states]
    stretches = _embedded(stretches, size, dimension, delay) if dimension > 1 else stretches
    roles, noise = _split(stretches), np.tile(noise, dimension)
    if not all(roles.values()) or max(map(len, roles["training"])) < 3:
        raise too_few
    return Stretches(
        tuple(states),
        _tube(roles["training"] + roles["validation"], noise),
        roles["training"],
        roles["validation"],
        roles["test"],
        lag * float(np.mean(np.concatenate([np.diff(rows[:, 0]) for rows in stretches]))),
        noise,
        dimension,
        delay if dimension > 1 else None,
        notes,
    )

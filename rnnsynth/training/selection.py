"""What every trainer proposes, and the one rule that chooses among proposals: the simplest that ties with the best."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

Model = TypeVar("Model")

_WIDEST_TIE = 4 / 3  # a gain by this factor counts, however much the folds scatter
_ERRATIC = 3  # times the best one's error on a single fold. That is a failure, which scatter must not excuse


@dataclass(frozen=True)
class Candidate(Generic[Model]):
    """A model that a trainer proposes, with its score."""

    model: Model
    score: float  # on data that it was not fitted to. Lower is better, and inf means that it cannot be used
    method: str = ""  # how it was found
    meets_goal: bool = False  # whether it meets what was asked, such as a tolerance
    folds: np.ndarray | None = None  # under cross-validation: its error on each fold, whose geometric mean is the score
    progress: tuple[float, float, float] = (np.nan,) * 3  # its row of the training curve: seconds, MSE, largest error

    @property
    def usable(self) -> bool:
        return bool(self.score < np.inf)


def _ties(candidate: Candidate[Model], best: Candidate[Model], tie: float) -> bool:
    """Return whether the candidate is worse than the best by no more than the factor `tie`, or than chance allows."""
    if candidate.folds is None or best.folds is None:
        return candidate.score <= tie * best.score

    log_ratios = np.log(candidate.folds / best.folds)
    standard_error = log_ratios.std() / np.sqrt(len(log_ratios))
    by_chance = min(standard_error, np.log(_WIDEST_TIE))
    is_close = log_ratios.mean() <= max(np.log(tie), by_chance)
    is_steady = log_ratios.max() <= np.log(_ERRATIC)
    return bool(is_close and is_steady)


def choose(candidates: Sequence[Candidate[Model]], tie: float = 1.0) -> Candidate[Model]:
    """Return the first candidate that ties with the best. List them by preference, the simplest first.

    If any meets its goal, only those that do take part. Scores tie within the factor `tie`. Where that is above 1 and
    there are folds, they also tie within one standard error (Breiman et al. 1984). If none is usable, the first is
    returned.
    """
    usable = [candidate for candidate in candidates if candidate.usable] or candidates[:1]
    eligible = [candidate for candidate in usable if candidate.meets_goal] or usable
    best = min(eligible, key=lambda candidate: candidate.score)
    if tie == 1:
        return best
    for candidate in eligible:
        if _ties(candidate, best, tie):
            return candidate
    return best


def clearly_beats(challenger: Candidate[Any], holder: Candidate[Any], tie: float) -> bool:
    """Return whether the challenger is better by more than a tie, and fails on no fold where the holder does not."""
    if challenger.folds is not None and holder.folds is not None:
        fails_on_fold = challenger.folds > _ERRATIC * holder.folds
        if fails_on_fold.any():
            return False
    return challenger.score < holder.score and not _ties(holder, challenger, tie)


def stalled(candidates: Sequence[Candidate[Model]], patience: int, tie: float) -> bool:
    """Return whether the last `patience` candidates of a search gained less than the factor `tie` on those before."""
    earlier = candidates[:-patience]
    recent = candidates[-patience:]
    if not earlier:
        return False
    return tie * choose(recent).score > choose(earlier).score


def improvements(candidates: Iterable[Candidate[Model]]) -> Iterator[Candidate[Model]]:
    """Yield each usable candidate that beats all before it. No further one is asked for until the caller goes on."""
    best = None
    for candidate in candidates:
        if not candidate.usable:
            continue
        if best is None or choose([best, candidate]) is not best:
            best = candidate
            yield best


def training_curve(candidates: Iterable[Candidate[Model]]) -> np.ndarray:
    """Return the `progress` (rows, 3) of each candidate that was the best so far, as the search went on."""
    usable = [candidate for candidate in candidates if candidate.usable]
    in_order_of_time = sorted(usable, key=lambda candidate: candidate.progress[0])
    rows = [candidate.progress for candidate in improvements(in_order_of_time)]
    return np.reshape(rows, (-1, 3))

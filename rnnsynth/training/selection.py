"""What every trainer proposes, and the one rule that chooses among proposals."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

Model = TypeVar("Model")

_WIDEST_TIE = 4 / 3  # a gain by this factor counts, however much the folds scatter
_ERRATIC = 3  # times the best one's error on a single fold. That is a failure, which scatter must not excuse


@dataclass(frozen=True)
class Candidate(Generic[Model]):
    model: Model
    score: float  # on data that it was not fitted to. Lower is better, and inf means that it cannot be used
    method: str = ""  # how it was found
    meets_goal: bool = False  # whether it meets what was asked, such as a tolerance
    folds: np.ndarray | None = None  # under cross-validation: its error on each fold, whose geometric mean is the score
    progress: tuple[float, float, float] = (np.nan,) * 3  # its row of the training curve: seconds, MSE, largest error

    @property
    def usable(self) -> bool:
        return bool(self.score < np.inf)

    @property
    def pooled_score(self) -> float:
        """The RMS of its errors on the folds, in which one bad fold shows."""
        if self.folds is None or not self.usable:
            return self.score
        return float(np.sqrt(np.mean(self.folds**2)))


def _ties(candidate: Candidate[Model], best: Candidate[Model], tie: float) -> bool:
    if candidate.folds is None or best.folds is None:
        return candidate.score <= tie * best.score
    losses = np.log(candidate.folds / best.folds)
    standard_error = min(losses.std() / np.sqrt(len(losses)), np.log(_WIDEST_TIE))
    return bool(losses.mean() <= max(np.log(tie), standard_error) and losses.max() <= np.log(_ERRATIC))


def choose(candidates: Sequence[Candidate[Model]], tie: float = 1.0) -> Candidate[Model]:
    """The first candidate that ties with the best. List them by preference, the simplest first.

    If any meets its goal, only those that do take part. Scores tie within the factor `tie`. Where that is above 1 and
    there are folds, they also tie within one standard error (Breiman et al. 1984). If none is usable,
    the first is returned.
    """
    usable = [each for each in candidates if each.usable] or candidates[:1]
    eligible = [each for each in usable if each.meets_goal] or usable
    best = min(eligible, key=lambda each: each.score)
    return best if tie == 1 else next((each for each in eligible if _ties(each, best, tie)), best)


def clearly_beats(challenger: Candidate[Any], holder: Candidate[Any], tie: float) -> bool:
    """Return whether it is better by more than a tie, and fails on no fold where the holder does not."""
    if challenger.folds is not None and holder.folds is not None and (challenger.folds > _ERRATIC * holder.folds).any():
        return False
    return challenger.score < holder.score and not _ties(holder, challenger, tie)


def stalled(candidates: Sequence[Candidate[Model]], patience: int, tie: float) -> bool:
    """Whether the last `patience` candidates of a search have gained less than that factor on those before them."""
    recent, before = candidates[-patience:], candidates[:-patience]
    return bool(before) and tie * choose(recent).score > choose(before).score


def improvements(candidates: Iterable[Candidate[Model]]) -> Iterator[Candidate[Model]]:
    """Each usable candidate that beats all before it. No further one is asked for until the caller goes on."""
    best = None
    for candidate in candidates:
        if candidate.usable and (best is None or choose([best, candidate]) is not best):
            yield (best := candidate)


def training_curve(candidates: Iterable[Candidate[Model]]) -> np.ndarray:
    """Rows of `progress`: those of the best candidate so far, as the search went on."""
    found = sorted((each for each in candidates if each.usable), key=lambda each: each.progress[0])
    return np.reshape([each.progress for each in improvements(found)], (-1, 3))

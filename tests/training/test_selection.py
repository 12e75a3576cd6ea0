import numpy as np
from scipy.stats import gmean

from rnnsynth.training.selection import Candidate, choose, improvements, training_curve


def scored(*scores):
    """Return a candidate for each score. Its model is its index, which is also the time at which it was found."""
    return [Candidate(index, score, progress=(index, score, 0)) for index, score in enumerate(scores)]


def test_the_first_that_ties_with_the_best_is_chosen():
    candidates = scored(np.nan, 1.2, 1.04, 1.0, 1.0)
    assert [choose(candidates, tie).model for tie in (1, 1.05, 1.5)] == [3, 2, 1]
    assert choose(scored(np.inf, np.inf)).model == 0


def test_meeting_the_goal_counts_before_any_score():
    assert choose([*scored(0.1), Candidate("met", 9.0, meets_goal=True)]).model == "met"
    assert choose([*scored(0.1), Candidate("unusable", np.inf, meets_goal=True)]).model == 0


def test_a_simpler_model_wins_within_the_scatter_of_the_folds_unless_it_fails_on_one():
    folds = {"scattered": [0.09, 0.04, 0.05], "worse": [0.057] * 3, "erratic": [0.4, 0.02, 0.02], "best": [0.05] * 3}
    *others, best = (Candidate(name, gmean(errors), folds=np.array(errors)) for name, errors in folds.items())
    assert [choose([other, best], 1.05).model for other in others] == ["scattered", "best", "best"]


def test_improvements_are_drawn_one_at_a_time():
    waiting = iter(scored(np.inf, 3, 4, 2, 1))
    better = improvements(waiting)
    assert next(better).score == 3
    assert next(better).score == 2
    assert next(waiting).score == 1
    assert training_curve(scored(3, 4, 2)[::-1])[:, 1].tolist() == [3, 2]

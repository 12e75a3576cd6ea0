"""Two changes to Snakemake's running scheduler, for which it has no setting.

They only save time in long sweeps. They touch its internals, so they are made in the versions that a test has seen, and
a user's own flag for either is kept.
"""

from typing import Any

TESTED_VERSIONS = ("9.27",)
_DEFAULT_RATE = (100, 1)  # jobs, and seconds
_FEWEST_WEIGHED = 32


def quieten(scheduler: Any, slots: int, version: str) -> None:
    """`slots` is how many jobs can run at once."""
    if ".".join(version.split(".")[:2]) not in TESTED_VERSIONS:
        return
    # Under a rate limit, each finished job leaves a timer that wakes the scheduler every second, and soon these take a
    # whole core. The default limit is far above this workflow's pace, and no flag turns it off.
    limiter = scheduler.job_rate_limiter
    if limiter and (limiter.max_jobs, limiter.timespan) == _DEFAULT_RATE:
        scheduler.job_rate_limiter = None
    # Each decision reads the inputs of every job that it weighs, so weigh only enough to fill the slots. The flag
    # --scheduler-subsample takes a fixed number, which would starve a large machine.
    scheduler.subsample = scheduler.subsample or max(_FEWEST_WEIGHED, slots)

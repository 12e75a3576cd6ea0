"""Why an orbit ends early. A solver does not raise then, since the other orbits of its batch go on."""

from dataclasses import dataclass

from rnnsynth.meter import Meter
from rnnsynth.solvers.flow import LEFT_THE_FIELD, STALLED, FailureCause


@dataclass(frozen=True)
class OrbitFailure:
    message: str  # a clause for the user, which follows "the orbit"
    cause: FailureCause = FailureCause.OTHER


def left_the_field(t: float) -> OrbitFailure:
    return OrbitFailure(f"{LEFT_THE_FIELD} at t = {t:.6g}", FailureCause.LEFT_THE_FIELD)


def stalled(t: float) -> OrbitFailure:
    return OrbitFailure(f"{STALLED} at t = {t:.6g}", FailureCause.STALLED)


def out_of_time(meter: Meter, t: float) -> OrbitFailure:
    return OrbitFailure(f"{meter.complaint} at t = {t:.6g}")


class FailureLog:
    """The first failure of each orbit of a batch, in the form that a `Solution` holds."""

    def __init__(self, orbits: int) -> None:
        self.messages: list[str | None] = [None] * orbits
        self.causes: dict[int, FailureCause] = {}

    def note(self, orbit: int, failure: OrbitFailure) -> None:
        """Note the failure, unless that orbit has failed before."""
        if not self.messages[orbit]:
            self.messages[orbit] = failure.message
            self.causes[int(orbit)] = failure.cause

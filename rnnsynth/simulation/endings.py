"""The state in which a run has ended, and how another goes on from it."""

from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.errors import InputError

LASTING_OPTIONS = ("parameters", "events", "condition")  # which have defaults, and so could be dropped unnoticed


@dataclass(frozen=True, eq=False)
class Ending:
    """All that N orbits of a network carry from one run to the next."""

    time: float
    units: np.ndarray  # (N, n + m): with the latent states, which the user's states do not tell
    membranes: np.ndarray | None  # (N, 2, m): each spiking neuron's potential, and the dead time that it has left
    run_count: int  # how many runs have led here, so that the next draws other noise
    given: tuple[str, ...]  # those of the LASTING_OPTIONS that the run was given

    def of_orbits(self, rows: np.ndarray) -> "Ending":
        membranes = None if self.membranes is None else self.membranes[rows]
        return replace(self, units=self.units[rows], membranes=membranes)

    def check_goes_on(self, unit_count: int, spikes: bool, given: tuple[str, ...]) -> None:
        """Refuse a network that cannot go on from here, or a run that would fall back to a default in silence."""
        has_spiked = self.membranes is not None
        if self.units.shape[1] != unit_count or has_spiked != spikes:
            raise InputError("that run is of another network. Start from its last states, `orbit.states[..., -1, :]`.")
        for name in self.given:
            if name not in given:
                raise InputError(f"{name}: the earlier run was given this, and nothing is remembered. Give it again.")

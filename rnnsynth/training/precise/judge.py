"""The judge of a whole network: it runs the network from the spec's starts, and compares it with the true orbits."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rnnsynth.analysis.following import run_beside_reference
from rnnsynth.analysis.reference import Reference
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.meter import Meter
from rnnsynth.network.factors import Fit
from rnnsynth.network.synthesis import system_network
from rnnsynth.network.weights import Weights
from rnnsynth.settings import Settings
from rnnsynth.systems.regions import Region
from rnnsynth.training.influence import Influence, influence
from rnnsynth.training.precise.regression import FieldRegression, LayerCandidate
from rnnsynth.training.selection import Candidate

ORBIT_GOAL = 1e-5  # of each state's range

_LENIENCY = 10  # a state that is judged by its size is followed to 1e-4 of that, and to the goal of its range
_ORBIT_POINTS = 1200  # that join the fit. With their neighbours, they are about as many as the region has
_MAX_STEPS = 400_000  # of the solver on one orbit; a network that needs more is of no use
_SOLVER_COST = 4  # an operation of a solver takes this many times as long as one of a matrix product

PartFits = tuple[LayerCandidate, ...]  # a layer for every part of the system
# Those layers, judged together. The score is the orbits' error over their goal, which it meets up to 1.
JointFit = Candidate[PartFits]


def field_error(fits: PartFits) -> float:
    """Return the largest relative error of any part's field on the region."""
    return max(fit.model.error for fit in fits)


class OrbitCase(NamedTuple):
    """The system with some starts and signals, and its true orbits from those."""

    system: FittedSystem
    reference: Reference


@dataclass(frozen=True)
class OrbitJudge:
    cases: list[OrbitCase]  # the spec's orbits first, and then its conditions and the like
    region: Region
    tau: float
    settings: Settings
    tasks: tuple[FieldRegression, ...]  # one for each part
    field_limit: float = np.inf  # a fit whose field errs by more is of no use

    @property
    def system(self) -> FittedSystem:
        return self.cases[0].system

    @property
    def budget(self) -> Meter:
        """The meter that all its tasks share."""
        return self.tasks[0].budget

    def __call__(self, fits: PartFits) -> JointFit:
        """Run the network of these layers, and return them with their score."""
        score = self.miss(self.factors(fits))
        if field_error(fits) > self.field_limit:
            score = np.inf
        return Candidate(model=fits, score=score, meets_goal=score <= 1)

    def factors(self, fits: PartFits) -> list[Fit]:
        """Return each part's layer in the user's units."""
        return [task.problem.scaling.unscaled(fit.model.split) for task, fit in zip(self.tasks, fits)]

    def network(self, factors: list[Fit]) -> Weights:
        return system_network(self.system, factors, self.region, self.tau, self.settings.form, self.settings.activation)

    def miss(self, factors: list[Fit]) -> float:
        """Return the network's largest error on any orbit, over the goal. Leaving the attractor is an error of 1."""
        network = self.network(factors)
        errors = []
        for system, reference in self.cases:
            run = run_beside_reference(network, reference, default_drive(system), _MAX_STEPS)
            self.budget.charge(_SOLVER_COST * run.operations)
            errors.append(float((run.distances / reference.scales(_LENIENCY)).max()))
            if run.strays.any():
                errors.append(1.0)
        return max(errors) / ORBIT_GOAL

    def influence(self) -> Influence:
        """Return points along all its orbits, with how much an error of the field at each adds to the orbit's error."""
        count = _ORBIT_POINTS // len(self.cases)
        pieces = [influence(system, reference, reference.scales(_LENIENCY), count) for system, reference in self.cases]
        return Influence.concatenated(pieces)

"""Recipe `robust`: short trainings choose τ, the sparsity and the region on faulty orbits; a long one follows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rnnsynth.analysis import faults
from rnnsynth.analysis.attractor import find_attractor, system_truth
from rnnsynth.analysis.following import run_trial
from rnnsynth.analysis.reference import Reference, reference_orbits
from rnnsynth.errors import TrainingError
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.meter import Meter, training_clock
from rnnsynth.network.synthesis import system_network
from rnnsynth.settings import CHOSEN, ROBUST_TARGET, Settings
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.training.robust.layers import (
    RobustDesign,
    RobustProblem,
    objective_for,
    starting_layer,
    trained,
    unscaled,
)
from rnnsynth.training.robust.memory import find_memory
from rnnsynth.training.robust.objective import Parameters
from rnnsynth.training.robust.points import training_points
from rnnsynth.training.samples import Samples, Training
from rnnsynth.training.selection import Candidate, choose

DEFAULT_WIDTH = 200  # faults average out over the units, and this many train in under a minute
_POINTS, _POINTS_PER_VARIABLE = 1500, 300  # the larger
_FIRST = {"tau": 1 / 10, "gain": 8.0, "thickness": 0.15}  # τ in horizons
# A silent rectifier passes on no fault, which serves orbits that move. Nor does a saturated sigmoid, which serves rest.
_ACTIVATIONS = ("softplus", "tanh")
_SLOWER = 4  # times the first's τ: the second is tried at that, and at the horizon
_MOVES = {"tau": 4, "gain": 1, "thickness": 1}  # the most doublings or halvings that are tried
_TIE = 1.05  # scores within this factor differ by less than their scatter
_TRIAL_WIDTH, _TRIAL_STEPS, _TRIALS_UNTIL = 200, 150, 0.5  # the last is a share of the budget
_STEPS, _RECORDS = 2400, 4  # of L-BFGS in the long training, and the points of its curve
_STARTS = 16  # of the faulty orbits that score a design, which then cost about as much as its training
_SMALLER = 0.1  # the network is also judged under faults this much smaller, where its own misfit shows
# In the score unless that setting says otherwise, since a short τ is brittle to lesions. Not under Dale's law, where
# they upset the balance at any τ.
_LESIONS = 0.05
_STRAYING = 3  # the factor on the score of a network that does not reach the attractor from the spec's starts
_MISSING = 1.5  # and a further one on that of any whose orbits are not followed
_MAX_STEPS = 100_000  # of the solver on one orbit; a network that needs more is of no use


class Trained(NamedTuple):
    design: RobustDesign
    layer: Parameters
    loss: float


@dataclass(frozen=True)
class FaultJudge:
    task: RobustProblem
    true_orbits: faults.AttractorOrbits
    reference: Reference
    limits: Region

    def __call__(self, design: RobustDesign, layer: Parameters) -> float:
        """The geometric mean of the orbit errors, with the same draws of faults for every candidate."""
        task, settings = self.task, self.task.settings
        fit, region = unscaled(task, design, layer), task.training.tube(design.thickness, self.limits)
        network = system_network(task.system, [fit], region, design.tau, "exact", design.activation)
        size, logs = settings.weight_noise or 0.0, []
        tried = [faults.weight_noise(size), faults.weight_noise(_SMALLER * size)]
        if share := _LESIONS * (settings.excitatory is None) if settings.lesions is None else settings.lesions:
            tried += [faults.lesions(share)]
        tried += [faults.unit_noise(settings.unit_noise)] if settings.unit_noise else []
        for fault in tried:
            errors, operations = self.true_orbits.errors(
                network, fault, random_stream(settings.seed, "choosing faults")
            )
            logs.append(np.log(np.clip(errors, 1e-9, 10)).mean())
            task.budget.charge(5 * operations + _STARTS * 2000.0 * len(layer.inner) ** 2)
        trial = run_trial(network, self.reference, self.true_orbits.truth.drive, _MAX_STEPS, tolerance=1e-7)
        lost = float(np.clip((trial.distances / self.reference.scales()).max() / ROBUST_TARGET, 1, _STRAYING))
        return float(np.exp(np.mean(logs))) * (
            _STRAYING * _MISSING if trial.strays.any() else lost * (_MISSING if lost > 1 else 1)
        )


def _fitted(
    task: RobustProblem, design: RobustDesign, width: int, steps: int, start: Parameters | None = None
) -> Trained:
    rng = random_stream(task.settings.seed, "robust layer")
    objective = objective_for(task, design, rng)
    return Trained(
        design, *trained(task, objective, start or starting_layer(task, objective, design, width, rng), steps)
    )


def _saturating(task: RobustProblem, design: RobustDesign, activation: str) -> list[RobustDesign]:
    """Saturated units hold a state without a quick leak, so they are tried sharper and slower."""
    taus = {task.settings.tau or min(tau, task.horizon) for tau in (_SLOWER * design.tau, np.inf)}
    return [replace(design, activation=activation, gain=2 * design.gain, tau=tau) for tau in sorted(taus)]


def choose_design(judge: FaultJudge, width: int) -> Trained:
    """Double or halve one quantity at a time, for as long as that lowers the score."""
    task = judge.task

    def tried(design: RobustDesign) -> Candidate[Trained]:
        found = _fitted(task, design, width, _TRIAL_STEPS)
        return Candidate(found, judge(design, found.layer))

    settings, tau = task.settings, float(f"{_FIRST['tau'] * task.horizon:.1g}")
    first, *others = [settings.activation] if settings.activation != CHOSEN else _ACTIVATIONS
    best = tried(RobustDesign(settings.tau or tau, _FIRST["gain"], _FIRST["thickness"], first))
    for name, most in (_MOVES | ({"tau": 0} if task.settings.tau else {})).items():
        for factor in (0.5, 2.0):
            before = best
            for _ in range(most):
                if task.budget.share_used > _TRIALS_UNTIL:
                    return best.model
                other = tried(replace(best.model.design, **{name: factor * getattr(best.model.design, name)}))
                if choose([best, other], _TIE) is best:
                    break
                best = other
            if best is not before:
                break
        if name == "tau" and settings.excitatory is None:
            designs = [each for activation in others for each in _saturating(task, best.model.design, activation)]
            best = choose([best, *map(tried, designs)], _TIE)
    return best.model


def train(system: FittedSystem, samples: Samples, settings: Settings) -> Training:
    truth, rng = system_truth(system, samples.region), random_stream(settings.seed, "robust")
    attractor = find_attractor(truth)
    reference = attractor and reference_orbits(system, samples.region, attractor.horizon)
    if not (attractor and reference):
        raise TrainingError(f"{system.name}: recipe robust needs orbits that move and stay finite. Give other starts.")
    count = settings.samples or max(_POINTS, _POINTS_PER_VARIABLE * len(system.variables))
    training = training_points(system, truth, attractor, samples.region, count, rng)
    task = RobustProblem(
        system,
        training,
        attractor.horizon,
        find_memory(system, training, attractor.horizon, rng),
        settings,
        Meter(training_clock(settings.time_limit), f"training {system.name}"),
    )
    judge = FaultJudge(task, faults.AttractorOrbits.of(truth, attractor, _STARTS, rng), reference, samples.region)
    width = settings.hidden_units or system.parts[0].hidden_units or DEFAULT_WIDTH

    with np.errstate(all="ignore"):
        found = choose_design(judge, min(width, _TRIAL_WIDTH))
        design, layer, history = found.design, found.layer if width <= _TRIAL_WIDTH else None, []
        for _ in range(_RECORDS):
            found = _fitted(task, design, width, _STEPS // _RECORDS, layer)
            layer = found.layer
            history.append((task.budget.elapsed, found.loss, np.nan))
    fit = replace(unscaled(task, design, found.layer), history=np.array(history))
    return Training([fit], training.tube(design.thickness, samples.region), design.tau, activation=design.activation)

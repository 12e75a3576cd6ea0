"""Recipe `robust`: short trainings choose τ, the sparsity and the region on faulty orbits; a long one follows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rnnsynth.analysis import faults
from rnnsynth.analysis.attractor import find_attractor, system_truth
from rnnsynth.analysis.following import run_beside_reference
from rnnsynth.analysis.reference import Reference, reference_orbits
from rnnsynth.errors import TrainingError
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.meter import Meter, training_clock
from rnnsynth.network.synthesis import system_network
from rnnsynth.network.weights import Weights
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
from rnnsynth.training.robust.objective import Parameters
from rnnsynth.training.robust.persistence import error_persistence
from rnnsynth.training.robust.points import training_points
from rnnsynth.training.samples import Samples, Training
from rnnsynth.training.selection import Candidate, choose

_DEFAULT_WIDTH = 200  # faults average out over the units, and this many train in under a minute
# The number of training points is the larger of these.
_POINTS = 1500
_POINTS_PER_VARIABLE = 300
_STEPS = 2400  # of L-BFGS in the long training
_RECORDS = 4  # points of its curve

# The first design.
_FIRST_TAU = 1 / 10  # of the horizon
_FIRST_GAIN = 8.0  # over the attractor's radius
_FIRST_THICKNESS = 0.15  # in radii
# A silent rectifier passes on no fault, which serves orbits that move. Nor does a saturated sigmoid, which serves rest.
_RECTIFIER = "softplus"
_SIGMOID = "tanh"

# The search for a better one.
_TAU_MOVES = 4  # the most doublings or halvings of τ. The gain and the thickness get one each
_SLOWER = 4  # times the rectifier's τ: the sigmoid is tried at that, and at the horizon
_SHARPER = 2  # times the rectifier's gain, for the sigmoid
_TIE = 1.05  # scores within this factor differ by less than their scatter
_TRIAL_WIDTH = 200  # the most units with which a design is tried
_TRIAL_STEPS = 150  # of L-BFGS for each design
_TRIALS_UNTIL = 0.5  # of the budget

# The score of a design.
_STARTS = 16  # of its faulty orbits, which then cost about as much as its training
_SMALLER = 0.1  # the network is also judged under faults this much smaller, where its own misfit shows
# In the score unless that setting says otherwise, since a short τ is brittle to lesions. Not under Dale's law, where
# they upset the balance at any τ.
_LESIONS = 0.05
_ERROR_LIMITS = (1e-9, 10)  # in radii, so that no single orbit decides the geometric mean
_STRAYING = 3  # the factor on the score of a network that does not reach the attractor from the spec's starts
_MISSING = 1.5  # and a further one on that of any whose orbits are not followed
_MAX_STEPS = 100_000  # of the solver on one orbit; a network that needs more is of no use
_TOLERANCE = 1e-7  # of that solver


class TrainedDesign(NamedTuple):
    design: RobustDesign
    layer: Parameters
    loss: float


def _faults_to_try(settings: Settings) -> list[faults.Fault]:
    weight_noise = settings.weight_noise or 0.0
    tried = [faults.weight_noise(weight_noise), faults.weight_noise(_SMALLER * weight_noise)]

    lesions = settings.lesions
    if lesions is None and settings.excitatory is None:
        lesions = _LESIONS
    if lesions:
        tried.append(faults.lesions(lesions))
    if settings.unit_noise:
        tried.append(faults.unit_noise(settings.unit_noise))
    return tried


@dataclass(frozen=True)
class FaultJudge:
    """Scores a design by running its network, with the same draws of faults for every candidate."""

    task: RobustProblem
    true_orbits: faults.AttractorOrbits
    reference: Reference  # the orbits from the spec's starts
    limits: Region

    def __call__(self, design: RobustDesign, layer: Parameters) -> float:
        """Return the geometric mean of the errors of faulty orbits, raised if the sound network misses the spec's."""
        task = self.task
        fit = unscaled(task, design, layer)
        region = task.training.tube(design.thickness, self.limits)
        network = system_network(task.system, [fit], region, design.tau, "exact", design.activation)

        log_errors = []
        for fault in _faults_to_try(task.settings):
            rng = random_stream(task.settings.seed, "choosing faults")
            errors, operations = self.true_orbits.errors(network, fault, rng)
            log_errors.append(np.log(np.clip(errors, *_ERROR_LIMITS)).mean())
            task.budget.charge(5 * operations + _STARTS * 2000.0 * len(layer.inner) ** 2)
        return float(np.exp(np.mean(log_errors))) * self._handicap(network)

    def _handicap(self, network: Weights) -> float:
        """Return the factor on the score for missing the spec's orbits without any fault. It is 1 if they are met."""
        run = run_beside_reference(
            network, self.reference, self.true_orbits.truth.drive, _MAX_STEPS, tolerance=_TOLERANCE
        )
        if run.strays.any():
            return _STRAYING * _MISSING
        error = (run.distances / self.reference.scales()).max()
        excess = float(np.clip(error / ROBUST_TARGET, 1, _STRAYING))
        return excess * _MISSING if excess > 1 else excess


def _trained_design(
    task: RobustProblem, design: RobustDesign, width: int, steps: int, start: Parameters | None = None
) -> TrainedDesign:
    """Train a layer from a `start`, or from random units. The draws are the same for every design."""
    rng = random_stream(task.settings.seed, "robust layer")
    objective = objective_for(task, design, rng)
    if start is None:
        start = starting_layer(task, objective, design, width, rng)
    result = trained(task, objective, start, steps)
    return TrainedDesign(design=design, layer=result.free, loss=result.loss)


class _DesignSearch:
    """A search from one design, which keeps the `best` so far. A new one must beat it by more than a tie."""

    def __init__(self, judge: FaultJudge, width: int, first: RobustDesign) -> None:
        self.judge = judge
        self.width = width
        self.best = self._scored(first)
        self.is_out_of_budget = False

    @property
    def design(self) -> RobustDesign:
        return self.best.model.design

    def _scored(self, design: RobustDesign) -> Candidate[TrainedDesign]:
        result = _trained_design(self.judge.task, design, self.width, _TRIAL_STEPS)
        return Candidate(result, self.judge(design, result.layer))

    def try_designs(self, designs: list[RobustDesign]) -> bool:
        """Train and score the designs. Return whether one of them has become the best."""
        holder = self.best
        self.best = choose([holder, *map(self._scored, designs)], _TIE)
        return self.best is not holder

    def vary(self, quantity: str, most_moves: int) -> None:
        """Halve one field of the design for as long as that lowers the score. If it never does, double it instead."""
        holder = self.best
        for factor in (0.5, 2.0):
            for _ in range(most_moves):
                if self.judge.task.budget.share_used > _TRIALS_UNTIL:
                    self.is_out_of_budget = True
                    return
                moved = replace(self.design, **{quantity: factor * getattr(self.design, quantity)})
                if not self.try_designs([moved]):
                    break
            if self.best is not holder:
                return


def _with_sigmoid(task: RobustProblem, design: RobustDesign) -> list[RobustDesign]:
    """Return designs with the sigmoid. Saturated units hold a state without a quick leak, so they are tried slower."""
    if task.settings.tau:
        taus = [task.settings.tau]
    else:
        taus = sorted({min(_SLOWER * design.tau, task.horizon), task.horizon})
    return [replace(design, activation=_SIGMOID, gain=_SHARPER * design.gain, tau=tau) for tau in taus]


def _chosen_design(judge: FaultJudge, width: int) -> TrainedDesign:
    """Choose τ, the activation, the gain and the thickness in turn, as far as the user has left them open."""
    task = judge.task
    settings = task.settings
    is_activation_open = settings.activation == CHOSEN
    first = RobustDesign(
        tau=settings.tau or float(f"{_FIRST_TAU * task.horizon:.1g}"),
        gain=_FIRST_GAIN,
        thickness=_FIRST_THICKNESS,
        activation=_RECTIFIER if is_activation_open else settings.activation,
    )

    search = _DesignSearch(judge, width, first)
    if not settings.tau:
        search.vary("tau", _TAU_MOVES)
    # Dale's law needs activities that are never negative, which rules out tanh.
    if is_activation_open and settings.excitatory is None and not search.is_out_of_budget:
        search.try_designs(_with_sigmoid(task, search.design))
    search.vary("gain", 1)
    search.vary("thickness", 1)
    return search.best.model


def _judge_for(system: FittedSystem, region: Region, settings: Settings) -> FaultJudge:
    """Find the attractor, and set up the training points and the orbits that score a design."""
    truth = system_truth(system, region)
    attractor = find_attractor(truth)
    reference = reference_orbits(system, region, attractor.horizon) if attractor else None
    if attractor is None or reference is None:
        raise TrainingError(f"{system.name}: recipe robust needs orbits that move and stay finite. Give other starts.")

    rng = random_stream(settings.seed, "robust")
    count = settings.samples or max(_POINTS, _POINTS_PER_VARIABLE * len(system.variables))
    training = training_points(system, truth, attractor, region, count, rng)
    task = RobustProblem(
        system=system,
        training=training,
        horizon=attractor.horizon,
        persistence=error_persistence(system, training, attractor.horizon, rng),
        settings=settings,
        budget=Meter(training_clock(settings.time_limit), f"training {system.name}"),
    )
    true_orbits = faults.AttractorOrbits.of(truth, attractor, _STARTS, rng)
    return FaultJudge(task=task, true_orbits=true_orbits, reference=reference, limits=region)


def train(system: FittedSystem, samples: Samples, settings: Settings) -> Training:
    """Choose a design, and train one layer for all the states with it."""
    judge = _judge_for(system, samples.region, settings)
    task = judge.task
    width = settings.hidden_units or system.parts[0].hidden_units or _DEFAULT_WIDTH

    with np.errstate(all="ignore"):
        result = _chosen_design(judge, min(width, _TRIAL_WIDTH))
        design = result.design
        start = result.layer if width <= _TRIAL_WIDTH else None  # a wider layer starts afresh
        history = []
        for _ in range(_RECORDS):
            result = _trained_design(task, design, width, _STEPS // _RECORDS, start)
            start = result.layer
            history.append((task.budget.elapsed, result.loss, np.nan))

    return Training(
        fits=[replace(unscaled(task, design, result.layer), history=np.array(history))],
        region=task.training.tube(design.thickness, samples.region),
        tau=design.tau,
        activation=design.activation,
    )

"""The training of a circuit through time, on faulty copies of itself.

- Each batch has groups with faults of two sizes. A group's error counts against the usual one at its size, so that both
  the error under large faults and that under small ones fall.
- The stretches grow from short to long. Short ones are cheap, and teach the field without long gradients.
- Half of the stretches go on from the units that earlier ones have left. That keeps long runs stable, and teaches the
  circuit to take the kicks of events and of noise.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rnnsynth.activations import ACTIVATIONS
from rnnsynth.analysis.attractor import find_attractor, system_truth
from rnnsynth.errors import TrainingError
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.meter import Clock, Meter
from rnnsynth.network.circuit import circuit_fit
from rnnsynth.network.factors import Fit
from rnnsynth.settings import CHOSEN, Settings
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.training.circuit.optimiser import Optimiser
from rnnsynth.training.circuit.problem import CircuitProblem, circuit_problem
from rnnsynth.training.circuit.rollout import STAGES, Batch, CircuitWeights, Faults, Integrator, Rollout
from rnnsynth.training.circuit.stretches import THICKNESS, Stretches, drawn_stretches
from rnnsynth.training.robust.points import TrainingPoints, training_points
from rnnsynth.training.samples import Samples, Training
from rnnsynth.training.torch_devices import on_one_thread, torch_device

_ACTIVATION = "softplus"
SHARE_OF_THE_LIMIT = 0.5  # that is counted work. Other trainers take a third, but this one still gains at its end
_POINTS = 3000
_STRETCHES = 4000
_RECORDS = 20  # points of the training's curve

# A batch.
GROUPS = 4
GROUP_SIZE = 8
_CARRIED = 4  # stretches of a group that go on from earlier ones
_CANDIDATES = 300  # among which the stretch is chosen that starts nearest to such an end
_LARGEST_KICK = 0.3  # in radii. From farther away, a stretch starts afresh

# Its faults, as shares of `weight_noise`. At the full size the circuit gives up a third of its accuracy without faults.
_FAULT_SIZES = (0.8, 0.12)
_FAULTS_RISE = 0.25  # of the training, over which they grow from 0, since a circuit that is lost learns nothing
_ERROR_MEMORY = 0.95  # of the usual error at each size

# The length of its stretches.
_FIRST_LENGTH = 0.2  # of the longest
_LENGTH_RISE = 0.6  # of the training, after which they are the longest
_LONGEST = 0.7  # of the horizon
_LONGEST_IF_DRIVEN = 0.5  # of the duration, if that is more, since a decision or a memory lasts for much of a trial
_MOST_STEPS = 64
_FEWEST_STEPS = 4

# The steps' size rises at first, and falls to almost 0 over the last part.
_WARM_UP_STEPS = 30
_FALLING_PART = 0.67
_LAST_SHARE = 0.005

# The first weights. Each unit is tuned to a random direction, and about a third are active.
_FIRST_GAIN = 3.0  # of L and W_in
_FIRST_THRESHOLD = -1.0  # the mean of θ, whose deviation is 1
_FIRST_COUPLING = 0.25  # the norm of the weights that a unit receives from its excitatory ones
_FIRST_READOUT = 0.01

# Counted seconds on a typical processor: of a stage of RK4 with its gradient, and of the optimiser's step.
_SECONDS_PER_STAGE = 7e-5
_SECONDS_PER_STAGE_AND_PAIR = 4.2e-9  # of two units
_SECONDS_PER_STEP = 2e-3
_SECONDS_PER_STEP_AND_PAIR = 4e-8
_SECONDS_PER_INVERTED_ENTRY = 1.2e-11  # for each unit and the cube of its synapses


@dataclass(frozen=True)
class CircuitTask:
    """All that a training needs, with the stretches as tensors on its device."""

    problem: CircuitProblem
    points: TrainingPoints
    integrator: Integrator
    states: Tensor  # as `Stretches` has these three
    inputs: Tensor
    stretch_weights: Tensor
    state_weights: Tensor  # (n,), on their squared errors. A delay's memory has 0
    allowed: Tensor  # (m, m + k): the entries of V that exist
    signs: Tensor  # (m + k,), of its columns
    settings: Settings
    generator: torch.Generator  # on the processor, so that a seed gives the same draws on any device

    @property
    def most_steps(self) -> int:
        return self.states.shape[1] - 1

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator).to(self.states.device)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator).to(self.states.device)

    def stretch_numbers(self, *shape: int) -> Tensor:
        return torch.randint(len(self.states), shape, generator=self.generator).to(self.states.device)


def _step_count(system: FittedSystem, problem: CircuitProblem) -> int:
    length = _LONGEST * problem.horizon
    if system.inputs:
        length = max(length, _LONGEST_IF_DRIVEN * system.duration)
    return int(np.clip(length / problem.step, _FEWEST_STEPS, _MOST_STEPS))


def circuit_task(system: FittedSystem, region: Region, settings: Settings) -> CircuitTask:
    """Check the circuit against the system, and draw the stretches."""
    device = torch_device(settings.device)
    truth = system_truth(system, region)
    attractor = find_attractor(truth)
    if attractor is None:
        raise TrainingError(f"{system.name}: recipe robust needs orbits that move and stay finite. Give other starts.")
    problem = circuit_problem(system, attractor.horizon, settings)

    rng = random_stream(settings.seed, "circuit")
    points = training_points(system, truth, attractor, region, _POINTS, rng)
    times = problem.step * np.arange(_step_count(system, problem) + 1)
    stretches: Stretches = drawn_stretches(system, truth, points, region, times, settings.samples or _STRETCHES, rng)

    def tensor(values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.float32, device=device)

    k = len(system.inputs)
    wiring = problem.wiring
    allowed = np.hstack([problem.synapses, np.tile(wiring.takes_inputs[:, None], k)])
    sigma = ACTIVATIONS[_activation(settings)].torch_form()
    return CircuitTask(
        problem=problem,
        points=points,
        integrator=Integrator(sigma, tensor(1 / problem.taus), problem.readout_tau, problem.step),
        states=tensor(stretches.states),
        inputs=tensor(stretches.inputs),
        stretch_weights=tensor(stretches.weights),
        state_weights=tensor(np.arange(system.size) < system.output_count),
        allowed=tensor(allowed).bool(),
        signs=tensor(np.append(wiring.signs, np.zeros(k))),
        settings=settings,
        generator=torch.Generator().manual_seed(int(rng.integers(2**62))),
    )


def _activation(settings: Settings) -> str:
    return _ACTIVATION if settings.activation == CHOSEN else settings.activation


def first_weights(task: CircuitTask) -> CircuitWeights:
    """Return weak random synapses, in which inhibition about cancels excitation, between units with strong tuning."""
    m, feature_count = task.allowed.shape
    n = task.states.shape[2]
    synapses = task.allowed[:, :m]
    signs = task.signs[:m]

    draws = task.normal(m, m)
    excitatory_count = (synapses & (signs >= 0)).sum(1, keepdim=True).clamp(min=1)
    inhibitory_count = (synapses & (signs < 0)).sum(1, keepdim=True).clamp(min=1)
    sizes = torch.where(signs < 0, excitatory_count / inhibitory_count, 1.0) * _FIRST_COUPLING / excitatory_count.sqrt()
    recurrent = torch.where(signs == 0, draws, signs * draws.abs()) * sizes * synapses

    theta = _FIRST_THRESHOLD + task.normal(m)
    is_read = task.signs.new_tensor(task.problem.wiring.is_read)
    k = feature_count - m
    V = torch.hstack([recurrent, recurrent.new_zeros(m, k)])
    W_in = _FIRST_GAIN / 2 * task.normal(m, k) * task.allowed[:, m:]
    C = _FIRST_READOUT * task.normal(n, m) * is_read
    L = _FIRST_GAIN * task.normal(m, n) * task.state_weights.clamp(min=1 / n)
    return CircuitWeights(V=V, bias=theta.clone(), W_in=W_in, C=C, c=theta.new_zeros(n), L=L, theta=theta)


def drawn_faults(task: CircuitTask, sizes: Tensor, steps: int) -> Faults:
    """Return faults for each group, whose `sizes` (G,) are shares of those in the settings."""
    settings = task.settings
    m, feature_count = task.allowed.shape
    n = task.states.shape[2]
    weight_noise = (settings.weight_noise or 0.0) * sizes[:, None, None]

    # Only the synapses that exist need a draw. The inputs' weights have no faults, as in `stress`.
    rows, columns = torch.nonzero(task.allowed[:, :m], as_tuple=True)
    on_V = sizes.new_ones(GROUPS, m, feature_count)
    on_V[:, rows, columns] += weight_noise[:, 0] * task.normal(GROUPS, len(rows))
    on_C = 1 + weight_noise * task.normal(GROUPS, n, m)
    if settings.lesions:
        survives = task.uniform(GROUPS, 1, m) > settings.lesions * sizes[:, None, None]
        on_V[:, :, :m] *= survives
        on_C *= survives

    unit_noise = None
    if settings.unit_noise:  # white noise, which a unit's leak turns into a wander of that share of its usual range
        leaks = task.integrator.leaks
        strengths = settings.unit_noise * _FIRST_GAIN * (2 * leaks / task.integrator.step).sqrt()
        unit_noise = sizes[:, None, None] * strengths * task.normal(steps, GROUPS, GROUP_SIZE, m)
    return Faults(on_V, on_C, unit_noise)


def drawn_batch(task: CircuitTask, steps: int, earlier: Rollout | None) -> tuple[Batch, Tensor]:
    """Return a batch of that many steps, and its stretches' weights (G, b). Some go on from the earlier run's ends."""
    m = len(task.allowed)
    numbers = task.stretch_numbers(GROUPS, GROUP_SIZE)
    carried = task.states.new_zeros(GROUPS, GROUP_SIZE, m)
    shown = task.states.new_zeros(GROUPS, GROUP_SIZE, task.states.shape[2])  # the states that those units stand for
    is_fresh = task.states.new_ones(GROUPS, GROUP_SIZE, 1)

    if earlier is not None:
        chosen = torch.randperm(GROUP_SIZE, generator=task.generator)[:_CARRIED].tolist()
        last_outputs = earlier.outputs[-1][:, chosen]
        last_inputs = earlier.features[-1][:, chosen, m:]
        candidates = task.stretch_numbers(_CANDIDATES)
        state_distances = (last_outputs[:, :, None] - task.states[candidates, 0]).norm(dim=-1)
        input_distances = (last_inputs[:, :, None] - task.inputs[candidates, 0]).norm(dim=-1)
        nearest = (state_distances + _LARGEST_KICK * input_distances).argmin(dim=-1)
        goes_on = state_distances.gather(2, nearest[..., None]) < _LARGEST_KICK

        numbers[:, :_CARRIED] = candidates[nearest]
        carried[:, :_CARRIED] = earlier.units[-1][:, chosen] * goes_on
        shown[:, :_CARRIED] = last_outputs * goes_on
        is_fresh[:, :_CARRIED] = ~goes_on

    states = task.states[numbers, : steps + 1].permute(2, 0, 1, 3)
    inputs = task.inputs[numbers, : 2 * steps + 1].permute(2, 0, 1, 3)
    return Batch(states, inputs, carried, states[0] - shown, is_fresh), task.stretch_weights[numbers]


def counted_seconds(task: CircuitTask, steps: int) -> float:
    """Return what one batch of that many steps counts as, with the optimiser's step."""
    m = len(task.allowed)
    fullest_row = int(task.allowed.sum(1).max())
    through_time = STAGES * steps * (_SECONDS_PER_STAGE + _SECONDS_PER_STAGE_AND_PAIR * m**2)
    inverses = _SECONDS_PER_INVERTED_ENTRY * m * fullest_row**3
    return through_time + _SECONDS_PER_STEP + _SECONDS_PER_STEP_AND_PAIR * m**2 + inverses


def _trained(task: CircuitTask, budget: Meter) -> tuple[CircuitWeights, np.ndarray]:
    """Return the weights, and the training's curve: the seconds, the usual squared error under faults, and NaN."""
    weights = first_weights(task)
    is_read = task.signs.new_tensor(task.problem.wiring.is_read).bool()
    optimiser = Optimiser(weights, task.allowed, task.signs, is_read)
    fault_sizes = task.signs.new_tensor(_FAULT_SIZES).repeat(GROUPS // len(_FAULT_SIZES))
    usual_errors = torch.ones_like(fault_sizes)
    history: list[tuple[float, float, float]] = []
    run = None

    while not budget.spent:
        progress = budget.share_used
        length = min(_FIRST_LENGTH + (1 - _FIRST_LENGTH) * progress / _LENGTH_RISE, 1)
        steps = max(round(length * task.most_steps), _FEWEST_STEPS)
        budget.add(counted_seconds(task, steps))

        batch, stretch_weights = drawn_batch(task, steps, run)
        faults = drawn_faults(task, fault_sizes * min(progress / _FAULTS_RISE, 1), steps)
        run = task.integrator.forward(weights, faults, batch)

        # A stretch's loss is √(1 + its squared error over the usual one), so that a lost orbit does not count for all.
        misfit = (run.outputs - batch.states) * _loss_weights(task)
        squared_errors = (misfit * (run.outputs - batch.states)).sum(3).mean(0)
        usual = usual_errors[:, None]
        by_squared_errors = stretch_weights / (usual * (squared_errors + usual**2).sqrt())
        gradient = task.integrator.gradient(run, faults, batch, by_squared_errors[..., None] * misfit / steps)
        if not (torch.isfinite(squared_errors).all() and torch.isfinite(gradient.V.norm())):
            run = None
            continue

        usual_errors.lerp_(squared_errors.median(dim=1).values.sqrt(), 1 - _ERROR_MEMORY)
        rising = min((optimiser.steps + 1) / _WARM_UP_STEPS, 1)
        falling = min((1 - progress) / _FALLING_PART + _LAST_SHARE, 1)
        optimiser.step(gradient, run.features[:: 3 * STAGES].flatten(0, 2), rising * falling)
        if len(history) < _RECORDS * budget.share_used:
            history.append((budget.elapsed, float(usual_errors[0]) ** 2, np.nan))
    return weights, np.array(history).reshape(-1, 3)


def _loss_weights(task: CircuitTask) -> Tensor:
    """Return each state's weight. A delay's memory counts a little, so that the outputs for it show what was kicked."""
    return task.state_weights.clamp(min=1 / len(task.state_weights) ** 2)


def as_fit(task: CircuitTask, weights: CircuitWeights, history: np.ndarray) -> Fit:
    """Return the circuit in the user's units. With q = centre + scale x, a weight on x is divided by the scale."""
    m = len(task.allowed)
    n = task.states.shape[2]
    arrays = {name: values.double().cpu().numpy() for name, values in vars(weights).items()}
    recurrent, from_inputs = np.hsplit(arrays["V"], [m])
    state_centre, input_centre = np.split(task.points.centre, [n])
    state_scale, input_scale = np.split(task.points.scale, [n])

    # The inputs' centre would shift σ's argument. The units are shifted by that instead, and so are their biases.
    direct = arrays["W_in"] / input_scale
    shift = -direct @ input_centre
    added = from_inputs / input_scale
    bias = arrays["bias"] - added @ input_centre + shift

    start_matrix = arrays["L"] / state_scale
    start_offset = arrays["theta"] - start_matrix @ state_centre + shift
    return circuit_fit(
        taus=task.problem.taus,
        readout_tau=task.problem.readout_tau,
        recurrent=recurrent,
        added=added,
        direct=direct,
        bias=bias,
        readout=state_scale[:, None] * arrays["C"],
        readout_bias=state_centre + state_scale * arrays["c"],
        start=np.column_stack([start_matrix, start_offset]),
        history=history,
    )


def train(system: FittedSystem, samples: Samples, settings: Settings) -> Training:
    """Train the settings' circuit for all the states."""
    with on_one_thread(), torch.no_grad():
        task = circuit_task(system, samples.region, settings)
        budget = Meter(Clock(SHARE_OF_THE_LIMIT * settings.time_limit, "the training"), f"training {system.name}")
        weights, history = _trained(task, budget)
    return Training(
        fits=[as_fit(task, weights, history)],
        region=task.points.tube(THICKNESS, samples.region),
        tau=task.problem.readout_tau,
        activation=_activation(settings),
        population_sizes=tuple((population.name, population.units) for population in task.problem.wiring.populations),
    )

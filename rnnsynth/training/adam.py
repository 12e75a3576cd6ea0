"""Recipe `paper`: Adam (Kingma & Ba 2015) in PyTorch, on a stream of uniform points. The paper calls their number d#.

The loss is the mean of ‖A σ(B x + θ) - y‖² over a batch. With its gradient g, step t updates the weights w by

    m ← β₁ m + (1 - β₁) g,    v ← β₂ v + (1 - β₂) g²,    w ← w - rate · m̂ / (√v̂ + ε),

where m̂ = m / (1 - β₁ᵗ) and v̂ = v / (1 - β₂ᵗ). The learning rate falls from its peak to 0 on a cosine.
docs/method/departures.md lists what the paper leaves open.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch

from rnnsynth.activations import Activation
from rnnsynth.errors import TrainingError
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.meter import processor_time
from rnnsynth.network.factors import Fit
from rnnsynth.progress import Progress
from rnnsynth.settings import Settings
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.training.growth import random_units
from rnnsynth.training.problem import FitProblem, Layer
from rnnsynth.training.samples import Samples, Training, scaled_problems
from rnnsynth.training.torch_devices import on_one_thread, torch_device

# As in Kingma & Ba (2015).
_BETA_1 = 0.9
_BETA_2 = 0.999
_EPSILON = 1e-8

_PEAK_RATE = 2e-2  # twenty times the usual rate, which so few steps need to converge
# Adam moves every weight by about its rate, so the jitter of the outputs grows with the width. A wider layer therefore
# gets targets that are larger in proportion, which slows its output weights as in Yang et al. (2021).
_PLAIN_WIDTH = 2

_DEFAULT_POINTS = 4_000_000  # d#, where neither the spec nor the settings give it
_STEPS_PER_PASS = 400_000  # the batch grows with d# to keep to this
_MIN_BATCH = 8  # below this, a step costs only its calls
_MAX_BATCH = 4096  # above this, a batch leaves the processor's cache
_BATCHES_PER_CHUNK = 500  # drawn at once, so that drawing costs little beside the steps
_MAX_CHUNK_VALUES = 2**22  # coordinates in one chunk, which limits the space that it takes

_START_SPREAD = 0.7  # the units first switch within this share of the domain, clear of its faces
_START_WEIGHT = 0.1  # small, so that the first outputs are below the targets
_RECORDS = 80  # evenly spaced points of the training curve. A quarter as many more are spaced geometrically


def _quick_tanh(device: torch.device) -> Callable[[torch.Tensor], torch.Tensor]:
    """Return tanh x = 2 σ(2x) - 1 with the logistic σ, which torch computes several times as fast on a processor."""
    minus_one = torch.tensor(-1.0, device=device)
    return lambda x: torch.add(minus_one, torch.add(x, x).sigmoid_(), alpha=2)


class Adam:
    """Adam on the mean squared error of one layer.

    The gradient is written out and all weights share one tensor: with so few weights a step costs only its calls, and
    autograd with torch.optim makes several times as many. A test holds the two to the same result.
    """

    def __init__(self, start: Layer, activation: Activation, device: torch.device) -> None:
        self.steps = 0
        flat = np.concatenate([start.inner.T.ravel(), start.outer.T.ravel()])
        self.weights = torch.tensor(flat, dtype=torch.float32, device=device)
        self.gradient = torch.zeros_like(self.weights)
        self.first_moment = torch.zeros_like(self.weights)  # m
        self.second_moment = torch.zeros_like(self.weights)  # v
        self._denominator = torch.zeros_like(self.weights)

        def as_matrices(vector: torch.Tensor) -> list[torch.Tensor]:
            # Both have a column for each unit. Products with long rows take a third of the time of the others.
            return [part.view(-1, start.width) for part in vector.split([start.inner.size, start.outer.size])]

        # These are views, of the shapes (variables + 1, m) and (outputs, m).
        self.inner, self.outer = as_matrices(self.weights)
        self.inner_gradient, self.outer_gradient = as_matrices(self.gradient)
        self._outer_transposed = self.outer.T

        torch_form = activation.torch_form()
        self._sigma = _quick_tanh(device) if activation.name == "tanh" else torch_form.value
        self._through_sigma = torch_form.backward

        # A call takes a tensor more quickly than a number.
        self._epsilon = torch.full_like(self.weights, _EPSILON)
        self._first_update = torch.full_like(self.weights, 1 - _BETA_1)
        self._second_update = torch.full_like(self.weights, 1 - _BETA_2)

    def step(self, x: torch.Tensor, y: torch.Tensor, rate: float) -> None:
        """Take one step. x is (batch, variables + 1) with ones in its last column, and y is (batch, outputs)."""
        self.steps += 1
        argument = torch.mm(x, self.inner)
        hidden = self._sigma(argument)
        misfit = torch.mm(hidden, self._outer_transposed).sub_(y)

        # Backpropagation, for half the sum of the squared misfits.
        torch.mm(misfit.t(), hidden, out=self.outer_gradient)
        argument_gradient = self._through_sigma(torch.mm(misfit, self.outer), argument, hidden)
        torch.mm(x.t(), argument_gradient, out=self.inner_gradient)

        self.first_moment.lerp_(self.gradient, self._first_update)
        self.second_moment.lerp_(self.gradient.mul_(self.gradient), self._second_update)

        # The moments' corrections go into the step's size and into ε. The gradient above lacks the loss's factor
        # 2 / batch. That cancels in Adam's quotient, except beside ε.
        second_correction = math.sqrt(1 - _BETA_2**self.steps)
        step_size = rate * second_correction / (1 - _BETA_1**self.steps)
        epsilon_factor = second_correction * x.shape[0] / 2
        torch.sqrt(self.second_moment, out=self._denominator).add_(self._epsilon, alpha=epsilon_factor)
        self.weights.addcdiv_(self.first_moment, self._denominator, value=-step_size)

    @property
    def layer(self) -> Layer:
        """A copy of the weights as they are now, in float64."""
        inner = self.inner.cpu().numpy().T.astype(float, order="C")
        outer = self.outer.cpu().numpy().T.astype(float, order="C")
        return Layer(inner, outer)


def _target_gain(problem: FitProblem) -> float:
    """Return the factor by which the targets are enlarged while Adam runs."""
    return max(1.0, (problem.hidden_units or 0) / _PLAIN_WIDTH)


def _without_target_gain(layer: Layer, problem: FitProblem) -> Layer:
    return Layer(layer.inner, layer.outer / _target_gain(problem))


def _uniform_points(region: Region, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return uniform points, stored column by column. NumPy is slow along rows of only two or three values."""
    if region.kind != "box":
        return region.uniform(count, rng)
    return region.from_unit(np.asfortranarray(rng.uniform(-1, 1, (count, len(region.low)))))


def _batches(
    problem: FitProblem, count: int, seed: int, batch_size: int, device: torch.device
) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    """Yield the batches (x, y) of one pass over `count` points.

    The points are made a chunk at a time, are the same in every pass, and are never held whole.
    """
    rng = random_stream(seed, f"stream {problem.part.columns[0]}")
    variables = len(problem.part.columns)
    batches_that_fit = max(1, _MAX_CHUNK_VALUES // variables // batch_size)
    chunk_size = batch_size * min(_BATCHES_PER_CHUNK, batches_that_fit)

    for done in range(0, count, chunk_size):
        size = min(chunk_size, count - done)
        points = problem.evaluated(_uniform_points(problem.scaling.region, size, rng))
        x = np.ones((len(points.x), variables + 1), dtype=np.float32)
        x[:, :-1] = points.x
        y = np.ascontiguousarray(_target_gain(problem) * points.y, dtype=np.float32)

        x_batches = torch.from_numpy(x).to(device).split(batch_size)
        y_batches = torch.from_numpy(y).to(device).split(batch_size)
        yield from zip(x_batches, y_batches)


def _starting_layer(problem: FitProblem, seed: int) -> Layer:
    assert problem.hidden_units
    rng = random_stream(seed, "adam")
    width = max(1, problem.hidden_units - problem.scaling.reserved_units)
    inner = random_units(problem.training.x[:width] * _START_SPREAD, 1.0, problem.activation, rng)
    outer = _target_gain(problem) * _START_WEIGHT * rng.standard_normal((width, problem.part.size))
    return Layer(inner, outer)


def _recorded_steps(total_steps: int) -> set[float]:
    """Return the steps after which the training curve gets a point. The last step is among them."""
    early = np.geomspace(1, total_steps, _RECORDS // 4).round()
    even = np.linspace(1, total_steps, _RECORDS).round()
    return set(early) | set(even)


def _validation_errors(layer: Layer, problem: FitProblem) -> tuple[float, float]:
    """Return the mean squared norm of the error and its largest norm, in the user's units."""
    misfit = layer(problem.validation.x, problem.activation) - problem.validation.y
    squares = ((misfit * problem.scaling.size) ** 2).sum(axis=1)
    # The even rows are uniform, like the points of the reported MSE.
    return squares[::2].mean(), np.sqrt(squares.max())


def _fit(problem: FitProblem, count: int, settings: Settings) -> Fit:
    """Return the layer after the set number of passes over `count` points."""
    device = torch_device(settings.device)
    began = processor_time()
    adam = Adam(_starting_layer(problem, settings.seed), problem.activation, device)

    batch_size = min(max(_MIN_BATCH, count // _STEPS_PER_PASS), _MAX_BATCH)
    total_steps = settings.passes * math.ceil(count / batch_size)
    recorded_steps = _recorded_steps(total_steps)
    progress = Progress(f"training {problem.label}")
    history = []

    with on_one_thread(), torch.inference_mode():
        for _ in range(settings.passes):
            for x, y in _batches(problem, count, settings.seed, batch_size, device):
                rate = _PEAK_RATE * (1 + math.cos(math.pi * adam.steps / total_steps)) / 2
                adam.step(x, y, rate)
                if adam.steps in recorded_steps:
                    mse, largest_error = _validation_errors(_without_target_gain(adam.layer, problem), problem)
                    history.append((processor_time() - began, mse, largest_error))
                    progress.update(adam.steps / total_steps, f"MSE {mse:.2e}")

    if not np.isfinite(history[-1]).all():
        raise TrainingError(f"{problem.label}: Adam diverged. Check the field on the domain, or use recipe precise.")
    fit = problem.scaling.unscaled(_without_target_gain(adam.layer, problem))
    return dataclasses.replace(fit, method="adam", history=np.array(history))


def train(system: FittedSystem, samples: Samples, settings: Settings) -> Training:
    """Fit each part of the system as the paper does."""
    # The paper's loss is the plain squared norm, so the states share one scale.
    problems, tau = scaled_problems(system, samples, settings, one_scale=True)
    count = settings.samples or system.spec.get("paper_samples") or _DEFAULT_POINTS
    fits = [_fit(problem, count, settings) for problem in problems]
    return Training(fits=fits, region=samples.region, tau=tau)

"""Recipe `paper`: Adam in PyTorch on a stream of d# points.
docs/method/departures.md lists what the paper leaves open."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch

from rnnsynth.activations import Activation
from rnnsynth.errors import InputError, TrainingError
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.meter import processor_time
from rnnsynth.network.factors import Fit
from rnnsynth.progress import Progress
from rnnsynth.settings import Settings
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.training.growth import random_units
from rnnsynth.training.problem import FitProblem, Layer
from rnnsynth.training.samples import Samples, Training, scaled_problems

PEAK_RATE = 2e-2  # twenty times the usual rate, which so few steps need to converge
# Adam moves every weight by about its rate, so the jitter of the outputs grows with the width. A wider layer therefore
# gets targets that are larger in proportion, which slows its output weights as in Yang et al. (2021).
_PLAIN_WIDTH = 2
BETAS, EPSILON = (0.9, 0.999), 1e-8  # as in Kingma & Ba (2015)
STEPS_PER_PASS = 400_000  # the batch grows with d# to keep to this
MIN_BATCH, MAX_BATCH = 8, 4096  # below the first a step costs only its calls, and above the second it leaves the cache
DEFAULT_POINTS = 4_000_000  # d#, where neither the spec nor the settings give it
_START_SPREAD = 0.7  # the units first switch within this share of the domain, clear of its faces
_START_WEIGHT = 0.1  # small, so that the first outputs are below the targets
_BATCHES_PER_CHUNK = 500  # drawn at once, so that drawing costs little beside the steps
_RECORDS = 80  # points of the training curve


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
        self.activation, self.steps = activation, 0
        flat = np.concatenate([start.inner.T.ravel(), start.outer.T.ravel()])
        self.weights = torch.tensor(flat, dtype=torch.float32, device=device)
        self.gradient, self.mean, self.square = (torch.zeros_like(self.weights) for _ in range(3))
        # Both matrices have a column for each unit. Products with long rows take a third of the time of the others.
        sizes, width = [start.inner.size, start.outer.size], len(start.inner)
        self.inner, self.outer = (part.view(-1, width) for part in self.weights.split(sizes))
        self.inner_gradient, self.outer_gradient = (part.view(-1, width) for part in self.gradient.split(sizes))
        self._outer_t = self.outer.T
        self._sigma = activation.torch_form()
        self._value = _quick_tanh(device) if activation.name == "tanh" else self._sigma.value
        self._root = torch.zeros_like(self.weights)
        # A call takes a tensor more quickly than a number.
        self._epsilon = torch.full_like(self.weights, EPSILON)
        self._mean_weight = torch.full_like(self.weights, 1 - BETAS[0])
        self._square_weight = torch.full_like(self.weights, 1 - BETAS[1])

    def step(self, x: torch.Tensor, y: torch.Tensor, rate: float) -> None:
        """x is (batch, variables + 1) with ones in its last column, and y is (batch, outputs)."""
        self.steps += 1
        argument = torch.mm(x, self.inner)
        hidden = self._value(argument)
        misfit = torch.mm(hidden, self._outer_t).sub_(y)
        torch.mm(misfit.t(), hidden, out=self.outer_gradient)
        blame = self._sigma.backward(torch.mm(misfit, self.outer), argument, hidden)
        torch.mm(x.t(), blame, out=self.inner_gradient)
        self.mean.lerp_(self.gradient, self._mean_weight)
        self.square.lerp_(self.gradient.mul_(self.gradient), self._square_weight)
        root = math.sqrt(1 - BETAS[1] ** self.steps)
        size = rate * root / (1 - BETAS[0] ** self.steps)
        # The gradient above lacks the loss's factor 2 / batch. That cancels in Adam's quotient, except beside ε.
        torch.sqrt(self.square, out=self._root).add_(self._epsilon, alpha=root * x.shape[0] / 2)
        self.weights.addcdiv_(self.mean, self._root, value=-size)

    @property
    def layer(self) -> Layer:
        return Layer(*(part.cpu().numpy().T.astype(float, order="C") for part in (self.inner, self.outer)))


def _device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError):
        raise InputError(f"device: {name!r} is not available to this PyTorch. Use 'cpu', or a build for it.") from None


def _gain(problem: FitProblem) -> float:
    return max(1.0, (problem.hidden_units or 0) / _PLAIN_WIDTH)


def _drawn(region: Region, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return uniform points, stored column by column. NumPy is slow along rows of only two or three values."""
    if region.kind != "box":
        return region.uniform(count, rng)
    return region.from_unit(np.asfortranarray(rng.uniform(-1, 1, (count, len(region.low)))))


def batches(
    problem: FitProblem, count: int, seed: int, size: int, device: torch.device
) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    """One pass over the d# points. They are made a chunk at a time, the same in every pass, and never held whole."""
    rng, chunk = random_stream(seed, f"stream {problem.part.columns[0]}"), size * _BATCHES_PER_CHUNK
    chunk = min(chunk, max(size, 2**22 // len(problem.part.columns) // size * size))
    for done in range(0, count, chunk):
        points = problem.evaluated(_drawn(problem.scaling.region, min(chunk, count - done), rng))
        x = np.ones((len(points.x), points.x.shape[1] + 1), dtype=np.float32)
        x[:, :-1] = points.x
        targets = np.ascontiguousarray(_gain(problem) * points.y, dtype=np.float32)
        yield from zip(*(torch.from_numpy(array).to(device).split(size) for array in (x, targets)))


def _without_gain(layer: Layer, problem: FitProblem) -> Layer:
    return Layer(layer.inner, layer.outer / _gain(problem))


def _fit(problem: FitProblem, count: int, settings: Settings) -> Fit:
    """Passes over `count` points, with the rate falling from its peak to 0 on a cosine."""
    assert problem.hidden_units
    device, began = _device(settings.device), processor_time()
    rng, width = random_stream(settings.seed, "adam"), max(1, problem.hidden_units - problem.scaling.reserved_units)
    inner = random_units(problem.training.x[:width] * _START_SPREAD, 1.0, problem.activation, rng)
    outer = _gain(problem) * _START_WEIGHT * rng.standard_normal((width, problem.part.size))
    adam = Adam(Layer(inner, outer), problem.activation, device)
    size = min(max(MIN_BATCH, count // STEPS_PER_PASS), MAX_BATCH)
    total = settings.passes * math.ceil(count / size)
    marks = set(np.geomspace(1, total, _RECORDS // 4).round()) | set(np.linspace(1, total, _RECORDS).round())
    progress, history, threads = Progress(f"training {problem.label}"), [], torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.inference_mode():
            for _ in range(settings.passes):
                for x, y in batches(problem, count, settings.seed, size, device):
                    adam.step(x, y, PEAK_RATE * (1 + math.cos(math.pi * adam.steps / total)) / 2)
                    if adam.steps in marks:
                        misfit = (
                            _without_gain(adam.layer, problem)(problem.validation.x, problem.activation)
                            - problem.validation.y
                        )
                        squares = ((misfit * problem.scaling.size) ** 2).sum(axis=1)
                        # The even rows are uniform, like the points of the reported MSE.
                        history.append((processor_time() - began, squares[::2].mean(), np.sqrt(squares.max())))
                        progress.update(adam.steps / total, f"MSE {history[-1][1]:.2e}")
    finally:
        torch.set_num_threads(threads)
    if not np.isfinite(history[-1]).all():
        raise TrainingError(f"{problem.label}: Adam diverged. Check the field on the domain, or use recipe precise.")
    return dataclasses.replace(
        problem.scaling.unscaled(_without_gain(adam.layer, problem)), method="adam", history=np.array(history)
    )


def train(system: FittedSystem, samples: Samples, settings: Settings) -> Training:
    # The paper's loss is the plain squared norm, so the states share one scale.
    problems, tau = scaled_problems(system, samples, settings, one_scale=True)
    count = settings.samples or system.spec.get("paper_samples") or DEFAULT_POINTS
    return Training([_fit(problem, count, settings) for problem in problems], samples.region, tau)

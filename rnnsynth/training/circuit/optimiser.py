"""Steps that are scaled by the covariance of what each unit receives.

The rates of a circuit that follows a few states are strongly correlated. So a unit's input changes far more along a few
mixtures of its weights than along all others, and plain gradient steps must be tiny. Here the weights w of each unit
step along

    -(Σ + λ diag(E[x²]))⁻¹ g

where x are the rates and inputs that reach it, Σ is their covariance and g is the gradient at a fixed mean input. This
is the natural gradient with one block for each unit (Ollivier 2015). The term in λ is the curvature that faults in
the weights bring, and has a floor for silent units. As in Adam, g is a running mean, and the step is divided by the
root of the running mean of gᵀ M⁻¹ g, where M is the matrix above, plus the squared gradient by the unit's bias.
"""

from dataclasses import fields

import torch
from torch import Tensor

from rnnsynth.training.circuit.rollout import CircuitWeights

# The sizes of a step: in a unit's input, in an output, and in an entry of L, θ or W_in.
_UNIT_RATE = 0.05
_READOUT_RATE = 0.004
_PLAIN_RATE = 0.01

_MOMENTUM = 0.95  # each batch has its own faults, so a single gradient is mostly noise
_SIZE_MEMORY = 0.99
_COVARIANCE_MEMORY = 0.9
_DAMPING = 0.3  # λ. With a tenth of it the error without faults is the same, and that with faults is 60% larger
_LEAST_DAMPING = 0.05  # of the mean, so that the weights from a silent unit do not run away
_LEAST_SIZE = 0.1  # of the units' mean gradient, so that a unit which hardly matters does not wander
_STEPS_PER_INVERSE = 8
_LONGEST_GRADIENT = 2  # times the usual norm. One lost orbit can give a gradient that is a hundred times that
_NORM_MEMORY = 0.95
_TINY = 1e-20


class _RunningMean:
    """An exponential mean, without the bias towards 0 that it would have at first."""

    def __init__(self, memory: float) -> None:
        self.memory = memory
        self._total: Tensor | float = 0.0
        self._weight = 0.0

    def with_value(self, value: Tensor) -> Tensor:
        self._total = self.memory * self._total + (1 - self.memory) * value
        self._weight = self.memory * self._weight + (1 - self.memory)
        return self._total / self._weight


class _Adam:
    def __init__(self) -> None:
        self._mean = _RunningMean(_MOMENTUM)
        self._square = _RunningMean(_SIZE_MEMORY)

    def direction(self, gradient: Tensor) -> Tensor:
        return -self._mean.with_value(gradient) / (self._square.with_value(gradient**2).sqrt() + _TINY)


class _WhitenedRows:
    """The steps of a matrix and its bias, whose rows each receive some of the same features."""

    def __init__(self, allowed: Tensor, signs: Tensor) -> None:
        """`allowed` (rows, features) marks the weights that exist, and `signs` (features,) is 0 for a free one."""
        # Each row's weights are packed to the left, in an array as wide as the fullest row.
        width = int(allowed.sum(1).max())
        self._columns = torch.argsort((~allowed).int(), dim=1, stable=True)[:, :width]
        self._exists = allowed.gather(1, self._columns)
        self._signs = signs[self._columns]
        self._is_shared = bool((allowed == allowed[0]).all()) and not signs.any()  # so that one inverse serves all

        self._mean_by_weights = _RunningMean(_MOMENTUM)
        self._mean_by_bias = _RunningMean(_MOMENTUM)
        self._size = _RunningMean(_SIZE_MEMORY)
        self._inverses = torch.empty(0)

    def _invert(self, metric: Tensor, packed: Tensor, by_weights: Tensor) -> None:
        """Invert each row's metric, without the weights that are at 0 and would cross it."""
        is_free = self._exists & ((packed != 0) | (by_weights * self._signs <= 0))
        rows = slice(1) if self._is_shared else slice(None)
        columns = self._columns[rows]
        is_free = is_free[rows]
        blocks = metric[columns[:, :, None], columns[:, None]] * (is_free[:, :, None] & is_free[:, None])
        self._inverses = torch.linalg.inv(blocks + torch.diag_embed(1.0 * ~is_free)) * is_free[:, :, None]

    def step(
        self,
        pair: tuple[Tensor, Tensor],
        gradients: tuple[Tensor, Tensor],
        mean: Tensor,
        metric: Tensor | None,
        rate: float,
    ) -> None:
        """Change the pair of the matrix and the bias in place. A `metric` of the features replaces the last one."""
        matrix, bias = pair
        by_matrix, by_bias = gradients
        packed = matrix.gather(1, self._columns)
        packed_mean = mean[self._columns]
        by_weights = (by_matrix.gather(1, self._columns) - by_bias[:, None] * packed_mean) * self._exists
        mean_by_weights = self._mean_by_weights.with_value(by_weights)
        if metric is not None:
            self._invert(metric, packed, mean_by_weights)

        whitened, mean_whitened = (torch.stack([by_weights, mean_by_weights], dim=1) @ self._inverses).unbind(1)
        sizes = self._size.with_value((by_weights * whitened).sum(1) + by_bias**2).clamp(min=0).sqrt()
        row_rates = rate / (sizes + _LEAST_SIZE * sizes.mean() + _TINY)

        moved = packed - row_rates[:, None] * mean_whitened
        moved = torch.where((moved * self._signs < 0) | ~self._exists, 0.0, moved)
        matrix.scatter_(1, self._columns, moved)
        bias -= row_rates * self._mean_by_bias.with_value(by_bias) + ((moved - packed) * packed_mean).sum(1)


class Optimiser:
    """Changes a circuit's weights in place, and keeps its absent synapses and its signs."""

    def __init__(self, weights: CircuitWeights, allowed: Tensor, signs: Tensor, is_read: Tensor) -> None:
        """`allowed` and `signs` are for V, and `is_read` (m,) marks the units that the outputs receive."""
        self.weights = weights
        self.steps = 0
        self._units = _WhitenedRows(allowed, signs)
        self._readout = _WhitenedRows(is_read.expand(len(weights.c), -1), torch.zeros_like(weights.bias))
        self._takes_inputs = allowed[:, len(is_read) :]
        self._plain = {name: _Adam() for name in ("L", "theta", "W_in")}
        self._feature_mean = _RunningMean(_COVARIANCE_MEMORY)
        self._covariance = _RunningMean(_COVARIANCE_MEMORY)
        self._usual_norm = 0.0

    def _clip(self, gradient: CircuitWeights) -> None:
        norm = float(gradient.V.norm())
        usual = self._usual_norm or norm
        clipped_norm = min(norm, _LONGEST_GRADIENT * usual)
        self._usual_norm = _NORM_MEMORY * usual + (1 - _NORM_MEMORY) * clipped_norm
        if clipped_norm < norm:
            for field in fields(gradient):
                getattr(gradient, field.name).mul_(clipped_norm / norm)

    def step(self, gradient: CircuitWeights, features: Tensor, share: float) -> None:
        """Take that share of a full step. `features` (N, m + k) are samples of (r, u) from the gradient's batch."""
        weights = self.weights
        m = len(weights.bias)
        self._clip(gradient)

        batch_mean = features.mean(0)
        centred = features - batch_mean
        mean = self._feature_mean.with_value(batch_mean)
        covariance = self._covariance.with_value(centred.T @ centred / len(features))
        metric = None
        if self.steps % _STEPS_PER_INVERSE == 0:
            damping = _DAMPING * (covariance.diag() + mean**2)
            metric = covariance + torch.diag(damping + _LEAST_DAMPING * damping.mean() + _TINY)
        self.steps += 1

        self._units.step((weights.V, weights.bias), (gradient.V, gradient.bias), mean, metric, share * _UNIT_RATE)
        self._readout.step((weights.C, weights.c), (gradient.C, gradient.c), mean[:m], metric, share * _READOUT_RATE)
        gradient.W_in *= self._takes_inputs
        for name, adam in self._plain.items():
            getattr(weights, name).add_(adam.direction(getattr(gradient, name)), alpha=share * _PLAIN_RATE)

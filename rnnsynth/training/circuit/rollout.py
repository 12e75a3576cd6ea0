"""A batch of circuits through time by RK4, and the gradient of their error by backpropagation through the same steps.

With the states q and the inputs u in unit coordinates, m units s and their rates r = σ(s + W_in u) obey

    τ s' = -s + V (r, u) + bias        s(0) = L q(0) + θ
    τ_out y' = -y + C r + c            y(0) = q(0)

The batch has G groups of b stretches. Each group has its own faulty V and C, so an array of units is (G, b, m).

The gradient is written out, since that halves the time that autograd would take. `by_x` is the gradient by x.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rnnsynth.activations import TorchForm

# RK4's four stages: each one's place in half steps, its weight in the step, and how far the next one goes with it.
_HALF_STEPS = (0, 1, 1, 2)
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
_ADVANCES = (0.5, 0.5, 1.0)
STAGES = len(_WEIGHTS)


@dataclass
class CircuitWeights:
    """The weights of the equations above, or a gradient by them."""

    V: Tensor  # (m, m + k)
    bias: Tensor  # (m,)
    W_in: Tensor  # (m, k)
    C: Tensor  # (n, m)
    c: Tensor  # (n,)
    L: Tensor  # (m, n)
    theta: Tensor  # (m,)


class Faults(NamedTuple):
    """What strikes each group."""

    on_V: Tensor  # (G, m, m + k): factors on its entries
    on_C: Tensor  # (G, n, m)
    unit_noise: Tensor | None = None  # (K, G, b, m): added to s' throughout each step


class Batch(NamedTuple):
    """K steps of true orbits, and how the units start: s(0) = carried + L kicks + is_fresh θ.

    A fresh stretch has kicks = q(0). Another goes on from units that an earlier one has left, which are kicked from the
    state that they showed to q(0), as by an event or by noise.
    """

    states: Tensor  # (K + 1, G, b, n)
    inputs: Tensor  # (2 K + 1, G, b, k)
    carried: Tensor  # (G, b, m)
    kicks: Tensor  # (G, b, n)
    is_fresh: Tensor  # (G, b, 1)


class Rollout(NamedTuple):
    """All that a run leaves for its gradient. S = 4 K + 1 counts the stages of all steps, and the end."""

    outputs: Tensor  # (K + 1, G, b, n): y
    units: Tensor  # (S, G, b, m): s
    arguments: Tensor  # (S, G, b, m): of σ
    features: Tensor  # (S, G, b, m + k): (r, u)
    coupling: Tensor  # (G, m, m + k): the faulty V over τ
    readout: Tensor  # (G, n, m): the faulty C


@lru_cache(maxsize=4)
def _readout_filter(steps: int, step_over_tau: float) -> tuple[np.ndarray, np.ndarray]:
    """Return F (K + 1, K + 1) and d (K + 1,) with y = F x + d y(0), where τ y' = -y + x and x is straight in a step."""
    decay = np.exp(-step_over_tau)
    on_later = 1 - (1 - decay) / step_over_tau
    on_earlier = 1 - decay - on_later
    F = np.zeros((steps + 1, steps + 1))
    for row in range(1, steps + 1):
        F[row] = decay * F[row - 1]
        F[row, row - 1] += on_earlier
        F[row, row] += on_later
    return F, decay ** np.arange(steps + 1)


@dataclass(frozen=True)
class Integrator:
    sigma: TorchForm
    leaks: Tensor  # (m,): 1 / τ
    readout_tau: float
    step: float

    def _filter(self, steps: int) -> tuple[Tensor, Tensor]:
        F, d = _readout_filter(steps, self.step / self.readout_tau)
        return self.leaks.new_tensor(F), self.leaks.new_tensor(d)

    def forward(self, weights: CircuitWeights, faults: Faults, batch: Batch) -> Rollout:
        steps = len(batch.states) - 1
        h = self.step
        m = len(self.leaks)
        has_inputs = batch.inputs.shape[-1] > 0
        coupling = self.leaks[:, None] * weights.V * faults.on_V
        transposed = coupling.transpose(1, 2).contiguous()
        constant = self.leaks * weights.bias

        half_steps = [2 * step + place for step in range(steps) for place in _HALF_STEPS] + [2 * steps]
        stage_inputs = batch.inputs[half_steps]
        units = batch.carried.new_empty(len(half_steps), *batch.carried.shape)
        features = units.new_empty(*units.shape[:-1], coupling.shape[2])
        features[..., m:] = stage_inputs
        arguments = stage_inputs @ weights.W_in.T if has_inputs else units

        units[0] = batch.carried + batch.kicks @ weights.L.T + batch.is_fresh * weights.theta
        s_at = units.unbind()
        argument_at = arguments.unbind()
        features_at = features.unbind()
        rates_at = features[..., :m].unbind()

        def set_rates(place: int) -> None:
            if has_inputs:
                argument_at[place].add_(s_at[place])
            rates_at[place].copy_(self.sigma.value(argument_at[place]))

        for step in range(steps):
            first = STAGES * step
            start = s_at[first]
            end = s_at[first + STAGES].copy_(start)
            drive = constant if faults.unit_noise is None else constant + faults.unit_noise[step]
            for stage in range(STAGES):
                place = first + stage
                set_rates(place)
                slope = torch.addcmul(drive, s_at[place], self.leaks, value=-1).baddbmm_(features_at[place], transposed)
                end.add_(slope, alpha=h * _WEIGHTS[stage])
                if stage < STAGES - 1:
                    torch.add(start, slope, alpha=h * _ADVANCES[stage], out=s_at[place + 1])
        set_rates(STAGES * steps)

        readout = weights.C * faults.on_C
        F, d = self._filter(steps)
        unfiltered = torch.einsum("tgbm,gnm->tgbn", features[::STAGES, ..., :m], readout) + weights.c
        outputs = torch.einsum("st,tgbn->sgbn", F, unfiltered) + d[:, None, None, None] * batch.states[0]
        return Rollout(outputs, units, arguments, features, coupling, readout)

    def gradient(self, run: Rollout, faults: Faults, batch: Batch, by_outputs: Tensor) -> CircuitWeights:
        """Return the gradient by the weights of a loss whose gradient by y is `by_outputs` (K + 1, G, b, n)."""
        steps = len(by_outputs) - 1
        m = len(self.leaks)
        rates = run.features[..., :m]
        sigma_slopes = self.sigma.backward(torch.ones_like(rates), run.arguments, rates)

        F, _ = self._filter(steps)
        by_unfiltered = torch.einsum("st,sgbn->tgbn", F, by_outputs)
        by_read_arguments = torch.einsum("tgbn,gnm->tgbm", by_unfiltered, run.readout) * sigma_slopes[::STAGES]
        by_slopes, by_arguments, by_start = self._back_through_steps(run, sigma_slopes, by_read_arguments)
        by_arguments[::STAGES] += by_read_arguments

        groups = by_slopes.shape[1]
        slopes_by_group = by_slopes.permute(1, 3, 0, 2).reshape(groups, m, -1)
        features_by_group = run.features[:-1].transpose(0, 1).reshape(groups, -1, run.features.shape[-1])
        by_coupling = torch.bmm(slopes_by_group, features_by_group)
        by_readout = torch.einsum("tgbn,tgbm->gnm", by_unfiltered, rates[::STAGES])
        return CircuitWeights(
            V=self.leaks[:, None] * (by_coupling * faults.on_V).sum(0),
            bias=self.leaks * by_slopes.sum((0, 1, 2)),
            W_in=torch.einsum("tgbm,tgbk->mk", by_arguments, run.features[..., m:]),
            C=(by_readout * faults.on_C).sum(0),
            c=by_unfiltered.sum((0, 1, 2)),
            L=torch.einsum("gbm,gbn->mn", by_start, batch.kicks),
            theta=(by_start * batch.is_fresh).sum((0, 1)),
        )

    def _back_through_steps(
        self, run: Rollout, sigma_slopes: Tensor, by_read_arguments: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the gradients by each stage's s', by its arguments of σ as they act on s', and by s(0)."""
        h = self.step
        m = len(self.leaks)
        recurrent = run.coupling[:, :, :m].contiguous()
        by_slopes = torch.empty_like(run.units[:-1])
        by_arguments = torch.empty_like(run.units)
        by_arguments[-1] = 0
        by_slope_at = by_slopes.unbind()
        by_argument_at = by_arguments.unbind()
        sigma_slope_at = sigma_slopes.unbind()

        by_end = by_read_arguments[-1]
        for step in reversed(range(len(by_read_arguments) - 1)):
            by_start = by_end + by_read_arguments[step]
            by_next_stage = by_end  # which the last stage does not use
            for stage in reversed(range(STAGES)):
                place = STAGES * step + stage
                by_slope = torch.mul(by_end, h * _WEIGHTS[stage], out=by_slope_at[place])
                if stage < STAGES - 1:
                    by_slope.add_(by_next_stage, alpha=h * _ADVANCES[stage])
                by_argument = torch.bmm(by_slope, recurrent, out=by_argument_at[place]).mul_(sigma_slope_at[place])
                by_next_stage = torch.addcmul(by_argument, by_slope, self.leaks, value=-1)
                by_start += by_next_stage
            by_end = by_start
        return by_slopes, by_arguments, by_end

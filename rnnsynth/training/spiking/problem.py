"""What the parts of the spiking trainer share: the episodes, the unit coordinates, and the way from those to a fit.

In unit coordinates x = (q - centre) / scale, a neuron's current is J = 1 + encoder · (x, u, 1), where 1 is its
threshold. With the neurons' spike trains ρ_j, the decoders should give

    Σ_j decoder_j ρ_j + constant = F / scale + x / τ.

Under Dale's law the last state is the balance z of `robust/dale.py`. Any z that remains shifts all thresholds, which
spoils the states. So the inhibitory neurons feel z far more than the law demands, and its target is -k z / τ with a
large k: inhibition then tracks excitation closely, as in the balanced circuits of the cortex.

A point of this module holds the states, then the balance if there is one, and then the inputs.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rnnsynth.fitted.system import FittedSystem
from rnnsynth.meter import Meter
from rnnsynth.network.factors import Fit, WholeFitTerms
from rnnsynth.neurons import Neuron
from rnnsynth.solvers.spiking import Circuit
from rnnsynth.training.robust import dale
from rnnsynth.training.robust.points import attractor_scale
from rnnsynth.training.spiking.episodes import FULL_WEIGHT, Episode, smooth_noise

# Of the states from the orbits, in radii. It is about the network's own error, and keeps the decoders from reading the
# speed off the spikes.
_OFFSET = 0.015
_OFFSET_ROWS = 10  # over which that offset changes: about a sixteenth of an episode
_BALANCE_FEEDBACK = 10.0  # k. With 1, z is ten times as large. With 25, inhibition overshoots and z is noisier
_INHIBITORY_GAIN = 8.0  # an inhibitory neuron's least weight on z, in medians of all. Weaker ones need large decoders
_STRIDE = 8  # the unit coordinates are found from every so many rows


class CentreAndScale(NamedTuple):
    centre: np.ndarray  # (size + inputs,)
    scale: np.ndarray  # (size + inputs,)


@dataclass(frozen=True)
class SpikingProblem:
    system: FittedSystem
    neuron: Neuron
    episodes: list[Episode]  # to train on. All have the same rows
    half: np.ndarray  # of the region: the scale of a variable that never moves
    rate: float  # the mean that is aimed at, in spikes per unit of time
    max_rate: float  # of any neuron, in the same unit; inf if there is no limit
    influence: np.ndarray | None  # (n,): the mean of `Trial.influence`, if the system is trained on trials
    excitatory: float | None  # the share of excitatory neurons, under Dale's law
    budget: Meter

    @property
    def latent(self) -> int:
        """The number of added states: 1 for the balance under Dale's law, and else 0."""
        return 0 if self.excitatory is None else 1

    @property
    def size(self) -> int:
        """The number of states, with the balance."""
        return self.system.size + self.latent

    @property
    def step(self) -> float:
        """The time between two rows of an episode."""
        return float(np.diff(self.episodes[0].times[:2])[0])

    @property
    def length(self) -> float:
        """The duration of an episode."""
        return float(np.ptp(self.episodes[0].times))

    @property
    def memory(self) -> float:
        """The time against which an error's persistence is measured.

        That is an episode. It is two under whole trials, whose episodes are drawn from where errors last longest.
        """
        return self.length if self.influence is None else 2 * self.length

    @property
    def settled_episodes(self) -> list[Episode]:
        """The episodes that are no transients, or all of them if there are no others."""
        return [episode for episode in self.episodes if episode.weight == FULL_WEIGHT] or self.episodes

    @cached_property
    def units(self) -> CentreAndScale:
        """The unit coordinates, in which the attractor's radius is about 1."""
        n = self.system.size
        visited = np.concatenate([episode.points[::_STRIDE] for episode in self.episodes])
        settled = np.concatenate([episode.points[::_STRIDE] for episode in self.settled_episodes])
        scale = attractor_scale(settled, visited.std(axis=0), self.half, n)
        return CentreAndScale(
            centre=np.insert(settled.mean(axis=0), n, np.zeros(self.latent)),
            scale=np.insert(scale, n, np.ones(self.latent)),
        )

    @property
    def state_weights(self) -> np.ndarray:
        """The weight (n,) on each state's error in unit coordinates, of which the largest is 1."""
        n = self.system.size
        if self.influence is None:
            return np.ones(n)
        weights = np.sqrt(self.influence) * self.units.scale[:n] / self.half[:n]
        return weights / weights.max()

    def without_balance(self, values: np.ndarray) -> np.ndarray:
        """Return an array (..., size + inputs) without the balance's entries."""
        return np.delete(values, np.s_[self.system.size : self.size], axis=-1)

    def near(self, episode: Episode, rng: np.random.Generator, offset: float = _OFFSET) -> np.ndarray:
        """Return its points (K, size + inputs), with the states wandering about the orbit by that many radii."""
        points = np.insert(episode.points, [self.system.size] * self.latent, 0.0, axis=1)
        wandering = smooth_noise((len(points), self.size), _OFFSET_ROWS, rng)
        points[:, : self.size] += offset * self.units.scale[: self.size] * wandering
        return points

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        """Return the points in unit coordinates, with a last column of ones."""
        return np.column_stack([(points - self.units.centre) / self.units.scale, np.ones(len(points))])

    def targets(self, points: np.ndarray, tau: float) -> np.ndarray:
        """Return what the decoders should give at the points: (K, size).

        An input that only adds to the rates reaches the states directly, and needs no spikes.
        """
        system = self.system
        n = system.size
        x = self.to_unit(points)
        system_points = self.without_balance(points)
        rates = np.nan_to_num(system.field(system_points), posinf=0, neginf=0)
        rates = rates - system_points[:, n:] @ system.additive.T
        for_states = rates / self.units.scale[:n] + x[:, :n] / tau
        for_balance = -_BALANCE_FEEDBACK * x[:, n : self.size] / tau
        return np.hstack([for_states, for_balance])

    @cached_property
    def trained_entries(self) -> np.ndarray:
        """A mask (size + inputs + 1,) of an encoder's entries that are trained: the field's variables and the bias."""
        is_in_field = np.isin(np.arange(len(self.system.variables)), self.system.field_columns)
        with_balance = np.insert(is_in_field, [self.system.size] * self.latent, False)
        return np.append(with_balance, True)

    def with_balance(self, encoders: np.ndarray) -> np.ndarray:
        """Return the encoders with the weights on the balance that Dale's law asks for, if it applies."""
        if self.excitatory is None:
            return encoders
        n = self.system.size
        balanced = encoders.copy()
        least = dale.balance_weights(encoders[:, :n])
        is_inhibitory = dale.signs_for(len(encoders), self.excitatory) < 0
        strong = np.maximum(least, _INHIBITORY_GAIN * np.median(least))
        balanced[:, n] = np.where(is_inhibitory, strong, least)
        return balanced

    def _unscaled_encoders(self, encoders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return B and θ in the user's units, where B has the inputs' columns too."""
        B = encoders[:, :-1] / self.units.scale
        theta = 1 + encoders[:, -1] - B @ self.units.centre
        return B, theta

    def fit(self, encoders: np.ndarray, decoders: np.ndarray, tau: float) -> Fit:
        """Return the network's factors in the user's units. `decoders` is (m + 1, size), with the constant last."""
        centre = self.units.centre[: self.size]
        scale = self.units.scale[: self.size]
        A = (decoders[:-1] * scale).T.copy()
        B, theta = self._unscaled_encoders(encoders)
        whole = WholeFitTerms(
            c=decoders[-1] * scale + centre / tau,
            D=np.pad(self.system.additive, ((0, self.latent), (0, 0))),
            latent=np.zeros((self.latent, self.system.size + 1)) if self.latent else None,
        )
        return Fit(A, B, theta, method="fitted to its spikes", whole=whole)

    def closed_loop(self, fit: Fit, tau: float) -> Circuit:
        """Return the whole network, whose neurons are driven by its own outputs."""
        assert fit.whole
        B, B_in = np.hsplit(fit.B, [self.size])
        return Circuit(
            A=fit.A, B=B, theta=fit.theta, B_in=B_in, D=fit.whole.D, c=fit.whole.c, tau=tau, neuron=self.neuron
        )

    def open_loop(self, encoders: np.ndarray) -> Circuit:
        """Return the neurons alone. That circuit has no outputs, and the states are among its inputs."""
        B, theta = self._unscaled_encoders(encoders)
        width, variables = B.shape
        return Circuit(
            A=np.empty((0, width)),
            B=B[:, :0],
            theta=theta,
            B_in=B,
            D=np.empty((0, variables)),
            c=np.empty(0),
            tau=1.0,  # without outputs, it has no effect
            neuron=self.neuron,
        )

"""What the parts of the spiking trainer share: the episodes, the unit coordinates, and the way from those to a fit.

In unit coordinates x = (q - centre) / scale, a neuron's current is J = 1 + encoder · (x, u, 1), and the decoders should
give  Σ_j decoder_j ρ_j + constant = F / scale + x / τ.

Under Dale's law the last state is the balance z of `robust/dale.py`. Its target is -z / τ, so that it decays twice as
fast as by its leak.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rnnsynth.fitted.system import FittedSystem
from rnnsynth.meter import Meter
from rnnsynth.network.factors import Fit, WholeFitTerms
from rnnsynth.neurons import Neuron
from rnnsynth.solvers.spiking import Circuit
from rnnsynth.training.robust import dale
from rnnsynth.training.spiking.episodes import Episode, wander

# Of the states from the orbits, in radii. It is about the network's own error, and keeps the decoders from reading the
# speed off the spikes.
OFFSET = 0.015
_FLATTEST = 0.3  # of a variable's spread over all episodes: its least scale, however flat the attractor is in it
_WANDER_ROWS = 10  # over which an offset from the orbit changes: about a sixteenth of an episode


@dataclass(frozen=True)
class SpikingProblem:
    system: FittedSystem
    neuron: Neuron
    episodes: list[Episode]
    half: np.ndarray  # of the region: the scale of a variable that never moves
    rate: float  # the mean that is aimed at, in spikes per unit of time
    excitatory: float | None
    budget: Meter

    @property
    def size(self) -> int:
        """The states, with the balance."""
        return self.system.size + (self.excitatory is not None)

    @property
    def step(self) -> float:
        return float(np.diff(self.episodes[0].times[:2])[0])

    @property
    def length(self) -> float:
        return float(np.ptp(self.episodes[0].times))

    @cached_property
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the scale of the states, the balance and the inputs. The attractor's radius is about 1."""
        n, every = self.system.size, np.concatenate([each.points[::8] for each in self.episodes])
        settled = np.concatenate([each.points[::8] for each in self.episodes if each.weight == 1] or [every])
        spread = np.maximum(settled.std(axis=0), _FLATTEST * every.std(axis=0))
        scale = np.where(spread > 1e-6 * self.half, spread, self.half) * np.sqrt(n)
        return np.insert(settled.mean(axis=0), n, [0] * (self.size - n)), np.insert(scale, n, [1] * (self.size - n))

    def near(self, episode: Episode, offset: float, rng: np.random.Generator) -> np.ndarray:
        """Its points (K, size + inputs), with the states wandering about the orbit by that share of their scale."""
        n = self.system.size
        points = np.insert(episode.points, [n] * (self.size - n), 0.0, axis=1)
        points[:, : self.size] += (
            offset * self.units[1][: self.size] * wander((len(points), self.size), _WANDER_ROWS, rng)
        )
        return points

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        """With a last column of ones."""
        return np.column_stack([(points - self.units[0]) / self.units[1], np.ones(len(points))])

    def targets(self, points: np.ndarray, tau: float) -> np.ndarray:
        """(K, size). An input that only adds to the rates reaches the states directly, and needs no spikes."""
        system, n, x = self.system, self.system.size, self.to_unit(points)
        own = np.delete(points, np.s_[n : self.size], axis=1)
        rates = np.nan_to_num(system.field(own), posinf=0, neginf=0) - own[:, n:] @ system.additive.T
        return np.hstack([rates / self.units[1][:n] + x[:, :n] / tau, -x[:, n : self.size] / tau])

    @cached_property
    def trained_entries(self) -> np.ndarray:
        """(size + inputs + 1,): true for the entries of an encoder that are trained."""
        n, columns = self.system.size, self.system.field_columns
        own = [column in columns for column in range(len(self.system.variables))]
        return np.array([*own[:n], *[False] * (self.size - n), *own[n:], True])

    def with_balance(self, encoders: np.ndarray) -> np.ndarray:
        if self.excitatory is None:
            return encoders
        found = encoders.copy()
        found[:, self.system.size] = dale.balance_encoders(encoders[:, : self.system.size])
        return found

    def currents(self, encoders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B and θ in the user's units, where B has the inputs' columns too."""
        B = encoders[:, :-1] / self.units[1]
        return B, 1 + encoders[:, -1] - B @ self.units[0]

    def fit(self, encoders: np.ndarray, decoders: np.ndarray, tau: float) -> Fit:
        """`decoders` is (m + 1, size), with the constant last."""
        centre, scale, latent = *(each[: self.size] for each in self.units), self.size - self.system.size
        whole = WholeFitTerms(
            c=decoders[-1] * scale + centre / tau,
            D=np.pad(self.system.additive, ((0, latent), (0, 0))),
            latent=np.zeros((latent, self.system.size + 1)) if latent else None,
        )
        return Fit((decoders[:-1] * scale).T.copy(), *self.currents(encoders), "fitted to its spikes", whole=whole)

    def closed_loop(self, fit: Fit, tau: float) -> Circuit:
        assert fit.whole
        B, B_in = np.hsplit(fit.B, [self.size])
        return Circuit(fit.A, B, fit.theta, B_in, fit.whole.D, fit.whole.c, tau, self.neuron)

    def open_loop(self, encoders: np.ndarray) -> Circuit:
        """The neurons alone, for which the states are inputs too."""
        (B, theta), m = self.currents(encoders), len(encoders)
        return Circuit(np.empty((0, m)), B[:, :0], theta, B, np.empty((0, B.shape[1])), np.empty(0), 1.0, self.neuron)

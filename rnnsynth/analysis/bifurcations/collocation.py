"""A cycle by orthogonal collocation, as in AUTO (Doedel, Keller & Kernévez 1991).

On each of K intervals of the phase s in [0, 1], z is a polynomial that obeys dz/ds = T f(z, p) at the Gauss points. One
more equation fixes the phase: z has no part along the speed of the cycle before. The unknowns are y = (z at the nodes,
log T, p). Each interval's inner nodes are eliminated,
which leaves a small system and the intervals' transition matrices.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import LinAlgWarning, lu_factor, lu_solve

from rnnsynth.analysis.bifurcations.continuation import Solve
from rnnsynth.analysis.bifurcations.family import Family

DEGREE = 5  # the multipliers then have the order 10 in the intervals' length
_PERIOD_WEIGHT = 0.1  # of log T in the arclength, so that a growing period does not take all the steps
_LONGEST_STEP = 0.06
_EVEN_SHARE = 0.2  # of the intervals, which are spread evenly whatever the cycle's shape

_NODES = np.linspace(0, 1, DEGREE + 1)
_GAUSS, _GAUSS_WEIGHTS = (legendre.leggauss(DEGREE)[0] + 1) / 2, legendre.leggauss(DEGREE)[1] / 2
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_VALUES = np.vander(_GAUSS, DEGREE + 1, increasing=True) @ _TO_POWERS  # at the Gauss points, from the nodes
_SLOPES = np.vander(_GAUSS, DEGREE, increasing=True) * np.arange(1, DEGREE + 1) @ _TO_POWERS[1:]


def phases_of(mesh: np.ndarray) -> np.ndarray:
    """(K · DEGREE,): those of the nodes."""
    return (mesh[:-1, None] + np.diff(mesh)[:, None] * _NODES[:-1]).ravel()


@dataclass(frozen=True, eq=False)
class Cycles:
    """The curve on one mesh."""

    family: Family
    mesh: np.ndarray  # (K + 1,)
    reference: np.ndarray  # a y, whose speed fixes the phase

    @cached_property
    def weights(self) -> np.ndarray:
        return np.append(np.repeat(np.diff(self.mesh) / DEGREE, DEGREE * self.family.size), [_PERIOD_WEIGHT, 1])

    def nodes(self, y: np.ndarray) -> np.ndarray:
        """(K · DEGREE, r)."""
        return y[:-2].reshape(-1, self.family.size)

    def _pieces(self, y: np.ndarray) -> np.ndarray:
        """(K, DEGREE + 1, r): each interval's nodes with the next one's first."""
        own = self.nodes(y).reshape(-1, DEGREE, self.family.size)
        return np.concatenate([own, np.roll(own[:, :1], -1, axis=0)], axis=1)

    def at(self, y: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """z (N, r)."""
        which = (np.searchsorted(self.mesh, phases % 1, "right") - 1).clip(0, len(self.mesh) - 2)
        shares = (phases % 1 - self.mesh[which]) / np.diff(self.mesh)[which]
        return np.einsum(
            "nj,njr->nr", np.vander(shares, DEGREE + 1, increasing=True) @ _TO_POWERS, self._pieces(y)[which]
        )

    def swing(self, y: np.ndarray) -> float:
        """The RMS distance of points half a period apart. It is 0 for a fixed point, and for a cycle run twice."""
        apart = self.nodes(y) - self.at(y, phases_of(self.mesh) + 0.5)
        return float(np.sqrt(self.weights[:-2] @ apart.ravel() ** 2))

    def _condensed(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals (K, DEGREE · r); the inverse of their slopes by each interval's later nodes; and how those
        nodes move (K, DEGREE · r, r + 2) with its first node, log T and p."""
        family, r, pieces = self.family, self.family.size, self._pieces(y)
        count, lengths = len(pieces), np.exp(y[-2]) * np.diff(self.mesh)[:, None, None]
        z, p = (_VALUES @ pieces).reshape(-1, r), y[-1]
        rates, by_p = (lengths * each(z, p).reshape(count, DEGREE, r) for each in (family.rates, family.by_parameter))
        slopes = lengths[..., None] * family.slopes(z, p).reshape(count, DEGREE, r, r)
        blocks = np.einsum("gj,ab->gajb", _SLOPES, np.eye(r)) - np.einsum("gj,kgab->kgajb", _VALUES, slopes)
        blocks = blocks.reshape(count, DEGREE * r, -1)
        inverse, others = np.linalg.inv(blocks[:, :, r:]), [each.reshape(count, -1, 1) for each in (rates, by_p)]
        return (_SLOPES @ pieces - rates).reshape(count, -1), inverse, inverse @ np.dstack([-blocks[:, :, :r], *others])

    @cached_property
    def _phase_row(self) -> np.ndarray:
        """The slope by y of ∫ z · (dz/ds of the reference) ds."""
        by_pieces = _VALUES.T @ (_GAUSS_WEIGHTS[:, None] * (_SLOPES @ self._pieces(self.reference)))
        by_pieces[:, 0] += np.roll(by_pieces[:, -1], 1, axis=0)
        return np.append(by_pieces[:, :-1] / (np.abs(by_pieces).sum() + 1e-300), [0, 0])

    def linearised(self, y: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, Solve]:
        (residual, inverse, moves), r = self._condensed(y), self.family.size
        count, rows = len(moves), np.array([self._phase_row, row])
        own = np.concatenate([np.tile(np.eye(r, r + 2), (count, 1, 1)), moves[:, :-r]], axis=1)  # as y lists the nodes
        matrix, first = np.zeros((count * r + 2,) * 2), np.arange(count * r).reshape(count, r)
        matrix[first[:, :, None], first[:, None]] = -moves[:, -r:, :r]
        matrix[first, np.roll(first, -1, axis=0)] += 1
        matrix[:-2, -2:] = -moves[:, -r:, r:].reshape(-1, 2)
        reduced = np.einsum("eki,kij->ekj", rows[:, :-2].reshape(2, count, -1), own)
        matrix[-2:] = np.hstack([reduced[:, :, :r].reshape(2, -1), rows[:, -2:] + reduced[:, :, r:].sum(axis=1)])
        with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
            factors = lu_factor(matrix, overwrite_a=True, check_finite=False)

        def solve(right: np.ndarray) -> np.ndarray:
            later = (inverse @ right[:-2].reshape(count, -1, 1))[:, :, 0]
            inner = np.pad(later[:, :-r], ((0, 0), (r, 0)))
            small = lu_solve(
                factors, np.append(later[:, -r:], right[-2:] - rows[:, :-2] @ inner.ravel()), check_finite=False
            )
            given = np.hstack([small[:-2].reshape(count, r), np.tile(small[-2:], (count, 1))])
            return np.append(inner + np.einsum("kij,kj->ki", own, given), small[-2:])

        return np.append(residual, self._phase_row @ (y - self.reference)), solve

    def spectrum(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Floquet's multipliers without the trivial one: each transition is taken between planes across the cycle."""
        r = self.family.size
        speeds = self.family.rates(self.nodes(y)[::DEGREE], y[-1])
        across = np.linalg.qr(speeds[:, :, None], mode="complete")[0][:, :, 1:]
        product = np.eye(r - 1)
        for transition in np.roll(across, -1, axis=0).swapaxes(1, 2) @ self._condensed(y)[2][:, -r:, :r] @ across:
            product = transition @ product
        values = np.linalg.eigvals(product).astype(complex)
        values = values[np.argsort(-np.abs(values), kind="stable")]
        return values, np.log(np.abs(values) + 1e-300)

    def mode(self, y: np.ndarray, multiplier: float) -> np.ndarray:
        """(K · DEGREE, r): the perturbation that a turn multiplies by 1 or -1, other than a shift of the phase."""
        r, moves = self.family.size, self._condensed(y)[2][:, :, : self.family.size]
        carried, found = np.eye(r), []
        for move in moves:
            found += [carried, move[:-r] @ carried]
            carried = move[-r:] @ carried
        speed = self.family.rates(self.nodes(y)[:1], y[-1])
        conditions = np.vstack([carried - multiplier * np.eye(r), speed / np.linalg.norm(speed) * (multiplier > 0)])
        return (np.vstack(found) @ np.linalg.svd(conditions)[2][-1]).reshape(-1, r)

    def adapted_mesh(self, y: np.ndarray) -> np.ndarray:
        """It spreads the error evenly, which is told by how much the highest derivative jumps between intervals."""
        lengths = np.diff(self.mesh)
        highest = np.diff(self._pieces(y), DEGREE, axis=1)[:, 0] / lengths[:, None] ** DEGREE
        jumps = np.linalg.norm(highest - np.roll(highest, 1, axis=0), axis=1) / (lengths + np.roll(lengths, 1))
        shares = lengths * (jumps + np.roll(jumps, -1)) ** (1 / (DEGREE + 1))
        total = np.append(0, np.cumsum((1 - _EVEN_SHARE) * shares / (shares.sum() + 1e-300) + _EVEN_SHARE * lengths))
        return np.interp(np.linspace(0, total[-1], len(self.mesh)), total, self.mesh)

    def rebased(self, y: np.ndarray, tangent: np.ndarray) -> tuple["Cycles", np.ndarray, np.ndarray]:
        mesh = self.adapted_mesh(y)
        y, tangent = (np.append(self.at(each, phases_of(mesh)), each[-2:]) for each in (y, tangent))
        return Cycles(self.family, mesh, y), y, tangent

    def longest_step(self, y: np.ndarray) -> float:
        """A step must not pass through the point at which the cycle ends on another branch."""
        return min(_LONGEST_STEP, self.swing(y) / 3)

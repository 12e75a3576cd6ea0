"""A tube around a reference that is proved to hold the exact orbit. docs/method/guarantees.md gives the argument.

The distance e from the reference is held in an ellipsoid, which turns and stretches with the flow. On each piece,

    e(t) = Φ(t) e₀ + w(t),        ‖w‖ ≤ gain · ‖e₀‖ + push

where Φ is a polynomial near the linearised flow. Norms are Euclidean, in the field's scaled states.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rnnsynth.intervals.arrays import matrix_norm, norm
from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.meter import current
from rnnsynth.proofs.fields import Enclosure, Field
from rnnsynth.proofs.fit_error import TIME_OUT
from rnnsynth.proofs.pieces import ORDER, PiecewiseOrbit

_SMALLEST, _LARGEST = -26, -2  # the exponents of two that are tried as a tube's radius
_SECONDS_PER_PIECE, _SECONDS_PER_ENTRY = 1e-4, 2e-6  # counted: for each piece, and each unit or Jacobian entry in it
_AT_ONCE = 12_000  # numbers in each coefficient of a batch of pieces
# A sum of two ellipsoids lies in any of a family. Some serve steady growth and some serve bursts, so several are kept.
_BIASES = np.array([1.0, 4.0, 16.0])[:, None, None]
_SIGNS = (-1.0) ** np.arange(ORDER + 1)


def at_end(coefficients: np.ndarray, side: int) -> Ball:
    """A polynomial at s = side, which is 1 or -1."""
    value = np.tensordot(_SIGNS if side < 0 else _SIGNS**2, coefficients, 1)
    return Ball(value, up((ORDER + 1) * UNIT * np.abs(coefficients).sum(axis=0)))


def junctions(reference: PiecewiseOrbit, scale: np.ndarray) -> np.ndarray:
    """(N - 1,): how far each piece ends from where the next begins."""
    ends, begins = at_end(reference.coefficients[:, :-1], 1), at_end(reference.coefficients[:, 1:], -1)
    return np.nan_to_num(norm((ends + -begins).magnitude / scale), nan=1.0)


def _derivative(coefficients: np.ndarray, half: np.ndarray) -> np.ndarray:
    """By t. Each coefficient is rounded twice."""
    return ((coefficients[1:].T * np.arange(1, ORDER + 1)).swapaxes(-1, -2) / half).swapaxes(-1, -2).T


def _transition(jacobian: np.ndarray, half: np.ndarray) -> np.ndarray:
    """(ORDER + 1, N, n, n): Taylor's polynomial of Φ' = J Φ, with Φ(-1) about the identity."""
    terms = [np.broadcast_to(np.eye(jacobian.shape[-1]), jacobian.shape[1:])]
    for k in range(ORDER):
        terms.append(sum(jacobian[i] @ terms[k - i] for i in range(k + 1)) * half[:, None, None] / (k + 1))
    found = np.nan_to_num(np.array(terms), posinf=0, neginf=0)
    return found @ np.linalg.pinv(at_end(found, -1).centre)


@dataclass(frozen=True)
class Account:
    """What a batch of pieces adds to the distance, for an orbit whose rates are within `allowance` of the field's."""

    field: Field
    reference: PiecewiseOrbit
    enclosure: Enclosure
    transition: np.ndarray
    allowance: float

    @cached_property
    def defect(self) -> np.ndarray:
        """‖F(p) - p'‖, with the allowance."""
        values, slope = self.enclosure.values, _derivative(self.reference.coefficients, self.reference.half)
        difference = np.abs(values.coefficients[:-1] - slope).sum(axis=0) + np.abs(values.coefficients[-1])
        sizes = difference + values.remainder + 3 * UNIT * np.abs(slope).sum(axis=0)
        return up(norm(sizes / self.field.scale) + self.allowance)

    @cached_property
    def _norms(self) -> tuple[np.ndarray, ...]:
        """‖J‖, ‖Φ‖ and ‖J Φ - Φ'‖, for the polynomial J."""
        J, slope = self.enclosure.jacobian.coefficients, _derivative(self.transition, self.reference.half)
        product = np.zeros((2 * ORDER + 1, *J.shape[1:]))
        for degree, term in enumerate(J):
            product[degree : degree + ORDER + 1] += term @ self.transition
        product[:ORDER] -= slope
        steep, wide = np.abs(J).sum(axis=0), np.abs(self.transition).sum(axis=0)
        rounding = (J.shape[-1] + ORDER + 4) * UNIT * (steep @ wide + np.abs(slope).sum(axis=0))
        return tuple(
            matrix_norm(self.field.relative(each)) for each in (steep, wide, np.abs(product).sum(0) + rounding)
        )

    @cached_property
    def _known(self) -> dict[int, list[list[float]]]:
        return {}

    def terms(self, level: int) -> list[list[float]]:
        """For each piece ‖Φ‖, the gain and the push, while the orbit is within 2^level of the reference."""
        if level not in self._known:
            (steep, wide, mismatch), length = self._norms, 2 * self.reference.half
            bend = matrix_norm(self.field.relative(self.enclosure.bend(2.0**level * self.field.scale)))
            start = at_end(self.transition, -1) + Ball(-np.eye(len(self.field.scale)))
            growth = up(np.exp(up((steep + bend) * length)))  # Grönwall's, for w alone
            gain = up(growth * (matrix_norm(self.field.relative(start.magnitude)) + length * (mismatch + bend * wide)))
            found = np.column_stack([wide, gain, up(growth * length * self.defect)])
            self._known[level] = np.nan_to_num(found, nan=np.inf, posinf=np.inf).tolist()
        return self._known[level]


class Ellipsoids:
    """Sets {Q^½ x : ‖x‖ ≤ 1}, each of which holds e."""

    def __init__(self, size: int, radius: float) -> None:
        self._eye, self.radius = np.eye(size), radius
        self._shapes = up(radius**2) * self._eye * np.ones_like(_BIASES)

    def advance(self, matrix: np.ndarray, added: float) -> None:
        """To M e plus a ball. For any p > 0, the sum of Q and R lies in (1 + 1/p) Q + (1 + p) R."""
        share = _BIASES * ((added + 1e-150) / (self.radius + added + 1e-150))  # 1/p
        moved = matrix @ self._shapes @ matrix.T
        sizes = np.trace(self._shapes, axis1=1, axis2=2)[:, None, None]
        rounding = (2 * len(matrix) + 8) * UNIT * float(np.vdot(matrix, matrix)) * sizes
        self._shapes = (1 + share) * (moved + moved.swapaxes(1, 2)) / 2
        self._shapes += up((1 + share) * rounding + (1 + 1 / share) * added**2) * self._eye
        self.radius = up(math.sqrt(math.sqrt(up(np.einsum("kij,kij->k", self._shapes, self._shapes).min()))))


@dataclass(frozen=True)
class Tube:
    """Over the first pieces of its reference, as many as were proved."""

    field: Field
    reference: PiecewiseOrbit
    radii: np.ndarray  # (N,)
    matrices: np.ndarray  # (N, n, n): Φ at each piece's end, in the scaled states
    gains: np.ndarray  # (N,): how far from that the linearised flow of any orbit in the tube can be
    end: Ball  # the state at the last end
    stop: str | None  # why it ends before the reference does

    @property
    def boxes(self) -> Ball:
        """(N, n)."""
        return self.reference.model.widened(self.radii[:, None] * self.field.scale).range


def _step(accounts: list[Account], piece: int, radius: float) -> tuple[float, float, float] | None:
    """The tube's radius on this piece, the bound of w, and the first account's gain. None if no radius holds the orbit.

    While the orbit is within 2^level, the bound keeps it strictly within, so it never gets out.
    """
    for level in range(max(_SMALLEST, math.frexp(1.3 * radius + 1e-300)[1]), _LARGEST + 1):
        terms = [account.terms(level)[piece] for account in accounts]
        added = up(min(gain * (radius + 1e-300) + push for _, gain, push in terms))
        if (whole := up(terms[0][0] * radius + added)) < 2.0**level:
            return whole, added, terms[0][1]
    return None


def _batches(
    field: Field, reference: PiecewiseOrbit, near: tuple[Field, float] | None, width: int
) -> Iterator[list[Account]]:
    size = int(np.clip(_AT_ONCE // max(width, len(field.scale) ** 2), 4, 500))
    for first in range(0, len(reference), size):
        part = reference.part(first, first + size)
        place = part.place(field.drive)
        own = field.enclosed(place)
        transition = _transition(own.jacobian.coefficients, part.half)
        accounts = [Account(field, part, own, transition, 0.0)]
        yield accounts + ([Account(near[0], part, near[0].enclosed(place), transition, near[1])] if near else [])


def prove_tube(
    field: Field,
    reference: PiecewiseOrbit,
    start: Ball,
    work_limit: float,
    near: tuple[Field, float] | None = None,
    width: int = 0,
) -> Tube:
    """For every orbit that starts in the ball. `near` is another field, with a bound of its scaled distance from this
    one that holds wherever the tube is used; each piece takes the better account. `width` sizes the batches.
    It stops once the current meter has counted `work_limit`."""
    begins, ends = at_end(reference.coefficients, -1), at_end(reference.coefficients, 1)
    jumps = [*junctions(reference, field.scale).tolist(), 0.0]
    first = (start + -Ball(begins.centre[0], begins.radius[0])).magnitude
    sets, stop = Ellipsoids(len(field.scale), float(norm(first / field.scale))), None
    radii: list[float] = []
    gains, matrices = [], []
    for accounts in _batches(field, reference, near, width):
        last = at_end(accounts[0].transition, 1)
        slips = matrix_norm(field.relative(last.radius)).tolist()
        for piece, matrix in enumerate(field.relative(last.centre)):
            if not (found := _step(accounts, piece, sets.radius) if sets.radius < 1 else None):
                smooth = math.isfinite(sum(accounts[0].terms(_SMALLEST)[piece]))
                stop = "the bound has grown too wide" if smooth else "the field may jump or be unbounded near the orbit"
                break
            sets.advance(matrix, up(found[1] + slips[piece] * sets.radius + jumps[len(radii)]))
            radii.append(found[0])
            gains.append(up(found[2] + slips[piece]))
            matrices.append(matrix)
        meter = current()
        meter.add(len(last.centre) * (_SECONDS_PER_PIECE + _SECONDS_PER_ENTRY * max(width, len(field.scale) ** 2)))
        if not stop and len(radii) < len(reference) and (meter.spent or meter.used > work_limit):
            stop = TIME_OUT
        if stop:
            break
    end = Ball(ends.centre[-1], up(ends.radius[-1] + (np.inf if stop else sets.radius) * field.scale))
    return Tube(field, reference.part(0, len(radii)), np.array(radii), np.array(matrices), np.array(gains), end, stop)

"""A tube around a reference that is proved to hold the exact orbit. docs/method/guarantees.md gives the argument.

Let e be the orbit's distance from the reference, and e₀ its value at the beginning of a piece. Norms are Euclidean, in
the field's scaled states. The scales are powers of two, so scaling rounds nothing. For as long as ‖e‖ ≤ R on that
piece, `tube_terms.py` shows that

    e(t) = Φ(t) e₀ + w(t),        ‖w‖ ≤ gain · ‖e₀‖ + push,

where Φ is a polynomial near the linearised flow. By the same argument, a solution v of the flow that is linearised
along any orbit in the tube has ‖v(t) - Φ(t) v₀‖ ≤ gain · ‖v₀‖.

The proof goes from piece to piece, and on each it does two things:

1. It finds an R with ‖Φ‖ ‖e₀‖ + ‖w‖ < R. While the orbit is within R, this keeps it strictly within, so it never gets
   out. The left side is the tube's radius on that piece.
2. It keeps a few ellipsoids, each of which holds e₀. It maps them by Φ at the piece's end, and adds a ball for w, for
   the rounding of that matrix and for the gap to the next polynomial. Each then holds the next piece's e₀.

`up` makes a computed sum or product of non-negative floats an upper bound, after as many as a million roundings.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rnnsynth.intervals.arrays import matrix_norm, norm
from rnnsynth.intervals.balls import Ball, up
from rnnsynth.meter import current
from rnnsynth.proofs.ellipsoids import Ellipsoids
from rnnsynth.proofs.fields import Field
from rnnsynth.proofs.pieces import PiecewiseOrbit, at_beginning, at_end
from rnnsynth.proofs.premises import TIME_OUT
from rnnsynth.proofs.tube_terms import TubeTerms, transition_polynomials

# R is tried among the powers of two 2^level, so that the pieces of a batch can share each enclosure of the Jacobian.
_LOWEST_LEVEL = -26
_HIGHEST_LEVEL = -2  # a quarter of the states' scale
_HEADROOM = 1.3  # the first R that is tried exceeds this multiple of ‖e₀‖, since Φ may stretch e₀ by about that much
_TINY = 1e-300  # keeps ‖e₀‖ above zero, so that it has an exponent, and so that an infinite gain stays infinite

_NUMBERS_PER_BATCH = 12_000  # in each coefficient of a batch's models, which bounds the arrays' size
_SMALLEST_BATCH = 4  # pieces
_LARGEST_BATCH = 500

# The counted time, on a typical processor.
_SECONDS_PER_PIECE = 1e-4
_SECONDS_PER_ENTRY = 2e-6  # for each unit or entry of the Jacobian, on each piece


class NearbyField(NamedTuple):
    """Another field, whose rates are within `distance` of the tube's own wherever the tube is used."""

    field: Field
    distance: float  # in the scaled states


@dataclass(frozen=True)
class Tube:
    """A tube over the first N pieces of a reference, as many as were proved."""

    field: Field
    reference: PiecewiseOrbit  # those pieces
    radii: np.ndarray  # (N,): upper bounds of ‖e‖
    transitions: np.ndarray  # (N, n, n): Φ at each piece's end, in the scaled states
    gains: np.ndarray  # (N,): bounds of the norm of any orbit's linearised flow over a piece, less that Φ
    end: Ball  # the state at the end of the whole reference; its radius is inf if the tube stops before
    stop: str | None  # why it does

    @property
    def boxes(self) -> Ball:
        """For each piece, a box (N, n) that holds the tube, in the states' own units."""
        return self.reference.model.widened(self.radii[:, None] * self.field.scale).range


class _ProvedPiece(NamedTuple):
    radius: float  # an upper bound of ‖e‖ on the piece
    added: float  # an upper bound of ‖w‖
    gain: float  # of the tube's own field


def _prove_piece(alternatives: list[TubeTerms], piece: int, start_radius: float) -> _ProvedPiece | None:
    """Return the bounds for the first R tried that holds the orbit on this piece if ‖e₀‖ ≤ `start_radius`, or None.

    The alternatives share Φ, and each bounds the same w, so the least of their bounds counts.
    """
    if not start_radius < 1:  # which also turns away inf and NaN
        return None

    _, first_level = math.frexp(_HEADROOM * start_radius + _TINY)
    for level in range(max(_LOWEST_LEVEL, first_level), _HIGHEST_LEVEL + 1):
        all_terms = [alternative.within(level)[piece] for alternative in alternatives]
        own_terms = all_terms[0]
        added = up(min(terms.gain * (start_radius + _TINY) + terms.push for terms in all_terms))
        radius = up(own_terms.transition_norm * start_radius + added)
        if radius < 2.0**level:
            return _ProvedPiece(radius=radius, added=added, gain=own_terms.gain)
    return None


def _why_not_proved(own: TubeTerms, piece: int) -> str:
    """Return why no R holds the orbit. The field is to blame if even the thinnest tube has no finite terms."""
    terms = own.within(_LOWEST_LEVEL)[piece]
    if math.isfinite(terms.transition_norm + terms.gain + terms.push):
        return "the bound has grown too wide"
    return "the field may jump or be unbounded near the orbit"


def _batches(
    field: Field, reference: PiecewiseOrbit, nearby: NearbyField | None, entries_per_piece: int
) -> Iterator[list[TubeTerms]]:
    """Yield the alternative terms for each batch of pieces: the field's own, and then those of the nearby field."""
    batch_size = int(np.clip(_NUMBERS_PER_BATCH // entries_per_piece, _SMALLEST_BATCH, _LARGEST_BATCH))
    for first in range(0, len(reference), batch_size):
        batch = reference.part(first, first + batch_size)
        place = batch.place(field.drive)
        enclosure = field.enclosed(place)
        transition = transition_polynomials(enclosure.jacobian.coefficients, batch.half)

        alternatives = [TubeTerms(field, batch, enclosure, transition, allowance=0.0)]
        if nearby is not None:
            nearby_enclosure = nearby.field.enclosed(place)
            alternatives.append(TubeTerms(nearby.field, batch, nearby_enclosure, transition, nearby.distance))
        yield alternatives


class _GrowingTube:
    """The pieces that have been proved so far, and the ellipsoids that hold e at the beginning of the next."""

    def __init__(self, field: Field, reference: PiecewiseOrbit, start: Ball) -> None:
        self.field = field
        self.reference = reference
        self.gaps = [*reference.gaps(field.scale).tolist(), 0.0]  # after each piece
        self.radii: list[float] = []
        self.gains: list[float] = []
        self.transitions: list[np.ndarray] = []

        start_offset = start - at_beginning(reference.coefficients).indexed(0)
        start_radius = float(norm(start_offset.magnitude / field.scale))
        self.ellipsoids = Ellipsoids(len(field.scale), start_radius)

    @property
    def is_complete(self) -> bool:
        return len(self.radii) == len(self.reference)

    def extend(self, alternatives: list[TubeTerms]) -> str | None:
        """Prove the pieces of the next batch in turn. If one fails, return the reason."""
        own = alternatives[0]
        end_transitions = at_end(own.transition)
        transitions = self.field.in_scaled_states(end_transitions.centre)
        roundings = matrix_norm(self.field.in_scaled_states(end_transitions.radius)).tolist()

        for piece, (transition, rounding) in enumerate(zip(transitions, roundings)):
            start_radius = self.ellipsoids.radius
            proved = _prove_piece(alternatives, piece, start_radius)
            if proved is None:
                return _why_not_proved(own, piece)

            gap = self.gaps[len(self.radii)]
            self.ellipsoids.advance(transition, up(proved.added + rounding * start_radius + gap))
            self.radii.append(proved.radius)
            self.gains.append(up(proved.gain + rounding))
            self.transitions.append(transition)
        return None

    def finished(self, stop: str | None) -> Tube:
        reference_end = at_end(self.reference.coefficients).indexed(-1)
        last_radius = np.inf if stop else self.ellipsoids.radius
        end = Ball(reference_end.centre, up(reference_end.radius + last_radius * self.field.scale))
        n = len(self.field.scale)
        return Tube(
            field=self.field,
            reference=self.reference.part(0, len(self.radii)),
            radii=np.array(self.radii),
            transitions=np.array(self.transitions).reshape(-1, n, n),
            gains=np.array(self.gains),
            end=end,
            stop=stop,
        )


def prove_tube(
    field: Field,
    reference: PiecewiseOrbit,
    start: Ball,
    work_limit: float,
    nearby: NearbyField | None = None,
    hidden_units: int = 0,
) -> Tube:
    """Return a tube that holds every orbit of the field that starts in the ball, as far as one can be proved.

    With a `nearby` field, each piece takes the better of the two fields' bounds. A network's `hidden_units` only size
    the batches and the counted work. The proof stops once the current meter has counted `work_limit`.
    """
    tube = _GrowingTube(field, reference, start)
    entries_per_piece = max(hidden_units, len(field.scale) ** 2)
    meter = current()

    for alternatives in _batches(field, reference, nearby, entries_per_piece):
        stop = tube.extend(alternatives)
        piece_count = len(alternatives[0].reference)
        meter.add(piece_count * (_SECONDS_PER_PIECE + _SECONDS_PER_ENTRY * entries_per_piece))
        if stop:
            return tube.finished(stop)
        if not tube.is_complete and (meter.spent or meter.used > work_limit):
            return tube.finished(TIME_OUT)
    return tube.finished(stop=None)

"""The values that a noisy state cannot pass, as a population cannot pass zero.

For dx_i = F_i dt + Σ_j G_ij dW_j, the face x_i = b of a box is such a boundary if, all over that face,

    G_ij = 0 for every j,    and    F_i ≥ 0 on a lower face, or F_i ≤ 0 on an upper one.

That is, the noise on x_i vanishes and the drift does not point outwards. The boundary absorbs if the drift vanishes too
(Karlin & Taylor 1981, chapter 15). Both conditions are judged at sample points, and are not proved.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rnnsynth.systems.noise import NoiseTerm, noise_sizes

_USUAL_BOUNDARIES = (0.0, 1.0)  # those of amounts and of shares. A spec's own limits are tried too

# The rows of `Boundaries.limits` and `Boundaries.absorbing`.
_LOWER = 0
_UPPER = 1


@dataclass(frozen=True)
class Boundaries:
    """The box that the n states of a noisy system cannot leave."""

    limits: np.ndarray  # (2, n): the lowest and the highest value, which are infinite where there is none
    absorbing: np.ndarray  # (2, n) bool: whether a state that reaches that limit stays there

    @property
    def size(self) -> int:
        return self.limits.shape[1]


class _BoxFace(NamedTuple):
    """The face x_state = value, as the lower or the upper limit of that state."""

    state: int
    side: int  # _LOWER or _UPPER
    value: float


def find_boundaries(
    field: Callable[[np.ndarray], np.ndarray],
    noise: Sequence[NoiseTerm],
    starts: np.ndarray,
    points: np.ndarray,
    times: np.ndarray,
    given: np.ndarray,
    tolerance: float = 0.0,
) -> Boundaries:
    """Return the boundaries of the system with the drift `field` and that noise, for trials from the starts (S, n).

    The `points` (N, variables) and their `times` (N,) sample where the trials go, and `given` (n, 2) are the spec's
    limits. A drift below `tolerance` times its largest counts as none, which suits a field that is itself a fit.
    """
    n = starts.shape[1]
    faces = _candidate_faces(starts, given)
    negligible_drift = tolerance * np.nanmax(np.abs(field(points)), axis=0)

    # One face may hold only within the others, so those that fail are dropped until all that are left hold.
    while True:
        limits = _box_within(faces, n)
        inside = np.hstack([points[:, :n].clip(*limits), points[:, n:]])

        holding_faces = []
        absorbing = np.zeros((2, n), bool)
        for face in faces:
            on_face = np.copy(inside)
            on_face[:, face.state] = face.value
            has_noise = _has_noise(face.state, noise, on_face, times)
            outward_drift = _outward_drift(face, field, on_face)
            negligible = negligible_drift[face.state]
            if has_noise or not (outward_drift <= negligible).all():
                continue

            holding_faces.append(face)
            is_innermost = face.value == limits[face.side, face.state]
            if is_innermost and (outward_drift >= -negligible).all():
                absorbing[face.side, face.state] = True

        if holding_faces == faces:
            break
        faces = holding_faces

    # A state without noise stays inside by itself, and needs no boundary.
    is_noisy = np.isin(np.arange(n), [term.state for term in noise])
    return Boundaries(limits=np.where(is_noisy, limits, _unbounded_box(n)), absorbing=absorbing & is_noisy)


def _candidate_faces(starts: np.ndarray, given: np.ndarray) -> list[_BoxFace]:
    """Return the faces at the usual values and at the given limits (n, 2) that have all starts on their inner side."""
    faces = []
    for state in range(starts.shape[1]):
        finite_limits = given[state][np.isfinite(given[state])]
        for value in sorted({*_USUAL_BOUNDARIES, *finite_limits}):
            if (starts[:, state] >= value).all():
                faces.append(_BoxFace(state=state, side=_LOWER, value=value))
            if (starts[:, state] <= value).all():
                faces.append(_BoxFace(state=state, side=_UPPER, value=value))
    return faces


def _unbounded_box(n: int) -> np.ndarray:
    return np.tile([[-np.inf], [np.inf]], n)


def _box_within(faces: Sequence[_BoxFace], n: int) -> np.ndarray:
    """Return the limits (2, n) that the innermost of the faces set."""
    limits = _unbounded_box(n)
    for face in faces:
        if face.side == _LOWER:
            limits[_LOWER, face.state] = max(limits[_LOWER, face.state], face.value)
        else:
            limits[_UPPER, face.state] = min(limits[_UPPER, face.state], face.value)
    return limits


def _has_noise(state: int, noise: Sequence[NoiseTerm], points: np.ndarray, times: np.ndarray) -> bool:
    """Return whether any noise acts on that state at any of the points."""
    terms = [term for term in noise if term.state == state]
    if not terms:
        return False
    return bool(noise_sizes(terms, points, times).any())


def _outward_drift(face: _BoxFace, field: Callable[[np.ndarray], np.ndarray], on_face: np.ndarray) -> np.ndarray:
    """Return the drift (N,) across the face at those points. It is positive where it leads out of the box."""
    drift = np.nan_to_num(field(on_face)[:, face.state])
    return drift if face.side == _UPPER else -drift

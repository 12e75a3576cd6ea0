"""The cycles of z' = f(z, p) as a curve, by orthogonal collocation as in AUTO (Doedel, Keller & Kernévez 1991).

With the period T and the phase s = t / T, a cycle solves dz/ds = T f(z, p) with z(1) = z(0). A mesh cuts 0 ≤ s ≤ 1 into
K intervals. On each, z is a polynomial of the degree m, given by its values at m + 1 evenly spaced nodes. An interval's
last node is the next one's first, also from s = 1 to 0, so z is continuous and periodic. With r states, the unknowns
are

    y = (z at the K m nodes, log T, p)

On an interval of length Δ with the nodes Z (m + 1, r), the polynomial obeys the equation at the m Gauss points:

    D Z - T Δ f(V Z, p) = 0                                              (1)

V takes the nodes to the polynomial's values at those points. D takes them to its derivatives by the interval's own
coordinate ξ, which runs from 0 to 1, so that ds = Δ dξ. A cycle that is shifted in phase would solve (1) as well. So
one more equation asks that z has not moved along a reference, which is the cycle before:

    ∫ (z - z_ref) · dz_ref/ds ds = 0                                     (2)

Newton's method never forms the whole Jacobian. For a right-hand side b, the linearised (1) is solved on each interval
for the changes δ of its m later nodes:

    δ_later = M⁻¹ b + S (δ_first, δ log T, δp)                           (3)

M is the derivative of (1) by the later nodes, and S is their sensitivity. This condensation leaves a small system for
the K first nodes, log T and p. The block of S from δ_first to the last node is the interval's transition matrix, and
the product of those is the monodromy matrix, whose eigenvalues are the Floquet multipliers.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import LinAlgWarning, lu_factor, lu_solve
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from rnnsynth.analysis.bifurcations.continuation import Solve
from rnnsynth.analysis.bifurcations.family import Family

DEGREE = 5  # m. The multipliers then have the order 10 in the intervals' length
MANY_STATES = 12  # with more, as a delay's memory has, the small system is factorised as a sparse one
_PERIOD_WEIGHT = 0.1  # of log T in the arclength, so that a growing period does not take all the steps
_LONGEST_STEP = 0.06  # two special points within one step would cancel, and be missed
_STEPS_PER_SWING = 3  # at least, so that no step passes through the point at which a cycle ends on another branch
_EVEN_SHARE = 0.2  # of the intervals, which are spread evenly whatever the cycle's shape

# The places of the parts of y.
NODES = slice(None, -2)
LOG_PERIOD = -2
PARAMETER = -1
_SCALARS = slice(-2, None)  # log T and p

# One interval, scaled to run from 0 to 1.
_NODE_PLACES = np.linspace(0, 1, DEGREE + 1)
_GAUSS_PLACES = (legendre.leggauss(DEGREE)[0] + 1) / 2
_GAUSS_WEIGHTS = legendre.leggauss(DEGREE)[1] / 2
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODE_PLACES, increasing=True))  # from the nodes to those of 1, ξ, ξ², ...


def _values_from_nodes(places: np.ndarray) -> np.ndarray:
    """Return the matrix (N, m + 1) from an interval's nodes to the polynomial's values at those places in it."""
    return np.vander(places, DEGREE + 1, increasing=True) @ _TO_COEFFICIENTS


def _derivatives_from_nodes(places: np.ndarray) -> np.ndarray:
    """Return the matrix (N, m + 1) from an interval's nodes to the polynomial's derivatives at those places in it."""
    derivatives_of_powers = np.vander(places, DEGREE, increasing=True) * np.arange(1, DEGREE + 1)
    return derivatives_of_powers @ _TO_COEFFICIENTS[1:]


_V = _values_from_nodes(_GAUSS_PLACES)
_D = _derivatives_from_nodes(_GAUSS_PLACES)


def node_phases(mesh: np.ndarray) -> np.ndarray:
    """Return the phases (K m,) of the nodes, for the edges (K + 1,) of the intervals."""
    offsets = np.diff(mesh)[:, None] * _NODE_PLACES[:-1]
    return (mesh[:-1, None] + offsets).ravel()


def newton_operations(intervals: int, r: int) -> float:
    """Return about the operations of a Newton step on a cycle. Most go into inverting M on each interval."""
    return 4 * intervals * (DEGREE * r) ** 3


def cycle_unknowns(nodes: np.ndarray, log_period: float, p: float) -> np.ndarray:
    """Return y from its parts. The nodes are (K m, r), or already flat."""
    return np.append(nodes, [log_period, p])


@dataclass(frozen=True, eq=False)
class _CondensedIntervals:
    """Equations (1) and (3) on all intervals. An interval has m r equations, and as many entries in its later nodes."""

    r: int
    residuals: np.ndarray  # (K, m r): the left side of (1)
    inverse: np.ndarray  # (K, m r, m r): M⁻¹
    sensitivity: np.ndarray  # (K, m r, r + 2): S

    @property
    def transitions(self) -> np.ndarray:
        """How each interval's last node moves with its first, as (K, r, r)."""
        return self.sensitivity[:, -self.r :, : self.r]

    @property
    def last_node_by_scalars(self) -> np.ndarray:
        """How each interval's last node moves with log T and p, as (K, r, 2)."""
        return self.sensitivity[:, -self.r :, self.r :]

    @property
    def inner_sensitivity(self) -> np.ndarray:
        """The rows of S for the nodes between the first and the last, as (K, (m - 1) r, r + 2)."""
        return self.sensitivity[:, : -self.r]


class _CondensedSolver:
    """Solves the linearised (1) together with two full rows, which are the phase condition and the arclength.

    The small system has the K r + 2 unknowns (δ_first of each interval, δ log T, δp). Its first K r equations say that
    the last node of interval k, as (3) gives it, is the first node of the next:

        δ_first[k + 1] - S_last[k] (δ_first[k], δ log T, δp) = (M⁻¹ b)_last[k]

    Its last two are the full rows, in which (3) has replaced the inner nodes.
    """

    def __init__(self, intervals: _CondensedIntervals, full_rows: np.ndarray) -> None:
        self.intervals = intervals
        self.full_rows = full_rows  # (2, K m r + 2)
        self.count = len(intervals.sensitivity)  # K

        # y lists each interval's first node and then its inner ones. This (K, m r, r + 2) is how those nodes move.
        r = intervals.r
        of_first_node = np.tile(np.eye(r, r + 2), (self.count, 1, 1))
        self.node_sensitivity = np.concatenate([of_first_node, intervals.inner_sensitivity], axis=1)

        self._solve_small = self._sparse_solver() if r > MANY_STATES else self._dense_solver()

    def _dense_solver(self) -> Solve:
        # A singular matrix gives a change that is not finite, which the corrector takes as a failure.
        with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
            factors = lu_factor(self._small_matrix(), overwrite_a=True, check_finite=False)
        return partial(lu_solve, factors, check_finite=False)

    def _sparse_solver(self) -> Solve:
        """Return the solver from sparse factors, whose cost grows with K and not with its cube."""
        try:
            return splu(csc_array(self._small_matrix()), permc_spec="NATURAL").solve
        except RuntimeError as error:
            raise np.linalg.LinAlgError(error) from None

    def _small_matrix(self) -> np.ndarray:
        r = self.intervals.r
        size = self.count * r + 2
        matrix = np.zeros((size, size))

        # Row k of `places` has the places of interval k's equations, which are also those of its first node.
        places = np.arange(self.count * r).reshape(self.count, r)
        next_places = np.roll(places, -1, axis=0)
        matrix[places[:, :, None], places[:, None]] = -self.intervals.transitions
        matrix[places, next_places] += 1
        matrix[:-2, _SCALARS] = -self.intervals.last_node_by_scalars.reshape(-1, 2)

        by_nodes = self.full_rows[:, NODES].reshape(2, self.count, -1)
        through_nodes = np.einsum("eki,kij->ekj", by_nodes, self.node_sensitivity)  # (2, K, r + 2)
        by_first_nodes = through_nodes[:, :, :r].reshape(2, -1)
        by_scalars = self.full_rows[:, _SCALARS] + through_nodes[:, :, r:].sum(axis=1)
        matrix[-2:] = np.hstack([by_first_nodes, by_scalars])
        return matrix

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return the change of y, for a right-hand side with the b of each interval and then two for the full rows."""
        r = self.intervals.r
        b = right[:-2].reshape(self.count, -1, 1)

        # The term M⁻¹ b of (3) is how the nodes would change if the first nodes, T and p did not.
        later_offsets = (self.intervals.inverse @ b)[:, :, 0]
        last_node_offsets = later_offsets[:, -r:]
        node_offsets = np.pad(later_offsets[:, :-r], ((0, 0), (r, 0)))  # as y lists the nodes, with 0 for the first

        right_of_full_rows = right[-2:] - self.full_rows[:, NODES] @ node_offsets.ravel()
        small_right = np.append(last_node_offsets, right_of_full_rows)
        small_solution = self._solve_small(small_right)
        first_node_changes = small_solution[:-2].reshape(self.count, r)
        scalar_changes = small_solution[_SCALARS]

        # The other term of (3) then gives the inner nodes.
        causes = np.hstack([first_node_changes, np.tile(scalar_changes, (self.count, 1))])
        node_changes = node_offsets + np.einsum("kij,kj->ki", self.node_sensitivity, causes)
        return np.append(node_changes, scalar_changes)


@dataclass(frozen=True, eq=False)
class CycleCurve:
    """A `Curve` whose equations are (1) on one mesh, and (2) for one reference."""

    family: Family
    mesh: np.ndarray  # (K + 1,): the edges of the intervals, from 0 to 1
    reference: np.ndarray  # the y of z_ref

    @cached_property
    def weights(self) -> np.ndarray:
        """The weights of the arclength's product ⟨y, y⟩ = Σ weights · y².

        A node counts by its share of the phase, so that the sum holds ∫ |z|² ds on any mesh.
        """
        of_nodes = np.repeat(np.diff(self.mesh) / DEGREE, DEGREE * self.family.size)
        return cycle_unknowns(of_nodes, log_period=_PERIOD_WEIGHT, p=1)

    @property
    def operations(self) -> float:
        return newton_operations(len(self.mesh) - 1, self.family.size)

    def nodes(self, y: np.ndarray) -> np.ndarray:
        """Return z at the nodes, as (K m, r)."""
        return y[NODES].reshape(-1, self.family.size)

    def _interval_nodes(self, y: np.ndarray) -> np.ndarray:
        """Return each interval's Z, as (K, m + 1, r)."""
        without_last = self.nodes(y).reshape(-1, DEGREE, self.family.size)
        first_of_next = np.roll(without_last[:, :1], -1, axis=0)
        return np.concatenate([without_last, first_of_next], axis=1)

    def interpolated(self, y: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """Return z (N, r) at any phases (N,)."""
        phases = phases % 1
        intervals = np.searchsorted(self.mesh, phases, "right") - 1
        intervals = intervals.clip(0, len(self.mesh) - 2)
        places = (phases - self.mesh[intervals]) / np.diff(self.mesh)[intervals]
        return np.einsum("nj,njr->nr", _values_from_nodes(places), self._interval_nodes(y)[intervals])

    def swing(self, y: np.ndarray) -> float:
        """Return the RMS distance between points that are half a period apart.

        It is 0 for a fixed point, and for a cycle that is run twice. So it vanishes where a branch of cycles ends in a
        Hopf point, and where it ends in a period doubling of another branch.
        """
        opposite = self.interpolated(y, node_phases(self.mesh) + 0.5)
        differences = self.nodes(y) - opposite
        return float(np.sqrt(self.weights[NODES] @ differences.ravel() ** 2))

    def _condensed(self, y: np.ndarray) -> _CondensedIntervals:
        """Evaluate (1) on every interval, and solve its linearisation for the later nodes."""
        r = self.family.size
        p = y[PARAMETER]
        Z = self._interval_nodes(y)
        count = len(Z)

        # f and its derivatives at the Gauss points, each times the interval's duration T Δ.
        durations = np.exp(y[LOG_PERIOD]) * np.diff(self.mesh)[:, None, None]
        z = (_V @ Z).reshape(-1, r)
        rates = durations * self.family.rates(z, p).reshape(count, DEGREE, r)
        rates_by_p = durations * self.family.parameter_derivative(z, p).reshape(count, DEGREE, r)
        jacobians = durations[..., None] * self.family.jacobian(z, p).reshape(count, DEGREE, r, r)
        residuals = (_D @ Z - rates).reshape(count, -1)

        # The derivative of (1) on interval k, at Gauss point g and for state a, by state b of node j.
        by_nodes = np.einsum("gj,ab->gajb", _D, np.eye(r)) - np.einsum("gj,kgab->kgajb", _V, jacobians)
        by_nodes = by_nodes.reshape(count, DEGREE * r, -1)
        by_first_node = by_nodes[:, :, :r]
        M = by_nodes[:, :, r:]

        # S = -M⁻¹ ∂(1)/∂(first node, log T, p), where ∂(1)/∂log T = -T Δ f and ∂(1)/∂p = -T Δ ∂f/∂p.
        inverse = np.linalg.inv(M)
        forcing = np.dstack([-by_first_node, rates.reshape(count, -1, 1), rates_by_p.reshape(count, -1, 1)])
        return _CondensedIntervals(r=r, residuals=residuals, inverse=inverse, sensitivity=inverse @ forcing)

    @cached_property
    def _phase_row(self) -> np.ndarray:
        """The row c for which (2) reads c · (y - reference) = 0.

        The integral is by Gauss's rule, which is exact. Δ cancels in it, since dz/ds ds = dz/dξ dξ.
        """
        reference_derivatives = _D @ self._interval_nodes(self.reference)
        by_nodes = _V.T @ (_GAUSS_WEIGHTS[:, None] * reference_derivatives)  # (K, m + 1, r)
        by_nodes[:, 0] += np.roll(by_nodes[:, -1], 1, axis=0)  # a first node is also the last of the interval before

        # Its scale is free. This one does not shrink with the cycle.
        size = np.abs(by_nodes).sum() + 1e-300
        return cycle_unknowns(by_nodes[:, :-1] / size, log_period=0, p=0)

    def linearised(self, y: np.ndarray, last_row: np.ndarray) -> tuple[np.ndarray, Solve]:
        """Return the residuals of (1) and (2), and a solver for their Jacobian with `last_row` below it.

        That row is the continuation's, and makes the system square.
        """
        intervals = self._condensed(y)
        solver = _CondensedSolver(intervals, full_rows=np.array([self._phase_row, last_row]))
        phase_residual = self._phase_row @ (y - self.reference)
        return np.append(intervals.residuals, phase_residual), solver.solve

    def spectrum(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the r - 1 Floquet multipliers μ other than the trivial one, and log |μ|, the largest first.

        The trivial multiplier 1 belongs to a shift along the cycle. It is left out by taking each interval's transition
        from the plane across the cycle at its first node to the plane at its last.
        """
        first_nodes = self.nodes(y)[::DEGREE]
        velocities = self.family.rates(first_nodes, y[PARAMETER])
        frames, _ = np.linalg.qr(velocities[:, :, None], mode="complete")
        planes = frames[:, :, 1:]  # (K, r, r - 1): orthonormal, and at right angles to the velocity
        next_planes = np.roll(planes, -1, axis=0)
        transitions = next_planes.swapaxes(1, 2) @ self._condensed(y).transitions @ planes

        monodromy = np.eye(self.family.size - 1)
        for transition in transitions:
            monodromy = transition @ monodromy

        multipliers = np.linalg.eigvals(monodromy).astype(complex)
        multipliers = multipliers[np.argsort(-np.abs(multipliers), kind="stable")]
        return multipliers, np.log(np.abs(multipliers) + 1e-300)

    def floquet_mode(self, y: np.ndarray, multiplier: float) -> np.ndarray:
        """Return the perturbation (K m, r) of the nodes that one turn multiplies by `multiplier`, which is 1 or -1.

        With the fundamental matrix Φ(s) of the linearised flow, it is Φ(s) v for the v with Φ(1) v = multiplier · v.

        For the multiplier 1, such a v exists where the new branch begins with an unchanged period, as when it breaks a
        symmetry. Otherwise the result is the nearest to one by least squares, and is only a guess of the direction.
        """
        r = self.family.size
        by_first_nodes = self._condensed(y).sensitivity[:, :, :r]
        fundamental = np.eye(r)
        fundamental_at_nodes = []
        for by_first_node in by_first_nodes:
            fundamental_at_nodes.append(fundamental)
            fundamental_at_nodes.append(by_first_node[:-r] @ fundamental)  # at all the inner nodes
            fundamental = by_first_node[-r:] @ fundamental

        # A shift of the phase has the multiplier 1 too. One more equation rules it out: v lies across the cycle.
        velocity = self.family.rates(self.nodes(y)[:1], y[PARAMETER])
        across_row = velocity / np.linalg.norm(velocity)
        if multiplier < 0:
            across_row = 0 * across_row

        equations = np.vstack([fundamental - multiplier * np.eye(r), across_row])
        _, _, right_vectors = np.linalg.svd(equations)
        v = right_vectors[-1]
        return (np.vstack(fundamental_at_nodes) @ v).reshape(-1, r)

    def adapted_mesh(self, y: np.ndarray) -> np.ndarray:
        """Return a mesh with as many intervals, on each of which this cycle would have about the same error.

        An interval's error grows as Δ^(m + 1) |z^(m + 1)|, with the derivative of the order m + 1. So each interval
        gets the same part of ∫ |z^(m + 1)|^(1 / (m + 1)) ds. A polynomial's z^(m) is constant, and its jumps between
        the intervals stand for z^(m + 1). Constant factors do not matter, and are left out.
        """
        lengths = np.diff(self.mesh)
        highest_differences = np.diff(self._interval_nodes(y), DEGREE, axis=1)[:, 0]
        highest_derivatives = highest_differences / lengths[:, None] ** DEGREE

        jumps = np.linalg.norm(highest_derivatives - np.roll(highest_derivatives, 1, axis=0), axis=1)
        at_first_edge = jumps / (lengths + np.roll(lengths, 1))
        at_both_edges = at_first_edge + np.roll(at_first_edge, -1)
        integrals = lengths * at_both_edges ** (1 / (DEGREE + 1))

        # The share of the new intervals that each old one gets.
        shares = (1 - _EVEN_SHARE) * integrals / (integrals.sum() + 1e-300) + _EVEN_SHARE * lengths
        shares_up_to_edges = np.append(0, np.cumsum(shares))
        even_shares = np.linspace(0, shares_up_to_edges[-1], len(self.mesh))
        return np.interp(even_shares, shares_up_to_edges, self.mesh)

    def rebased(self, y: np.ndarray, tangent: np.ndarray) -> tuple["CycleCurve", np.ndarray, np.ndarray]:
        """Return the curve, the cycle and its tangent on a mesh that suits the cycle, which becomes the reference."""
        mesh = self.adapted_mesh(y)
        phases = node_phases(mesh)
        new_y = np.append(self.interpolated(y, phases), y[_SCALARS])
        new_tangent = np.append(self.interpolated(tangent, phases), tangent[_SCALARS])
        return CycleCurve(self.family, mesh, reference=new_y), new_y, new_tangent

    def longest_step(self, y: np.ndarray) -> float:
        return min(_LONGEST_STEP, self.swing(y) / _STEPS_PER_SWING)

"""A proved E_max: an upper bound of the fit's residual over the whole box, from the weights and the equations alone.

At a point x = (q, u) of states and inputs, the residual is the fitted field minus the true one:

    r(x) = A σ((B B_in) x + θ) + L x + c - f(x)

Here f is the nonlinear part of the equations. L is the network's linear terms (E D), less those of the equations, and
in the exact form less the leak I/τ. The claim is that ‖r(x)‖ ≤ E_max at every x in the box.

A Taylor model of r bounds it on a small box, and branch and bound splits the domain until those bounds are near the
largest value seen. Samples only decide when to stop.
"""

import numpy as np

from rnnsynth.fitted.system import FittedSystem
from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.intervals.taylor import TaylorModel, basis_for, variables
from rnnsynth.meter import limited
from rnnsynth.network.weights import Weights
from rnnsynth.proofs.enclosures import program_models
from rnnsynth.proofs.layers import layer_models
from rnnsynth.proofs.premises import BLACK_BOX, TIME_OUT, NotProved, outer_box, provable
from rnnsynth.proofs.search import bound_maximum
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.ode import Part
from rnnsynth.systems.regions import Region, random_stream

# The order of the Taylor models, by the number of variables. It falls so that a model keeps under 500 monomials.
ORDERS = {1: 10, 2: 10, 3: 9, 4: 7, 5: 6, 6: 5}

# The following decide how tight the bound is and how long it takes, never whether it is true.
_SAMPLES = 8192  # from which the search starts with a value that the residual attains
_TIGHT = 1.2  # the bound that is aimed at, over the largest value seen
_LOOSE = 1.8  # the same, once patience has run out
_PATIENCE = 4000  # splits after which a looser bound is accepted
_FLOOR_SAMPLES = 64  # at which the rounding is measured
_FLOOR_QUANTILE = 0.9  # of those, so that a few bad points do not loosen the target everywhere
_FLOOR_MARGIN = 3  # the target keeps this many times the rounding above the largest value, or it could not be reached
_NUMBERS_PER_ROUND = 2e6  # about so many are held for the boxes that are split at once, which bounds the arrays' size
_LARGEST_BATCH = 256  # boxes


def _linear_terms(system: FittedSystem, network: Weights, part: Part) -> Ball:
    """Enclose the part's rows of L (rows, all variables). The radius is the rounding of its three terms."""
    fitted = np.hstack([network.E, network.D])[part.rows]
    true = np.hstack([system.coupling, system.additive])[part.rows]
    if network.form == "exact":
        leak = np.eye(system.size, len(system.variables))[part.rows] / network.tau
    else:
        leak = np.zeros(fitted.shape)  # the paper form's leak belongs to the orbit bound

    rounding = up(4 * UNIT * (np.abs(fitted) + np.abs(true) + leak))
    return Ball(fitted - true - leak, rounding)


def _units_of(network: Weights, part: Part) -> np.ndarray:
    """Return which units (m,) reach the part's rows. At least one is taken, so that the layer is never empty."""
    is_used = np.count_nonzero(network.A[part.rows], axis=0) > 0
    if not is_used.any():
        is_used[0] = True
    return is_used


class _PartResidual:
    """The rows of the residual that belong to one part, as a function of the variables that they depend on.

    `columns` lists those among all variables: first the arguments of the part's equations, and then any that only the
    network uses.
    """

    def __init__(self, system: FittedSystem, network: Weights, part: Part) -> None:
        if not isinstance(part.field, SymbolicField):
            raise NotProved(BLACK_BOX)
        self.equations = part.field.values
        self.argument_count = len(part.columns)

        units = _units_of(network, part)
        input_weights = np.hstack([network.B, network.B_in])[units]
        linear = _linear_terms(system, network, part)

        network_columns = np.flatnonzero(input_weights.any(axis=0) | linear.centre.any(axis=0)).tolist()
        further_columns = [column for column in network_columns if column not in part.columns]
        self.columns = [*part.columns, *further_columns]
        dimension = len(self.columns)
        if dimension not in ORDERS:
            raise NotProved(f"too many states: {dimension} variables in one part, and the limit is {max(ORDERS)}")
        self.basis = basis_for(dimension, ORDERS[dimension])

        self.sigma = network.sigma
        self.A = network.A[part.rows][:, units]
        self.B = input_weights[:, self.columns]
        self.theta = network.theta[units]
        self.c = network.constant[part.rows]
        self.L = linear.centre[:, self.columns]
        self.L_error = linear.radius  # for all variables, since a column of L may be zero only by rounding

    def models(self, low: np.ndarray, high: np.ndarray) -> list[TaylorModel]:
        """Return a model of each row on the boxes (boxes, columns), for L as it was rounded."""
        x = variables(self.basis, low, high)
        layer_rows = layer_models(self.A, self.B, self.theta, self.sigma, x)
        true_rows = program_models(self.equations, x[: self.argument_count])

        residuals = []
        for fitted, true, linear, constant in zip(layer_rows, true_rows, self.L, self.c):
            if constant != 0:
                fitted = fitted + fitted.constant(Ball(constant))
            for column in np.flatnonzero(linear):
                fitted = fitted + x[column] * fitted.constant(Ball(linear[column]))
            residuals.append(fitted - true)
        return residuals

    def norms_at(self, points: np.ndarray) -> np.ndarray:
        """Return the residual's norm at the points (N, columns), in floats."""
        layer = self.sigma(points @ self.B.T + self.theta) @ self.A.T
        fitted = layer + points @ self.L.T + self.c
        true = self.equations(points[:, : self.argument_count])
        return np.linalg.norm(fitted - true, axis=1)

    def enclose(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return for each box an upper bound of the residual's norm, and that norm at the box's middle."""
        squares = sum(up(row.range.magnitude**2) for row in self.models(low, high))
        return up(np.sqrt(squares)), self.norms_at((low + high) / 2)


def _rounding_floor(residual: _PartResidual, points: np.ndarray) -> float:
    """Return about what rounding alone leaves, on boxes of no size. No splitting gets below it."""
    remainders = [row.remainder for row in residual.models(points, points)]
    norms = np.nan_to_num(np.linalg.norm(remainders, axis=0), posinf=0)
    return np.quantile(norms, _FLOOR_QUANTILE)


def _batch_size(residual: _PartResidual) -> int:
    models_per_box = max(len(residual.theta), len(residual.equations.steps))
    numbers_per_split = len(residual.basis.monomials) * models_per_box * len(residual.columns)
    return int(np.clip(_NUMBERS_PER_ROUND // numbers_per_split, 1, _LARGEST_BATCH))


def _prove_part(residual: _PartResidual, box: Region) -> float:
    """Return an upper bound of the norm of one part's rows over the box."""
    # The models take L as it was rounded. The exact L x differs from that by at most ‖ L_error · max |x| ‖.
    largest_values = np.maximum(np.abs(box.low), np.abs(box.high))
    linear_rounding = np.linalg.norm(residual.L_error @ largest_values)

    part_box = box.restricted(residual.columns)
    points = part_box.covering(_SAMPLES, random_stream(0, "proof"))
    with np.errstate(all="ignore"):
        largest_sample = np.nan_to_num(residual.norms_at(points), posinf=0).max()
        floor = _rounding_floor(residual, points[:_FLOOR_SAMPLES]) + linear_rounding

    def target(attained: float, splits: int) -> float:
        factor = _TIGHT if splits < _PATIENCE else _LOOSE
        room_for_rounding = _FLOOR_MARGIN * floor * (1 + splits / _PATIENCE)
        return factor * max(attained, largest_sample) + room_for_rounding

    maximum = bound_maximum(residual.enclose, part_box.low, part_box.high, target, _batch_size(residual))
    if not maximum.is_tight:
        raise NotProved(TIME_OUT)
    if not np.isfinite(maximum.bound):
        raise NotProved("the field could not be bounded near some point of the domain")
    return up(maximum.bound + linear_rounding)


def prove_e_max(system: FittedSystem, network: Weights, region: Region, time_limit: float) -> float:
    """Return an upper bound of the residual's norm over the region, or raise NotProved.

    The system's parts have different rows. So they are bounded one by one, and their bounds add as squares.
    """
    if network.latent is not None:
        raise NotProved("the network has latent states, so its outputs have no field of their own")
    if network.form == "exact" and not network.keeps_its_offset:
        raise NotProved("the bias is not theta / tau, so the network's field changes with time. Set it to that")
    exact_system = provable(system)
    residuals = [_PartResidual(exact_system, network, part) for part in exact_system.parts]
    if region.kind != "box":
        raise NotProved("the domain is a tube around the orbits, and the proof needs a box: give `domain`")

    box = outer_box(system, region)
    with limited(time_limit, "the proof of E_max"):
        bounds = [_prove_part(residual, box) for residual in residuals]
    return float(up(np.linalg.norm(bounds)))

"""A proved E_max: an upper bound of the fit's residual over the whole box, from the weights and the equations alone."""

import numpy as np

from rnnsynth.errors import Unavailable
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.intervals.taylor import TaylorModel, basis_for, variables
from rnnsynth.meter import limited
from rnnsynth.network.weights import Weights
from rnnsynth.proofs.enclosures import layer_models, program_models
from rnnsynth.proofs.search import bound_maximum
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.ode import Part
from rnnsynth.systems.regions import Region, random_stream

ORDERS = {1: 10, 2: 10, 3: 9, 4: 7, 5: 6, 6: 5}  # of the Taylor models, by the number of variables
TIME_OUT = "time out: raise the proof's time limit"
_SIGNAL_ROOM = 1e-8  # of the half range; `up` alone adds 1e-9
_PATIENCE = 4000  # splits after which a looser bound is accepted


class NotProved(Exception):
    """No bound was proved. The message says why."""


def outer_box(system: FittedSystem, region: Region) -> Region:
    """The box, widened so that it holds the spec's decimal limits as well as their floats. An input with a signal gets
    a little more, so that the enclosure of a signal that just touches its limits still fits."""
    with_signals = [*system.signals, *system.coordinates.varied]
    # The box must be the same under every condition, since E_max is proved once.
    with_signals += [name for each in system.spec.get("conditions", ()) for name in each.get("signals", ())]
    room = _SIGNAL_ROOM * region.half * np.isin(system.variables, with_signals)
    return Region(np.nextafter(region.low - room, -np.inf), np.nextafter(region.high + room, np.inf))


def provable(system: FittedSystem) -> FittedSystem:
    """The system whose constants are exact, or enclosed when its programs run."""
    if isinstance(system.unfolded, Unavailable):
        raise NotProved(system.unfolded.reason)
    return system.unfolded or system


class _Residual:
    """The rows of the residual that belong to one part, as a function of the variables that they depend on."""

    def __init__(self, system: FittedSystem, network: Weights, part: Part) -> None:
        if not isinstance(part.field, SymbolicField):
            raise NotProved("the field is a black box (a Python function), not equations")
        self.program, self.sigma = part.field.values, network.sigma
        units = np.count_nonzero(network.A[part.rows], axis=0) > 0
        units[0] |= not units.any()
        inner = np.hstack([network.B, network.B_in])[units]
        ours = np.hstack([network.E, network.D])[part.rows]
        theirs = np.hstack([system.coupling, system.additive])[part.rows]
        leak = np.eye(system.size, len(system.variables))[part.rows] / network.tau * (network.form == "exact")
        linear = ours - theirs - leak
        self.slack = up(4 * UNIT * (np.abs(ours) + np.abs(theirs) + leak))  # rounding in `linear`
        others = np.flatnonzero(inner.any(axis=0) | linear.any(axis=0)).tolist()
        self.columns = [*part.columns, *(column for column in others if column not in part.columns)]
        self.own = len(part.columns)
        self.A, self.B, self.theta = network.A[part.rows][:, units], inner[:, self.columns], network.theta[units]
        self.linear, self.constant = linear[:, self.columns], network.constant[part.rows]
        if len(self.columns) not in ORDERS:
            raise NotProved(
                f"too many states: {len(self.columns)} variables in one part, and the limit is {max(ORDERS)}"
            )
        self.basis = basis_for(len(self.columns), ORDERS[len(self.columns)])

    def models(self, low: np.ndarray, high: np.ndarray) -> list[TaylorModel]:
        x, rows = variables(self.basis, low, high), []
        fitted = layer_models(self.A, self.B, self.theta, self.sigma, x)
        true_rows = program_models(self.program, x[: self.own])
        for row, true, linear, constant in zip(fitted, true_rows, self.linear, self.constant):
            row = row + row.like(Ball(constant)) if constant else row
            for column in np.flatnonzero(linear):
                row = row + x[column] * row.like(Ball(linear[column]))
            rows.append(row - true)
        return rows

    def sampled(self, points: np.ndarray) -> np.ndarray:
        fitted = self.sigma(points @ self.B.T + self.theta) @ self.A.T + points @ self.linear.T + self.constant
        return np.linalg.norm(fitted - self.program(points[:, : self.own]), axis=1)

    def enclose(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bounds = up(np.sqrt(sum(up(model.range.magnitude**2) for model in self.models(low, high))))
        return bounds, self.sampled((low + high) / 2)


def _prove_part(residual: _Residual, region: Region) -> float:
    own = region.restricted(residual.columns)
    points = own.covering(8192, random_stream(0, "proof"))
    slack = np.linalg.norm(residual.slack @ np.maximum(np.abs(region.low), np.abs(region.high)))
    with np.errstate(all="ignore"):
        sampled = np.nan_to_num(residual.sampled(points), posinf=0).max()
        # What rounding alone leaves, on boxes of no size. No splitting gets below it.
        remainders = np.linalg.norm([model.remainder for model in residual.models(points[:64], points[:64])], axis=0)
        floor = np.quantile(np.nan_to_num(remainders, posinf=0), 0.9) + slack

    def target(attained: float, splits: int) -> float:
        return (1.2 if splits < _PATIENCE else 1.8) * max(attained, sampled) + 3 * floor * (1 + splits / _PATIENCE)

    work = len(residual.basis.monomials) * max(len(residual.theta), len(residual.program.steps)) * len(residual.columns)
    batch = int(np.clip(2e6 // work, 1, 256))
    maximum = bound_maximum(residual.enclose, own.low, own.high, target, batch)
    if not maximum.tight:
        raise NotProved(TIME_OUT)
    if not np.isfinite(maximum.bound):
        raise NotProved("the field could not be bounded near some point of the domain")
    return up(maximum.bound + slack)


def prove_e_max(system: FittedSystem, network: Weights, region: Region, time_limit: float) -> float:
    """Raises NotProved. Parts are bounded one by one, and their bounds add as squares."""
    if network.latent is not None:
        raise NotProved("the network has latent states, so its outputs have no field of their own")
    if network.form == "exact" and not network.keeps_its_offset:
        raise NotProved("the bias is not theta / tau, so the network's field changes with time. Set it to that")
    exact = provable(system)
    residuals = [_Residual(exact, network, part) for part in exact.parts]
    if region.kind != "box":
        raise NotProved("the domain is a tube around the orbits, and the proof needs a box: give `domain`")
    box = outer_box(system, region)
    with limited(time_limit, "the proof of E_max"):
        bounds = [_prove_part(residual, box) for residual in residuals]
    return float(up(np.linalg.norm(bounds)))

"""From a model that steps from row to row to one in continuous time, which agrees with it at the rows.

A mode ξ⁺ = λ ξ + b u becomes x' = s x + g u, with s = log λ. With φ = (λ - 1) / s, the two agree at the rows if

    g = b / φ  for held inputs,        g = b / φ²  for inputs that are joined by lines.

With joined inputs, that is x = ξ + g (φ - 1) u / s. So the mode brings a direct term, which is treated as below.

The output is the real part, so this also serves for a negative λ, as a mode that turns by π in each row.

A dead time, a direct term and a mode that is gone after one row have no such counterpart. They are all short responses
to the recent inputs. So each input gets a delay line, which holds its recent past. The modes are driven by the end of
that line, and what they miss of the discrete model's impulse response is read from the line's states by least squares.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, cholesky, toeplitz

from rnnsynth.numerics.linear.delay_line import DelayLine
from rnnsynth.numerics.linear.models import ContinuousModel, DiscreteModel, recursion
from rnnsynth.numerics.ridge import Ridge

_GONE = 0.01  # |λ| of a mode that is left to the delay line. Its rate would be over 4.6 per row
_FASTEST_START = 0.1  # |λ| in a start for a fit. One step of Runge-Kutta for each row can still follow that
_TAIL = 40  # rows of the impulse response that are compared beyond twice the longest delay
_WHITE_SHARE = 1e-3  # the variance of white noise that is added to each input, so that no frequency is ignored
_READOUT_RIDGE = 1e-3  # with less, the readout gains a little at the rows by swinging between them
_SWING = 1.5  # a response that is this many times larger between the rows than at them belongs to no plant
# Rows by which the delay line is longer than the dead time. A mode's size at the end of the line falls with that, so
# a longer line takes over from fast modes that cancel each other.
_EXTRA_ROWS = (0, 1, 2, 4, 8, 16, 32)
# States of a delay line for each row of its length. A Padé approximant of order q delays frequencies up to about
# 2 q / length, so π / 2 reaches all that the rows can show. Fewer serve for smooth inputs.
_STATES_PER_ROW = (0.25, 0.5, 1.0, 1.5, 2.0)
_SPARE_STATES = 2  # of a delay line, since a short one needs more than its share


@dataclass(frozen=True)
class Modes:
    """The modes ξ⁺ = λ ξ + B v + K e with y = Re(C ξ). A complex λ stands for its conjugate too.

    v = (u, 1) holds the k inputs and a constant, so the last column of B is the constant's. e (p,) is the error of the
    prediction one row ahead, and K is the Kalman gain.
    """

    poles: np.ndarray  # (M,): λ
    B: np.ndarray  # (M, k + 1)
    C: np.ndarray  # (p, M)
    K: np.ndarray  # (M, p)

    @staticmethod
    def of(model: DiscreteModel) -> "Modes":
        poles, vectors = np.linalg.eig(model.A)
        poles = poles.astype(complex)
        vectors = vectors.astype(complex)
        inverse = np.linalg.pinv(vectors)
        doubled = np.where(poles.imag > 0, 2, 1)
        modes = Modes(poles, inverse @ model.B, model.C @ vectors * doubled, inverse @ model.K)
        return modes.only(poles.imag >= 0)

    def only(self, kept: np.ndarray) -> "Modes":
        return Modes(self.poles[kept], self.B[kept], self.C[:, kept], self.K[kept])

    def steady_outputs(self) -> np.ndarray:
        """Return the outputs (p,) at which decaying modes settle with all inputs at zero."""
        return (self.C @ (self.B[:, -1] / (1 - self.poles))).real

    def continuous(self, hold: bool, offset: np.ndarray, noise: np.ndarray) -> ContinuousModel:
        """Return them in continuous time, with real states: the real parts, then the imaginary ones."""
        rates = np.log(self.poles)
        phi = np.ones_like(rates)
        moving = rates != 0
        phi[moving] = np.expm1(rates[moving]) / rates[moving]
        gains = self.B / phi[:, None]
        if not hold:
            gains[:, :-1] /= phi[:, None]

        real = np.diag(rates.real)
        imaginary = np.diag(rates.imag)
        F = np.block([[real, -imaginary], [imaginary, real]])
        G = np.vstack([gains.real, gains.imag])
        C = np.hstack([self.C.real, -self.C.imag])
        K = np.vstack([self.K.real, self.K.imag])  # as it is, since it corrects the states at the rows
        kept = np.append(np.ones(len(rates), bool), rates.imag != 0)
        return ContinuousModel(F[np.ix_(kept, kept)], G[kept], C[:, kept], offset, K[kept], noise, hold)


def rough_counterpart(model: DiscreteModel) -> ContinuousModel:
    """Return a stable model with the same states and held inputs, as a start for a fit. It has no direct term.

    A mode that grows is held level. One that is gone after a row, or changes its sign in each, becomes a fast one.
    """
    n = model.order
    poles, vectors = np.linalg.eig(
        model.A + 1e-9 * np.diag(np.arange(n))
    )  # the small diagonal separates repeated poles
    is_negative = (poles.imag == 0) & (poles.real < 0)
    sizes = np.where(is_negative, _FASTEST_START, np.clip(np.abs(poles), _FASTEST_START, 1 - 1e-6))
    rates = np.log(sizes) + 1j * np.where(is_negative, 0, np.angle(poles))
    inverse = np.linalg.pinv(vectors)
    F = vectors * rates @ inverse
    G = vectors * (rates / np.expm1(rates)) @ inverse @ model.B
    return ContinuousModel(F.real, G.real, model.C, model.D[:, -1], model.K, model.noise, hold=True)


@dataclass(frozen=True)
class Conversion:
    model: ContinuousModel
    errors: np.ndarray  # (p,): the RMS by which its outputs differ from the discrete model's, under such inputs
    swing: float  # the size of its impulse response between the rows, over that at the rows


@dataclass(frozen=True)
class Converter:
    """Converts one discrete model, whose inputs are to be delayed by their dead times."""

    model: DiscreteModel
    dead_times: np.ndarray  # (k,), in rows
    hold: bool
    inputs: np.ndarray  # (N, k): typical ones, with mean 0 and variance 1, whose spectra weigh the errors

    def best(self, tolerances: np.ndarray) -> ContinuousModel:
        """Return the first conversion whose errors are within the tolerances (p,), or else the most accurate one.

        Those that swing between the rows are passed over, unless all do.
        """
        tried = []
        for conversion in self._conversions():
            if conversion.swing <= _SWING and (conversion.errors <= tolerances).all():
                return conversion.model
            tried.append(conversion)
        return min(tried, key=lambda one: (max(one.swing, _SWING), np.max(one.errors / tolerances))).model

    def _conversions(self) -> Iterator[Conversion]:
        """Yield conversions with ever longer and finer delay lines."""
        modes = Modes.of(self.model)
        if not self.dead_times.any():
            yield self._with_lines(modes, 0, np.zeros_like(self.dead_times))
        for extra in _EXTRA_ROWS:
            lengths = np.maximum(self.dead_times + extra, 1)
            orders = [np.round(share * lengths).astype(int) + _SPARE_STATES for share in _STATES_PER_ROW]
            for order in np.unique(orders, axis=0):
                yield self._with_lines(modes, extra, order)

    def _with_lines(self, modes: Modes, extra: int, orders: np.ndarray) -> Conversion:
        """Convert with delay lines of those orders (k,), which are `extra` rows longer than the dead times."""
        is_gone = np.abs(modes.poles) < _GONE
        offset = self.model.D[:, -1] + modes.only(is_gone).steady_outputs()
        lasting = modes.only(~is_gone)
        # The modes get their input `extra` rows late. So they start from what they would have become by then.
        later = lasting.B.copy()
        later[:, :-1] *= lasting.poles[:, None] ** extra
        core = replace(lasting, B=later).continuous(self.hold, offset, self.model.noise)

        delays = self.dead_times + extra
        lines = [DelayLine.of(max(delay, 1), order) for delay, order in zip(delays, orders)]
        return self._with_readout(_cascade(core, lines, delays), orders, 2 * int(delays.max()) + _TAIL)

    def _with_readout(self, cascade: ContinuousModel, orders: np.ndarray, rows: int) -> Conversion:
        """Fit the outputs' weights on the delay lines to what the modes miss of that many rows of impulse response."""
        wanted = _impulse_response(self.model, self.dead_times, rows)
        sampled, from_ramp = cascade.sampled()  # the second is what a joined input adds to the states at its own row
        C = cascade.C.copy()
        ends = cascade.order - orders.sum() + np.cumsum(orders)
        squared_errors = np.zeros(len(C))
        responses = _state_responses(sampled, from_ramp, rows)
        for column, states in enumerate(responses):
            line = slice(ends[column] - orders[column], ends[column])
            weights = _spectral_weights(self.inputs[:, column], rows)
            if orders[column]:
                missed = wanted[column] - states @ C.T
                C[:, line] += Ridge(weights @ states[:, line], _READOUT_RIDGE).solve(weights @ missed).T
            squared_errors += np.sum((weights @ (wanted[column] - states @ C.T)) ** 2, axis=0)
        converted = replace(cascade, C=C)
        return Conversion(converted, np.sqrt(squared_errors), _swing(converted, rows))


def _cascade(core: ContinuousModel, lines: list[DelayLine], delays: np.ndarray) -> ContinuousModel:
    """Return the core with each input's line after its states. An input with a delay reaches it through its line."""
    F = block_diag(core.F, *(line.F for line in lines))
    added = len(F) - core.order
    G = np.pad(core.G, ((0, added), (0, 0)))
    first = core.order
    for column, line in enumerate(lines):
        states = slice(first, first + len(line.F))
        G[states, column] = line.g
        if delays[column]:
            F[: core.order, states] = np.outer(core.G[:, column], line.c)
            G[: core.order, column] = 0
        first = states.stop
    return replace(core, F=F, G=G, C=np.pad(core.C, ((0, 0), (0, added))), K=np.pad(core.K, ((0, added), (0, 0))))


def _state_responses(model: DiscreteModel, at_once: np.ndarray, rows: int) -> np.ndarray:
    """Return the states (k, rows, n) after a pulse of each input. `at_once` (n, k + 1) are those at the pulse's row."""
    starts = model.B[:, :-1].T
    later = recursion(model.A, starts, np.zeros((len(starts), rows - 1, model.order)))
    return np.concatenate([at_once[:, :-1].T[:, None], later], axis=1)


def _impulse_response(model: DiscreteModel, dead_times: np.ndarray, rows: int) -> np.ndarray:
    """Return the outputs (k, rows, p) after a pulse of each input, which first waits for its dead time."""
    prompt = _state_responses(model, np.zeros_like(model.B), rows) @ model.C.T
    prompt[:, 0] = model.D[:, :-1].T
    delayed = np.zeros_like(prompt)
    for column, dead_time in enumerate(dead_times):
        delayed[column, dead_time:] = prompt[column, : rows - dead_time]
    return delayed


def _spectral_weights(values: np.ndarray, rows: int) -> np.ndarray:
    """Return W (rows, rows) such that ‖W h‖ is the RMS of such an input (N,) after the filter h."""
    padded = np.append(values, np.zeros(rows))
    autocovariance = np.array([values @ padded[lag : lag + len(values)] for lag in range(rows)]) / len(values)
    return cholesky(toeplitz(autocovariance) + _WHITE_SHARE * np.eye(rows))


def _swing(model: ContinuousModel, rows: int) -> float:
    """Return the size of the response to a pulse of one row halfway between the rows, over that at the rows."""
    half_steps, _ = replace(model, hold=True).sampled(0.5)
    k = model.G.shape[1] - 1
    pulse = np.array([1.0, 1.0] if model.hold else [0.25, 0.75, 0.75, 0.25])  # its mean in each half of a row
    pushes = np.zeros((k, 2 * rows, model.order))
    pushes[:, : len(pulse)] = pulse[:, None] * half_steps.B[:, :-1].T[:, None]
    outputs = recursion(half_steps.A, np.zeros((k, model.order)), pushes) @ model.C.T
    return float(np.linalg.norm(outputs[:, 1::2]) / (np.linalg.norm(outputs[:, ::2]) + 1e-300))

"""Phase-space learning from a recording. Width, penalty and method are all chosen on the validation stretches."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from rnnsynth.activations import ACTIVATIONS
from rnnsynth.errors import TrainingError
from rnnsynth.sampling.regions import random_stream
from rnnsynth.sampling.slopes import Slopes, choose_window, estimate_slopes
from rnnsynth.sampling.stretches import Stretches
from rnnsynth.settings import Settings
from rnnsynth.training.growth import grown, random_units
from rnnsynth.training.polynomials import direction_count, monomials, polynomial_layers
from rnnsynth.training.problem import Budget, Fit, Layer, Points, Scaling, natural_tau
from rnnsynth.training.projection import Descent, Projection
from rnnsynth.training.shooting import Segments, UnitField

DEFAULT_MAX_WIDTH = 100
_GAINS = (0.1, 0.25, 0.6, 1.5)  # of the random smooth layers, which under a penalty act like low-degree polynomials
_NOISY = 1e-5  # noise, in half ranges, above which orbit segments are matched
_SEGMENT_LENGTHS = (3, 3, 8, 8)  # in time scales, for each Gauss-Newton step
_LONG_SEGMENTS = (12, 24, 40, 40)
_MAX_SHOT_WEIGHTS = 1500


@dataclass(frozen=True)
class _Candidate:
    score: float
    layer: Layer
    method: str
    penalty: float
    basis: np.ndarray | None = None


class _Search:
    def __init__(self, data: Stretches, settings: Settings, width: int | None, label: str) -> None:
        self.data, self.settings, self.activation = data, settings, ACTIVATIONS[settings.activation]
        self.budget, self.rng = (
            Budget(settings.time_limit, f"fitting {label}"),
            random_stream(settings.seed, "recorded"),
        )
        n = self.size = len(data.states)
        window = choose_window(data.training, n)
        slopes = [estimate_slopes(stretches, n, window) for stretches in (data.training, data.validation)]
        sizes, half = np.quantile(np.abs(slopes[0].rates), 0.999, axis=0), data.region.half[:n]
        self.tau = settings.tau or natural_tau(half, sizes, data.time_scale)
        leak = 1 / self.tau if settings.form == "exact" else 0.0
        self.scaling = Scaling(data.region, np.where(sizes > 0, sizes, half / data.time_scale), leak)
        (self.points, self.weights), (self.checks, self.check_weights) = map(self._weighted, slopes)
        self.fixed = width is not None
        most = settings.max_hidden_units or min(DEFAULT_MAX_WIDTH, max(4, len(self.points.x) // 3))
        self.width = max(1, (width or most) - self.scaling.reserved_units)
        self.noisy = bool((data.noise / half).max() > _NOISY)
        self.history: list[tuple[float, float, float]] = []

    def _weighted(self, slopes: Slopes) -> tuple[Points, np.ndarray]:
        """A rate that its neighbours do not pin down, at an end or beside a gap, counts for less."""
        doubt = (slopes.doubt / self.scaling.size).max(axis=1)
        weights = 1 / (doubt + 3 * np.quantile(doubt, 0.6) + 1e-13)
        points = Points(self.data.region.to_unit(slopes.points), self.scaling.targets(slopes.points, slopes.rates))
        return points, weights / np.linalg.norm(weights)

    def score(self, layer: Layer) -> float:
        misfit = (layer(self.checks.x, self.activation) - self.checks.y) * self.check_weights[:, None]
        squares = ((misfit * self.scaling.size) ** 2).sum()
        if self.allowed(layer) and (not self.history or squares < self.history[-1][1]):
            self.history.append((self.budget.elapsed, squares, np.nan))
        return float(np.linalg.norm(misfit)) if self.allowed(layer) else np.inf

    def judged(self, fit: Projection, method: str) -> _Candidate:
        self.budget.charge(fit.flops)
        return _Candidate(self.score(fit.layer), fit.layer, method, fit.penalty)

    def allowed(self, layer: Layer) -> bool:
        cap = self.settings.max_weight
        return bool(np.isfinite(layer.outer).all()) and (not cap or self.scaling.largest_weight(layer) <= cap)

    def project(self, inner: np.ndarray, penalty: float) -> Projection:
        return Projection(self.points, inner, self.activation, penalty, self.weights)

    def random_layer(self, width: int, gain: float) -> np.ndarray:
        return random_units(
            self.points.x[self.rng.integers(len(self.points.x), size=width)], gain, self.activation, self.rng
        )

    def smooth_candidates(self) -> list[_Candidate]:
        found = []
        for gain in _GAINS:
            inner = self.random_layer(self.width if self.fixed else min(self.width, 20 * self.points.x.shape[1]), gain)
            ladder = [self.judged(self.project(inner, 10.0**power), "ridge regression") for power in range(-11, 1)]
            found.append(min(ladder, key=lambda candidate: candidate.score))
        return found

    def polynomial_candidates(self) -> list[_Candidate]:
        """Up to the degree that no higher one clearly beats, each with no more units than its error warrants."""
        x, weights, found = self.points.x, self.weights[:, None], []
        for degree in range(1, 6):
            count = direction_count(x.shape[1], degree)
            if count * (degree + 1) > min(self.width, 500) or 3 * direction_count(x.shape[1] + 1, degree) > len(x):
                break
            design = monomials(x, degree) * weights
            coefficients = np.linalg.lstsq(design, self.points.y * weights, rcond=1e-10)[0]
            misfit = np.linalg.norm(design @ coefficients - self.points.y * weights)
            widths = range(count * (degree + 1), min(self.width, 12 * count) + 1, count)
            for width in [self.width] if self.fixed else widths:
                layers = polynomial_layers(x.shape[1], degree, width, self.activation, self.rng)
                self.budget.charge(sum(each.flops for each in layers))
                errors = [max(np.abs(each.misfit @ coefficients).max(), 0.002 * misfit) for each in layers]
                units = layers[int(np.argmin(errors))]
                if min(errors) <= 0.002 * misfit:
                    break
            layer = Layer(units.inner, units.outer @ coefficients)
            found.append(
                _Candidate(self.score(layer), layer, f"polynomial of degree {degree}", 1e-2 * misfit, units.outer)
            )
        good = [index for index, each in enumerate(found) if each.score <= 1.05 * min(other.score for other in found)]
        # Smoothed rates are biased, which flatters a high degree, so the lower ones that come close stay in.
        return [each for each in found[: good[0] + 1] if each.score <= 3 * found[good[0]].score] if found else []

    def descended(self, fit: Projection, rounds: int, until: float) -> tuple[_Candidate, Projection]:
        """Variable projection, stopped when the validation error no longer falls."""
        descent, best, patience = Descent(fit, self.budget), self.judged(fit, "variable projection"), 3
        for _ in range(rounds if fit.inner.size <= 2500 else 0):
            moving = descent.advance(5)
            candidate = self.judged(descent.now, "variable projection")
            patience = 3 if candidate.score < 0.97 * best.score else patience - 1
            best = min(best, candidate, key=lambda each: each.score)
            if not moving or not patience or self.budget.share_used > until:
                break
        return best, descent.now

    def trained_candidate(self) -> _Candidate:
        """Grow the layer while the validation error falls, or up to the width that the user set."""
        until = 0.25 if self.noisy else 0.7
        fit = self.project(self.random_layer(min(self.width, self.size + 2), 0.7), 1e-3)
        path: list[_Candidate] = []
        while True:
            width = len(fit.inner)
            candidate, fit = self.descended(fit, 30 if width == self.width else 4, until)
            path.append(candidate)
            stalled = len(path) > 2 and min(each.score for each in path[-2:]) > 0.9 * min(
                each.score for each in path[:-2]
            )
            late = stalled or self.budget.share_used > 0.7 * until
            if width == self.width or (late and not self.fixed):
                break
            fit = grown(
                fit, self.width - width if late else min(1 + width // 2, self.width - width), self.rng, self.budget
            )
        lowest = min(candidate.score for candidate in path)
        best = next(candidate for candidate in path if candidate.score <= 1.05 * lowest)
        if self.fixed and (spare := self.width - len(best.layer.inner)):  # more units only fitted noise
            inner = np.vstack([best.layer.inner, self.random_layer(spare, 0.25)])
            return self.judged(self.project(inner, best.penalty), best.method)
        return best

    def widened(self, narrow: _Candidate) -> _Candidate:
        fit = self.project(narrow.layer.inner, narrow.penalty)
        fit = grown(fit, min(len(fit.inner), self.width - len(fit.inner)), self.rng, self.budget)
        return self.descended(fit, 2, 1.0)[0]

    def field(self, layer: Layer, basis: np.ndarray | None = None) -> UnitField:
        return UnitField(layer, self.scaling, self.activation, basis)

    def segments(self, stretches: list[np.ndarray], scales: float, free: int) -> Segments:
        data = self.data
        step = np.median(np.concatenate([np.diff(rows[:, 0]) for rows in data.training]))
        length = int(np.clip(scales * data.time_scale / step, 4, 400))
        return Segments(stretches, self.scaling, data.noise, length, data.time_scale / 6, free)

    def shot(self, start: _Candidate, check: Segments) -> _Candidate:
        """The best of the start and its Gauss-Newton steps, judged by orbits through the validation rows."""
        check_starts, squares = check.fit_starts(self.field(start.layer), check.rows[:, 0], self.budget)
        best = dataclasses.replace(start, score=self.robust(squares))
        free = len(start.layer.inner) if start.basis is None else start.basis.shape[1]
        layer, penalty, previous = start.layer, start.penalty, 0
        for scales in _SEGMENT_LENGTHS:
            if self.budget.spent:
                break
            if scales != previous:
                segments, previous = self.segments(self.data.training, scales, free), scales
                starts = segments.rows[:, 0]
            starts = segments.fit_starts(self.field(layer), starts, self.budget)[0]
            penalties = penalty * np.array([0.04, 0.2, 1, 5, 25])
            tried = []
            for proposal, each in zip(
                segments.proposals(self.field(layer, start.basis), starts, penalties, self.budget), penalties
            ):
                squares = check.fit_starts(self.field(proposal), check_starts, self.budget, 1)[1]
                tried.append(
                    _Candidate(
                        self.robust(squares) if self.allowed(proposal) else np.inf,
                        proposal,
                        f"{start.method}, multiple shooting",
                        each,
                        start.basis,
                    )
                )
            leader = min(tried, key=lambda candidate: candidate.score)
            if leader.score > 2 * best.score:
                break
            layer, penalty, best = (
                leader.layer,
                leader.penalty,
                min(best, leader, key=lambda candidate: candidate.score),
            )
        return best

    def sharpened(self, chosen: _Candidate, basis: np.ndarray) -> _Candidate:
        """Few free weights need no more validation. Longer segments, through those rows too, pin them down further."""
        layer, rows = chosen.layer, self.data.training + self.data.validation
        for scales in _LONG_SEGMENTS:
            segments = self.segments(rows, scales, basis.shape[1])
            starts, before = segments.fit_starts(self.field(layer), segments.rows[:, 0], self.budget, 4)
            (proposal,) = segments.proposals(self.field(layer, basis), starts, np.array([chosen.penalty]), self.budget)
            after = segments.fit_starts(self.field(proposal), starts, self.budget)[1]
            if not self.allowed(proposal) or self.robust(after) > self.robust(before):
                break
            layer = proposal
        return dataclasses.replace(chosen, layer=layer)

    @staticmethod
    def robust(squares: np.ndarray) -> float:
        return float(np.sqrt(squares).mean())

    def strays(self, layer: Layer) -> bool:
        """Whether free runs from recorded states leave the data. Driven systems have no free run."""
        if self.points.x.shape[1] > self.size:
            return False
        states, none = self.points.x[self.rng.integers(len(self.points.x), size=48)], np.empty((48, 0))
        field, region, path = self.field(layer), self.data.region, []
        span = sum(np.ptp(rows[:, 0]) for rows in self.data.training)
        for _ in range(int(min(2500, 30 * span / self.data.time_scale))):
            path.append(states := field.step(states, self.data.time_scale / 5, none, none))
        return not all(self.data.is_near(run * region.half + region.middle) for run in np.swapaxes(path[::3], 0, 1))

    def guarded(self, candidate: _Candidate, strength: float) -> _Candidate:
        """Refit with lightly weighted points off the data, at which the field is asked to lead back to it."""
        x, y = self.points.x, self.points.y
        around = x[self.rng.integers(len(x), size=3000)]
        around = around + self.rng.standard_normal(around.shape) * self.rng.uniform(0.02, 0.25, (len(around), 1))
        distance, nearest = KDTree(x).query(around)
        around, nearest = around[distance > 0.06], nearest[distance > 0.06]
        pull = (self.scaling.leak - 2 / self.data.time_scale) / self.field(candidate.layer).gain
        guards = Points(around, y[nearest] + pull * (around - x[nearest]))
        weights = np.append(self.weights, np.full(len(around), strength / np.sqrt(len(around) + 1)))
        fit = Projection(
            self.points.joined(guards),
            candidate.layer.inner,
            self.activation,
            max(candidate.penalty, 1e-3 * strength),
            weights,
        )
        descent = Descent(fit, self.budget)
        for _ in range(4 if fit.inner.size <= 2500 else 0):
            descent.advance(5)
        return self.judged(descent.now, "variable projection with restoring samples")

    def kept_near(self, base: _Candidate, check: Segments | None) -> _Candidate | None:
        """The fit with the weakest restoring samples that keep it near the data, after shooting if that does too."""
        for share in (3, 15, 60):
            guarded = self.guarded(base, share * base.score)
            if guarded.score < np.inf and not self.strays(guarded.layer):
                refined = self.shot(guarded, check) if check else guarded
                return guarded if check and self.strays(refined.layer) else refined
        return None

    def run(self) -> Fit:
        simple, smooth = self.polynomial_candidates(), sorted(self.smooth_candidates(), key=lambda each: each.score)
        # Training does not come near a polynomial that is right to many digits.
        trained = [] if simple and simple[-1].score < 1e-7 else [self.trained_candidate()]
        starts = [start for start in (*simple, smooth[0], *trained, smooth[1]) if start.score < np.inf]
        if not starts:
            raise TrainingError("no usable network was found for the recording. Raise max_weight, or check the data.")
        check = None
        if self.noisy and self.width * self.size <= _MAX_SHOT_WEIGHTS:
            check = self.segments(self.data.validation, 6, 0)
            # Rough rates cannot tell the worth of more units, but orbits can.
            starts += [
                self.widened(each) for each in trained if each.score < np.inf and len(each.layer.inner) < self.width
            ]
        finalists = [self.shot(start, check) for start in starts] if check else starts
        # Noise sets most of a score, so a hair's gain does not pay for hundreds more free weights.
        best = next(each for each in finalists if each.score <= 1.003 * min(other.score for other in finalists))
        if check and best.basis is not None:
            best = self.sharpened(best, best.basis)
        if self.strays(best.layer):
            self.budget.total *= 1.5
            best = self.kept_near(min(starts, key=lambda candidate: candidate.score), check) or best
        fit = self.scaling.unscaled(best.layer)
        return dataclasses.replace(
            fit, method=best.method, history=np.array(self.history), timed_out=self.budget.timed_out
        )


def train(data: Stretches, settings: Settings, width: int | None, label: str) -> tuple[Fit, float]:
    """The fit, and the τ that it assumes."""
    with np.errstate(all="ignore"):
        search = _Search(data, settings, width, label)
        return search.run(), search.tau

"""Recipe `precise`: construct what the equations allow, improve it by variable projection, keep the best on held-out
points."""

import dataclasses

import numpy as np

from rnnsynth.errors import InputError, TrainingError
from rnnsynth.sampling.regions import random_stream
from rnnsynth.settings import DEFAULT_TOLERANCE, MAX_HIDDEN_UNITS, Settings
from rnnsynth.training.construction import Construction
from rnnsynth.training.growth import grown, random_units
from rnnsynth.training.problem import Budget, Fit, Layer, Points, Problem, weighed_error
from rnnsynth.training.projection import MIN_PENALTY, Descent, Projection

# Validation samples miss the very largest error, so a tolerance is met with this much room.
_ROOM = 0.7
_ROUNDING = 1e-13  # a relative error on which float64 can hardly improve
_PENALTIES = 10.0 ** np.arange(-2, -17, -2)
_MAX_PARAMETERS = 2500  # of one Levenberg-Marquardt problem
_MAX_SOLVED = 2000  # units in one dense least-squares solve
_STEPS = 6  # between looks at the validation points


def default_max_width(variables: int) -> int:
    return min(max(200, 32 * variables), MAX_HIDDEN_UNITS)


class _Search:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.budget = Budget(settings.time_limit, f"fitting {problem.label}")
        self.rng = random_stream(settings.seed, f"precise {problem.part.columns[0]}")
        self.variables = len(problem.part.columns)
        tolerance = problem.tolerance or (None if problem.hidden_units else DEFAULT_TOLERANCE)
        self.goal = _ROOM * tolerance if tolerance else _ROUNDING
        self.frugal = tolerance is not None
        width = problem.hidden_units or settings.max_hidden_units or default_max_width(self.variables)
        self.width = width - problem.scaling.reserved_units
        if self.width < 1:
            raise InputError("hidden_units: 1 is too few for states far from zero. Use at least 2.")
        self.extra = problem.training[:0]  # samples added where the error is
        self.validation = problem.validation
        self.min_penalty = MIN_PENALTY
        self.best: tuple[Layer, str] | None = None
        self.error, self.rank = np.inf, (np.inf,) * 3
        self.history: list[tuple[float, float, float]] = []

    @property
    def satisfied(self) -> bool:
        return self.error <= self.goal

    def offer(self, layer: Layer | None, method: str) -> float:
        """Measure a candidate on the validation points, and keep it if it is the best so far."""
        if layer is None:
            return np.inf
        problem, cap = self.problem, self.settings.max_weight
        misfit = layer(self.validation.x, problem.activation) - self.validation.y
        self.budget.charge(len(misfit) * (200.0 * len(layer.inner) + 4 * layer.inner.size))
        error = float(np.nan_to_num(np.abs(misfit).max(), nan=np.inf))
        met = self.frugal and error <= self.goal
        weight = problem.scaling.largest_weight(layer) if cap or met else 0.0
        # Among fits that meet the tolerance: fewer units, then smaller weights.
        rank = (0, len(layer.inner), weight) if met else (1, weighed_error(error, layer), 0.0)
        complete = len(layer.inner) == self.width or not problem.hidden_units
        if rank < self.rank and error < np.inf and complete and weight <= (cap or np.inf):
            self.best, self.error, self.rank = (layer, method), error, rank
            squares = ((misfit * problem.scaling.size) ** 2).sum(axis=1)
            mean = squares[: len(problem.validation.x)].mean()
            self.history.append((self.budget.elapsed, mean, np.sqrt(squares.max())))
            self.budget.detail = f"{len(layer.inner)} units, relative error {error:.1e}"
        return error

    def points(self, width: int) -> Points:
        needed = 5 * width * (self.variables + 1) // min(self.problem.part.size, 2)
        count = self.settings.samples or max(1024 * min(self.variables, 3), needed)
        return self.problem.training[:count].joined(self.extra)

    def project(self, inner: np.ndarray, penalty: float) -> Projection:
        fit = Projection(self.points(len(inner)), inner, self.problem.activation, max(penalty, self.min_penalty))
        self.budget.charge(fit.flops)
        return fit

    def movable(self, width: int) -> bool:
        return width * (self.variables + 1) <= _MAX_PARAMETERS

    def construct(self, construction: Construction) -> Layer | None:
        """Offer the constructed networks, and return the one from which to go on."""
        free = not self.problem.hidden_units
        best, lowest = None, np.inf

        def attempt(width: int, penalty: float, polish: bool, tolerance: float | None) -> float:
            nonlocal best, lowest
            layer = construction.build(width, penalty, polish, tolerance)
            error = self.offer(layer, "construction")
            if layer and len(layer.inner) <= 400 and self.variables <= 10:
                layer = self.project(layer.inner, penalty).layer  # the rows make up for each other's errors
                error = min(error, self.offer(layer, "construction"))
            if error < lowest:
                best, lowest = layer, error
            return error

        cap = self.settings.max_weight
        if free:
            # The rows' errors are summed, which is pessimistic, so a looser target comes first.
            for slack in (3.0, 1.0, 0.5, 0.1):
                for penalty in _PENALTIES if cap else [max(1e-5 * self.goal, MIN_PENALTY)]:
                    attempt(self.width, penalty, True, slack * self.goal)
                if self.satisfied:
                    break
        else:
            for polish in (False, True):
                # With kinks or steps the error stays far above rounding, and a tiny penalty only inflates the weights.
                rough = polish and 1e-6 < lowest < np.inf and not construction.polynomial
                for penalty in _PENALTIES if cap or self.frugal else [1e-4 * lowest if rough else MIN_PENALTY]:
                    if not self.satisfied:
                        attempt(self.width, penalty, polish, None)
        return best

    def descend(self, start: Projection, rounds: int, until: float = 1.0) -> Descent:
        """Improve a fit for some rounds, or until that share of the budget is used."""
        return self.resume(Descent(start, self.budget, self.min_penalty), rounds, until)

    def resume(self, descent: Descent, rounds: int, until: float = 1.0) -> Descent:
        self.offer(descent.now.layer, "variable projection")
        for _ in range(rounds if self.movable(len(descent.now.inner)) else 0):
            if self.satisfied or self.budget.share_used >= until:
                break
            moving = descent.advance(_STEPS)
            self.respect_cap(descent)
            error = self.offer(descent.now.layer, "variable projection")
            if error > 2.5 * np.abs(descent.now.misfit).max() and len(self.extra.x) < 3000:
                self.add_samples(descent)
            elif not moving:
                break
        return descent

    def respect_cap(self, descent: Descent) -> None:
        """Raise the penalty until the weights are within the user's cap, and hold it there."""
        cap, now = self.settings.max_weight, descent.now
        while cap and self.problem.scaling.largest_weight(now.layer) > cap and now.penalty < 1e8:
            now = Projection(now.points, now.inner, now.activation, 1.5 * now.penalty, now.weights)
            descent.now, descent.min_penalty = now, now.penalty

    def add_samples(self, descent: Descent) -> None:
        """Look at fresh points, and train on the worst of them and on some close to those."""
        problem, region = self.problem, self.problem.scaling.region
        points = region.covering(4096, self.rng)
        for keep in (24, 96):
            fresh = problem.evaluated(points)
            errors = np.abs(descent.now.layer(fresh.x, problem.activation) - fresh.y).max(axis=1)
            worst = np.argsort(np.nan_to_num(errors))[-keep:]
            around = np.repeat(points[worst], 12, axis=0)
            reach = 10 ** self.rng.uniform(-3, -1, (len(around), 1)) * region.half
            points = np.vstack([points, region.nearest(around + reach * self.rng.standard_normal(around.shape))])
        self.extra = self.extra.joined(fresh[worst])
        descent.reweigh(self.points(len(descent.now.inner)))

    def random_start(self, width: int, known: Layer | None = None) -> Projection:
        count = width - (len(known.inner) if known else 0)
        anchors = self.problem.training.x[self.rng.integers(len(self.problem.training.x), size=count)]
        inner = random_units(anchors, self.rng.choice([0.5, 1.0, 2.0]), self.problem.activation, self.rng)
        return self.project(np.vstack([known.inner, inner]) if known else inner, 1e-4)

    def grow(self, descent: Descent, until: float) -> Descent:
        """Add units where the error is, fitting all the while, up to the width or the tolerance."""
        while (width := len(descent.now.inner)) < min(self.width, _MAX_SOLVED) and not self.satisfied:
            late = self.budget.share_used >= until
            if late and not self.problem.hidden_units:
                break
            near = np.abs(descent.now.misfit).max() < 5 * self.goal
            count = self.width if late else 1 + width // (8 if near else 3)
            start = self.project(descent.now.inner, descent.now.penalty)
            start = grown(start, min(count, self.width - width, _MAX_SOLVED - width), self.rng, self.budget)
            descent = Descent(start, self.budget, self.min_penalty)
            self.respect_cap(descent)
            self.resume(descent, 5, until)
        return descent

    def level(self, descent: Descent) -> None:
        """Lawson's reweighting, which trades mean error for a smaller largest error."""
        for _ in range(24 if self.movable(len(descent.now.inner)) else 0):
            if self.satisfied or self.budget.spent:
                break
            errors = np.abs(descent.now.misfit).max(axis=1)
            weights = descent.now.weights * (errors / (errors.max() + 1e-300) + 0.02) ** 0.3
            weights = np.maximum(weights, 0.01 * weights.max())
            descent.reweigh(descent.now.points, weights / np.linalg.norm(weights))
            descent.advance(2)
            self.respect_cap(descent)
            self.offer(descent.now.layer, "variable projection")

    def explore(self, construction: Construction, built: Layer | None) -> None:
        """Short descents from several starts, then a long one from the best."""
        descents = []
        if built and self.movable(len(built.inner)):
            firm = self.project(built.inner, MIN_PENALTY)
            penalty = 0.1 * firm.rms / (np.linalg.norm(firm.outer) + 1e-300)
            descents.append(self.descend(self.project(built.inner, penalty), 8, until=0.4))
            self.respect_cap(descents[0])
        # Random starts do not come near a good construction.
        for attempt in range(
            0 if built and (self.error < 1e-9 or not self.movable(self.width) and self.error < 1e-3) else 12
        ):
            if self.satisfied or (descents and self.budget.share_used > 0.12):
                break
            width = max(
                1, self.width // 2 if self.problem.hidden_units and attempt % 2 else min(self.width, 2 * self.variables)
            )
            known = (
                construction.build(max(width // 2, len(construction.loads)), 1e-6, False) if attempt % 4 < 2 else None
            )
            known = known if known and len(known.inner) < self.width else None
            start = self.random_start(max(width, len(known.inner) + 1 if known else 0), known)
            descents.append(self.resume(self.grow(self.descend(start, 5), until=0.6), 6, until=0.7))
            if not self.problem.hidden_units:
                break
        if descents and not self.satisfied:
            leader = min(descents, key=lambda descent: descent.now.rms)
            self.level(self.resume(leader, 40, until=0.85))

    def run(self) -> Fit:
        construction = Construction(self.problem, self.budget)
        if len(sharp := construction.sharp_points(2048, self.rng)):
            self.extra = self.problem.evaluated(sharp[::2])
            self.validation = self.validation.joined(self.problem.evaluated(sharp[1::2]))
        built = self.construct(construction) if construction.complete else None
        if not self.satisfied:
            self.explore(construction, built)
        if self.best is None:
            if self.width > _MAX_SOLVED and self.problem.hidden_units:
                raise InputError(f"hidden_units: this field can be fitted with at most {_MAX_SOLVED} units. Use fewer.")
            fix = "Raise max_weight." if self.settings.max_weight else "Check the size of the field on the domain."
            raise TrainingError(f"{self.problem.label}: no usable network was found. {fix}")
        layer, method = self.best
        fit = self.problem.scaling.unscaled(layer)
        return dataclasses.replace(fit, method=method, history=np.array(self.history), timed_out=self.budget.timed_out)


def train(problem: Problem, settings: Settings) -> Fit:
    with np.errstate(all="ignore"):
        return _Search(problem, settings).run()

"""How many substeps a step takes, and whether a finished export is accurate enough. Both are measured.

The substeps are chosen in float64 on one set of trials. The export itself is then run on another, in its own precision.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.errors import InputError, RnnsynthWarning, quote
from rnnsynth.exporters.checked import Checked
from rnnsynth.exporters.stepping.model import StepModel, step_model
from rnnsynth.exporters.stepping.trials import HeldTrials, held_trials, probes, region_of, usual_duration
from rnnsynth.files import PathLike, counted, rounded_down, short_number
from rnnsynth.network.factors import largest_weight
from rnnsynth.network.weights import Weights
from rnnsynth.solvers.flow import spectral_radius

PRECISIONS = ("float64", "float32")
MOST_SUBSTEPS = 64  # a network that needs more is too stiff for its step

# The substeps' error, as a share of a state's range: this share of the network's own error, within these limits.
_TARGET_SHARE = 0.01
_TARGETS = {"float64": (1e-6, 1e-4), "float32": (1e-5, 1e-4)}
_DEVIATIONS_IN_RANGE = 4  # a recording's error is in standard deviations

# A finished export is warned of beyond the larger of these, and refused beyond ten times that.
_LEAST_LIMIT = 1e-4
_LIMIT_SHARE = 1 / 3  # of the network's own error
_REFUSED = 10

_STABLE = 2.5  # |h λ| below which RK4 is stable in the whole left half plane
_ACCURATE = 0.1  # |h λ| at which RK4 errs far less than float32 does
_SHORTEST = 1e-10  # of the usual duration. A shorter step would be lost to rounding
_PROBES = 100  # points at which the Jacobian's eigenvalues are found
_PROBES_IF_LARGE = 5
_LARGE = 40  # states

_STEP_COUNTS = (20, 2000)  # of a trial, which otherwise lasts as long as the spec's orbits
_SUBSTEPS_IN_A_TRIAL = 8000  # about the most, to keep an export to a few seconds
_SHORTER = 0.6  # each step that is tried in place of one that is refused, over the one before
_MOST_SHORTENINGS = 20
_ORDER = 4
_ROOM = 1.1  # on the number of substeps that the order predicts
_SERVING_WEIGHT = 100  # times the network's fastest rate, since W is a rate too. float32 has served under such a cap
_LEAST_WEIGHT = 0.1  # times that rate. Under a lower cap no network follows
_FAR_FROM_ZERO = 100  # half widths, at which a state's own rounding is 1e-5 of that
_LARGEST_EXCESS = 1e4  # of the error over its limit. Beyond it an orbit is lost, and no proportion holds

# An export, as its check runs it: from starts (T, states) and inputs (T, K, k) to the states (T, K, states).
Runner = Callable[[np.ndarray, np.ndarray], np.ndarray]


def own_error(network: Weights) -> float:
    """Return how far the network is from its equations or its recording, over a state's range; 0 if not known."""
    metrics = network.measured_metrics
    if metrics.get("trial_error"):
        return metrics["trial_error"]
    return (metrics.get("free_run_error") or 0.0) / _DEVIATIONS_IN_RANGE


def _fastest_rate(network: Weights, model: StepModel) -> float:
    """Return the largest modulus of the Jacobian's eigenvalues, at points all over the region."""
    count = _PROBES_IF_LARGE if model.size > _LARGE else _PROBES
    x, inputs = probes(network, model, count, "stiffness")
    return max(map(spectral_radius, model.jacobians(x, inputs)))


def _step_count(network: Weights, step: float, substeps: int) -> int:
    wanted = min(usual_duration(network) / step, _SUBSTEPS_IN_A_TRIAL / substeps)
    return int(np.clip(wanted, *_STEP_COUNTS))


def _needed_substeps(network: Weights, model: StepModel, step: float, target: float) -> int | None:
    """Return the number of substeps that is stable and meets the target, or None if that is above MOST_SUBSTEPS."""
    substeps = max(int(np.ceil(step * _fastest_rate(network, model) / _STABLE)), 1)
    if substeps > MOST_SUBSTEPS:
        return None
    trials = held_trials(network, step, _step_count(network, step, substeps), "choice")

    earlier_error = np.inf
    while True:
        error = trials.error(model.run(trials.starts, trials.inputs, step, substeps))
        is_rounding = earlier_error <= error < _LEAST_LIMIT  # of very large weights, which no substep removes
        if error <= target or is_rounding:
            return substeps
        if substeps == MOST_SUBSTEPS:
            return None
        earlier_error = error
        factor = _ROOM * (error / target) ** (1 / _ORDER) if error < 1 else 2
        substeps = min(int(np.ceil(factor * substeps)), MOST_SUBSTEPS)


def _working_step(network: Weights, model: StepModel, step: float, target: float) -> str | None:
    """Return a shorter step for which the substeps suffice, as it is to be typed; or None if none is found."""
    stable_step = MOST_SUBSTEPS * _STABLE / (_fastest_rate(network, model) or 1.0)
    shorter = _SHORTER * min(step, stable_step)
    for _ in range(_MOST_SHORTENINGS):
        text = rounded_down(shorter, 1)
        if _needed_substeps(network, model, float(text), target):
            return text
        shorter *= _SHORTER
    return None


@dataclass(frozen=True)
class Plan:
    """All that a form needs to write a step."""

    network: Weights
    model: StepModel  # in float64
    step: float
    substeps: int
    precision: str
    path: PathLike  # of the export, for messages

    @property
    def carries_roundings(self) -> bool:
        """Whether the sums of the substeps are compensated. In float64 that would only cost time."""
        return self.precision == "float32"

    def _error_over_longer_trials(self) -> float:
        """Return the error of the same arithmetic in longer steps, if the export's own trials are too short for it.

        The rounding of large weights adds up over time, however short the steps are.
        """
        if self.precision == "float64":
            return 0.0
        covering_step = usual_duration(self.network) / _STEP_COUNTS[1]
        accurate_step = _ACCURATE / (_fastest_rate(self.network, self.model) or 1.0)
        longer = min(covering_step, accurate_step)
        if longer < 2 * self.step:
            return 0.0
        plan = replace(self, step=longer, substeps=1)
        trials = plan.trials("longer check")
        return trials.error(plan.run_in_numpy(trials.starts, trials.inputs))

    def trials(self, purpose: str) -> HeldTrials:
        return held_trials(self.network, self.step, _step_count(self.network, self.step, self.substeps), purpose)

    def run_in_numpy(self, starts: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Be the `Runner` where the export itself cannot be run."""
        return self.model.in_precision(self.precision).run(starts, inputs, self.step, self.substeps)

    def checked(self, run: Runner, subject: str) -> Checked:
        """Run the export on fresh trials. Warn if it is far from `simulate`, and refuse it if it is very far."""
        trials = self.trials("check")
        if not trials.counts.any():
            raise InputError(f"{self.path}: no orbit of the network stays finite for one step. Use a shorter step.")
        own_trials_error = trials.error(run(trials.starts, trials.inputs))
        error = max(own_trials_error, self._error_over_longer_trials())

        limit = max(_LEAST_LIMIT, _LIMIT_SHARE * own_error(self.network))
        if error > limit:
            complaint = (
                f"{self.path}: in {self.precision} the export is off by {short_number(error)} of a state's range. "
                f"{self._remedy(error / limit)}."
            )
            if error > _REFUSED * limit:
                raise InputError(complaint)
            warnings.warn(complaint, RnnsynthWarning, stacklevel=5)

        substeps = counted(self.substeps, "substep")
        on_step = f"A step of {self.step:g} takes {substeps} of RK4 in {self.precision}."
        on_trials = f"In {len(trials.starts)} fresh trials of up to t = {trials.duration:.3g}"
        on_error = f"{subject} differs from simulate by at most {short_number(own_trials_error)} of a state's range"
        sentence = f"{on_step} {on_trials}, {on_error}."
        if error > own_trials_error:
            sentence += f" Over longer trials, its arithmetic differs by {short_number(error)}."
        return Checked(error=error, sentence=sentence)

    def _remedy(self, excess: float) -> str:
        """Return what to do about an error of that many times the limit."""
        network = self.network
        weight = largest_weight(network.A, network.B)
        if self.precision == "float64":
            return "Use a shorter step"
        region = region_of(network)
        n = len(network.outputs)
        if (np.abs(region.middle[:n]) > _FAR_FROM_ZERO * region.half[:n]).any():
            return "A state is far from 0 for its range. Measure it from its usual value, or use float64"

        # Rounding errors grow in proportion to the weights that cancel each other.
        rate = _fastest_rate(network, self.model)
        serving = 10 ** np.floor(np.log10(min(_SERVING_WEIGHT * rate, weight / min(excess, _LARGEST_EXCESS))))
        takes_a_cap = network.settings.get("recipe", "precise") == "precise" and not network.coordinates.latent
        if not (takes_a_cap and serving > _LEAST_WEIGHT * rate):
            return f"Its weights reach {short_number(weight)}. Use float64"
        cap = short_number(serving, 6)
        return f"Its weights reach {short_number(weight)}. Synthesize it with max_weight {cap}, or use float64"


def planned(network: Weights, path: PathLike, step: float | None, precision: str) -> Plan:
    """Check the options, and choose the substeps. A step that would need too many is refused."""
    model = step_model(network, f"{path}: this export")
    if step is None:
        raise InputError(f"{path}: this export needs a step. Give the time between two calls, such as --step 0.01.")
    if not isinstance(precision, str) or precision not in PRECISIONS:
        raise InputError(f"precision: {quote(precision)} is not known. Use {' or '.join(PRECISIONS)}.")

    step = float(step)
    shortest = _SHORTEST * usual_duration(network)
    if step < shortest:
        raise InputError(f"step: {step:g} would be lost to rounding. Use at least {short_number(10 * shortest, 1)}.")
    target = float(np.clip(_TARGET_SHARE * own_error(network), *_TARGETS[precision]))
    substeps = _needed_substeps(network, model, step, target)
    if substeps is None:
        working = _working_step(network, model, step, target)
        advice = f"Use step {working}" if working else "No shorter step was found to work"
        raise InputError(
            f"step: the network is too stiff or too quick for {step:g}, which would take over {MOST_SUBSTEPS} "
            f"substeps. {advice}."
        )
    return Plan(network=network, model=model, step=step, substeps=substeps, precision=precision, path=path)

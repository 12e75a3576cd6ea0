"""Every metric of a run, declared once with its meaning.

`metrics.json`, the columns of the summary and of MLflow's table, and the table in the docs all follow from these
fields. Each class is a group of metrics that one step of a run computes together.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from rnnsynth.files import plain


@dataclass(frozen=True)
class Declaration:
    """What a metric means, and how it is shown."""

    meaning: str
    heading: str | None = None  # of its column in the short summary, which shows only those that have one
    is_error: bool = False  # MLflow also gets its logarithm, since its charts show two decimals
    horizon: bool = False  # a time up to which something is proved, which is rounded down wherever it is shown
    bound: bool = False  # a proved upper bound, which is rounded up wherever it is shown
    optional: bool = False  # left out of the JSON, instead of null, when it was not computed


def metric(meaning: str, default: Any = dataclasses.MISSING, **options: Any) -> Any:
    """Return a dataclass's field that carries its `Declaration`, of which `options` are the other fields."""
    return dataclasses.field(default=default, metadata={"metric": Declaration(meaning, **options)})


@dataclass(frozen=True)
class Outcome:
    status: str = metric("`ok` or `failed`")
    reason: str | None = metric("Why it failed")
    orbits_followed: bool = metric(
        "Whether the network [follows the spec's orbits](../method/checks.md#following-the-orbits) and passes the "
        "audit; for a recording, whether its forecasts and its free run pass their checks. If not, the first warning "
        "says where",
        heading="followed",
    )
    warnings: list[str] = metric("What needs care")
    cut_short: list[str] = metric(
        "The tasks that [the clock](settings.md#time-limits) has ended, if any. The workflow tries those again"
    )
    trust: str = metric("One sentence on how far to trust the network")


@dataclass(frozen=True)
class NetworkFacts:
    hidden_units: int = metric("The number of hidden units, which is the width m", heading="m")
    tau: float = metric("The time constant")
    form: str = metric("`exact` or `paper`")
    method: str = metric("How the chosen fit was found")
    region: str = metric("`box` or `tube`: the kind of region that the errors refer to")
    domain: dict[str, tuple[float, float]] = metric("Each variable's range in the box, or in the box around the tube")
    spectral_radius: float = metric("The spectral radius of the weight matrix W", heading="r")
    largest_weight: float = metric("The largest entry of W")


@dataclass(frozen=True)
class FitErrors:
    mse: float = metric(
        "The mean squared norm of the fit's residual, over uniform points", heading="MSE", is_error=True
    )
    e_max: float = metric(
        "The largest norm of that residual found by sampling (faces, corners and the switches of sharp units "
        "included) and then climbing. Not a bound",
        heading="E_max",
        is_error=True,
    )
    relative_error: float = metric("The largest of each state's error divided by its largest rate")
    e_max_float32: float = metric("The largest sampled error once the weights are rounded to float32")
    largest_field: float = metric("The largest sampled ‖F‖")


@dataclass(frozen=True)
class PaperFigures:
    lipschitz: float = metric("The paper's L_F, sampled")
    lipschitz_network: float = metric("The paper's L_G")
    log10_e_l: float = metric("log₁₀ of E_L, the paper's estimate of how far the orbits can part", heading="log₁₀ E_L")
    tau_condition_leak: bool = metric("The paper's condition on ‖q‖/τ. All three matter in the `paper` form only")
    tau_condition_lipschitz: bool = metric("Its condition on 1/τ")
    tau_condition_bias: bool = metric("Its condition on ‖θ‖/τ")


@dataclass(frozen=True)
class OrbitErrors:
    duration: float = metric("The length T of the orbits")
    orbit_tolerance: float = metric("The distance that ends a horizon")
    orbit_error: float | None = metric(
        "The largest distance between true and network orbits", heading="orbit error", is_error=True
    )
    e_orb: float | None = metric("That distance divided by the duration T", heading="E_orb")
    orbit_relative_error: float | None = metric(
        "The largest error of a state divided by its range or size, which `orbits_followed` holds to 1e-3"
    )
    audit_error: float | None = metric(
        "The largest error of one of your states divided by its range, [against the equations as you wrote them]"
        "(../method/checks.md#the-audit)",
        heading="audit error",
        is_error=True,
    )
    trial_error: float | None = metric(
        "The error, divided by a state's range, that nine in ten [fresh trials](../method/checks.md#fresh-trials) "
        "stay within",
        heading="trial error",
        is_error=True,
    )
    trial_count: int = metric("How many fresh trials were run")
    orbits_restarted: bool = metric(
        "Whether the spec's orbits are judged over short stretches, as for chaos and for recipe `robust`"
    )
    orbits_in_domain: bool = metric("Whether all orbits stayed in the region")
    horizon_measured: float | None = metric("When the error passes `orbit_tolerance`; T if it never does")


@dataclass(frozen=True)
class CoordinateFacts:
    outputs: tuple[str, ...] = metric(
        "The states in [the network's coordinates](spec.md#coordinates), in which the errors are measured"
    )
    smoothing: float | None = metric("The width over which [corners](spec.md#orbits-that-stop-or-stick) were smoothed")
    rewrites: list[str] = metric("What was changed in the system before it was fitted, a sentence each")


@dataclass(frozen=True)
class Target:
    tolerance: float | None = metric("The target for `relative_error`, if there is one")
    tolerance_met: bool | None = metric("Whether it was reached")


@dataclass(frozen=True)
class Bounds:
    e_max_proved: float | None = metric(
        "A [proved bound](../method/guarantees.md) of the residual's norm",
        None,
        heading="proved E_max",
        is_error=True,
        bound=True,
    )
    log_norm_proved: float | None = metric("A proved bound of how fast true orbits can part", None, bound=True)
    orbit_bound: float | None = metric("A proved bound of the distance between the orbits", None, bound=True)
    orbit_bound_until: float | None = metric("The time up to which that bound holds", None, horizon=True)
    orbit_bound_all_time: float | None = metric("A proved bound of that distance for all time", None, bound=True)
    not_proved: str | None = metric("Why a bound is missing", None)
    orbit_bound_stop: str | None = metric("Why the orbit bound ends before the duration does", None)
    horizon_proved: float | None = metric(
        "The time up to which every orbit is proved to stay within `orbit_tolerance`",
        None,
        heading="proved horizon",
        horizon=True,
    )
    proved_for: str | None = metric(
        "What all proved figures are about, where that is not your system in your states", None, heading="proved for"
    )


@dataclass(frozen=True)
class ProvedDynamics:
    fixed_points_proved: int | None = metric(
        "How many fixed points of the system are proved to have one of the network near, of the same type", None
    )
    fixed_point_distance_proved: float | None = metric("A proved bound of how near", None, bound=True)
    period_true_proved: tuple[float, float] | None = metric(
        "An interval with the period of a proved stable cycle", None
    )
    period_proved: tuple[float, float] | None = metric("The same for the network's", None)
    cycle_distance_proved: float | None = metric("A proved bound of the distance between the two", None, bound=True)
    proved_fixed_points: list[dict[str, Any]] | None = metric(
        "Each one's `state` in the outputs and `user_state` in your states, with its `distance`, "
        "`type` and `unstable_directions`, or else `not_proved`",
        None,
    )
    dynamics_not_proved: str | None = metric("Why the fixed points or the cycle are missing", None)


@dataclass(frozen=True)
class Horizon:
    dynamics: Mapping[str, Any] = metric(
        "For `system` and `network`: each fixed point's `state`, `user_state`, type and eigenvalues (real, imaginary), "
        "the `slow_points`, and the Lyapunov spectrum with standard errors. `inputs` has the values that were held, "
        "and `left_out` says what was not computed"
    )
    horizon_estimate: float | None = metric("When the first-order estimate passes `orbit_tolerance`", optional=True)


@dataclass(frozen=True, kw_only=True)
class Invariants:
    """Those of the system are null for a recording."""

    fixed_points_true: int | None = metric(
        "How many fixed points of the system were found. A line or a ring of them counts as one", None
    )
    period_true: float | None = metric("The period of the stable cycle that the system's first orbit approaches", None)
    largest_exponent_true: float | None = metric("The system's largest finite-time Lyapunov exponent", None)
    attractor_true: str | None = metric(
        "What the system's first orbit approaches, judged by its exponents: `limit cycle`, `chaos`, a neutral "
        "`oscillation`, a `line attractor` or the like, or a fixed point, as in `2 fixed points`, which counts the "
        "stable ones",
        None,
    )
    attractor: str | None = metric("The same kind for the network")
    fixed_points: int = metric("The same count for the network")
    period: float | None = metric("The same period for the network")
    largest_exponent: float | None = metric("The same exponent for the network")
    fixed_point_shift: float | None = metric(
        "The largest distance from a true fixed point to the network's nearest", None, optional=True
    )
    gradient_share: float | None = metric(
        "For two states: the share of the field that a potential explains", None, optional=True
    )
    basin_agreement: float | None = metric(
        "For two states: the share of starts with the same fate", None, optional=True
    )


@dataclass(frozen=True)
class StressErrors:
    stress_horizon: float = metric("The time over which each faulty orbit is followed: about one turn")
    stress_radius: float = metric("The attractor's RMS radius, by which the errors below are divided")
    stress_none: float = metric("The [orbit error](../guides/robust.md#measure-what-faults-do) without any fault")
    stress_weights_1ppm: float = metric("That with relative faults of 1e-6 in the weights")
    stress_weights_1pc: float = metric("With faults of 1%", heading="at 1% faults", is_error=True)
    stress_weights_10pc: float = metric("With faults of 10%", heading="at 10% faults", is_error=True)
    stress_units_1pc: float = metric("With noise of 1% in the units")
    stress_units_10pc: float = metric("With noise of 10% in the units")
    stress_lesions_5pc: float = metric("With 5% of the units removed")
    stress_float32: float = metric("With all weights rounded to float32")
    stress_16_bits: float = metric("With W rounded to 16 bits")
    stress_8_bits: float = metric("To 8 bits")
    stress_4_bits: float = metric("To 4 bits")
    tolerated_weight_noise: float = metric("The fault in the weights at which that error reaches 0.1; at most 0.3")
    stress: Mapping[str, Any] = metric(
        "For each kind of fault, its `levels`, and the `median` and `quartiles` of the error. `against` is `system`, "
        "or `itself` for a network whose equations are not known"
    )


@dataclass(frozen=True)
class Bifurcations:
    bifurcation_shift: float | None = metric(
        "The largest distance of a special point of the network from the system's, as a share of the parameter's range",
        heading="bifurcation shift",
        is_error=True,
    )
    bifurcations_unpaired: int = metric("How many special points only one of the two has")
    bifurcations: dict[str, Any] = metric(
        "[What the command prints](../guides/bifurcations.md#the-results) with `--json`"
    )


@dataclass(frozen=True)
class SpikingFacts:
    time_unit: float = metric("The seconds in one unit of the system's time")
    mean_rate: float = metric("The neurons' mean firing rate on the attractor, in Hz", heading="Hz")
    rate_spread: float = metric("The standard deviation of their mean rates there, in Hz")
    highest_rate: float = metric(
        "The highest rate of any neuron over ten intervals in a row, in Hz: there, and along the first reported orbit"
    )
    silent_share: float = metric("The share of the neurons whose mean rate there is below 1 Hz")
    interval_variation: float | None = metric(
        "How much a neuron's successive intervals differ there (CV2), as the median of the neurons: 0 for a clock, "
        "and 1 for a Poisson process"
    )
    spiking_error: float = metric(
        "The RMS distance from the true orbit over one turn, in radii of the attractor: the median of 20 starts",
        heading="error in a turn",
        is_error=True,
    )
    spiking_horizon: float = metric("The length of that turn")


@dataclass(frozen=True)
class Identified:
    identification: str = metric("The [method](../method/recordings.md#the-five-methods) that gave the network")
    identification_reason: str = metric("Why it won, in a sentence")


@dataclass(frozen=True)
class ForecastErrors:
    forecast_error: float = metric(
        "The RMS error of forecasts from 20 test rows, in standard deviations of the data",
        heading="forecast error",
        is_error=True,
    )
    forecast_horizon: float = metric("How far ahead those forecasts go")
    valid_time: float = metric(
        "The median time until a forecast's error passes 0.5, in the recording's unit",
        heading="valid time",
    )
    valid_time_limit: float = metric("The most that `valid_time` can be, which the test's length sets")
    stays_near_data: bool = metric("Whether a free run of 500 time scales keeps to the data")
    noise: dict[str, float] = metric("The estimated standard deviation of the noise in each state")
    embedding_dimension: int = metric("The copies of each state")
    embedding_delay: float | None = metric("The delay between them")
    rows: dict[str, int] = metric("The rows used for training, validation and the test")
    notes: list[str] = metric("What was dropped or assumed in reading")


@dataclass(frozen=True)
class FreeRunErrors:
    free_run_error: float = metric(
        "The RMS error of free runs over the whole test, in standard deviations of the data",
        heading="free run",
        is_error=True,
    )
    linear_error: float = metric(
        "That of the [linear baseline](../method/recordings.md#the-linear-baseline)",
        heading="linear model",
        is_error=True,
    )
    stay_put_error: float = metric("That of holding the last row of the warm-up", heading="stay put")
    free_run_rms: dict[str, dict[str, float]] = metric(
        "For `network`, `linear` and `stay_put`, each state's RMS error in the data's units"
    )
    fit_percent: dict[str, dict[str, float]] = metric(
        "For the same three, each state's fit: 100 (1 - RMS error / the test rows' standard deviation)"
    )
    residual_correlations: dict[str, Any] = metric(
        "For each state, the `largest` correlation of its residual with `itself` and with each of the `inputs` within "
        "25 rows, and the `limit` that 99% of a perfect model's correlations keep to"
    )
    input_ranges: dict[str, list[float]] = metric("The lowest and highest value of each input that training saw")
    test_records: dict[str, Any] = metric("`free_run_rms` for each file of `test_recordings`")
    forecast_rms: dict[str, dict[str, float]] = metric("The same for the forecasts of `forecast_error`")
    beats_baselines: bool = metric(
        "Whether the network beats both, or staying put if it is linear itself. "
        "For a long undriven record, those forecasts decide"
    )
    measured_states: tuple[str, ...] = metric("The columns that were taken as states")
    hidden_states: int = metric("The network's further states")
    inputs_held: bool = metric("Whether an input keeps its value until the next row")
    spectrum_distance: float | None = metric(
        "How far a [long run's](../method/recordings.md#long-runs) spectrum is from the data's"
    )
    distribution_distance: float | None = metric("The same for its distribution of states")
    peak_rate_ratio: float | None = metric("Its rate of large peaks divided by the data's")


# The groups in the order of the JSON, under the heading that each has in the docs.
GROUPS: dict[str, tuple[type, ...]] = {
    "Every run": (Outcome, NetworkFacts),
    "From equations": (CoordinateFacts, FitErrors, PaperFigures, OrbitErrors, Target, Bounds),
    "With `dynamics`": (Horizon, Invariants, ProvedDynamics),
    "With `stress`": (StressErrors,),
    "With `bifurcations`": (Bifurcations,),
    "A spiking network, which has no errors of a field": (SpikingFacts,),
    "From a recording": (Identified, ForecastErrors, FreeRunErrors),
}


def declared(group: Any) -> Iterator[tuple[str, Declaration]]:
    """Yield the name and the declaration of each metric in a group, which may be a class or an instance of it."""
    for field in dataclasses.fields(group):
        yield field.name, field.metadata["metric"]


def _all_declarations() -> dict[str, Declaration]:
    declarations: dict[str, Declaration] = {}
    for groups in GROUPS.values():
        for group in groups:
            declarations.update(declared(group))
    return declarations


DECLARATIONS = _all_declarations()


def flatten(*groups: object) -> dict[str, Any]:
    """Return the metrics of the groups that are not None, as one plain dict that JSON can hold."""
    metrics = {}
    for group in groups:
        if not group:
            continue
        for name, declaration in declared(group):
            value = getattr(group, name)
            if value is None and declaration.optional:
                continue
            metrics[name] = plain(value)
    return metrics

"""Each term of the orbit's proof, in a case where it alone keeps the claim true; and whole proofs against mpmath."""

import dataclasses
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from helpers import fitted, line_system, printed_network

import rnnsynth
from rnnsynth.intervals import series
from rnnsynth.intervals.arrays import composed_with_derivative, matrix_product, times_matrix
from rnnsynth.intervals.balls import Ball
from rnnsynth.intervals.taylor import TaylorModel, basis_for
from rnnsynth.metrics import Bounds
from rnnsynth.proofs import cycles, orbit_bound
from rnnsynth.proofs.ellipsoids import Ellipsoids
from rnnsynth.proofs.fields import NetworkField, SystemField
from rnnsynth.proofs.fixed_points import prove_fixed_point, unstable_directions
from rnnsynth.proofs.neighbourhoods import zero_within
from rnnsynth.proofs.orbit_pairs import TubePair, distances
from rnnsynth.proofs.pieces import ORDER, PiecewiseOrbit, at_end
from rnnsynth.proofs.tube_terms import TubeTerms
from rnnsynth.proofs.tubes import NearbyField, prove_tube
from rnnsynth.systems.signals import Drive, Sampled

pytestmark = pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning", "ignore::RuntimeWarning")
RNG = np.random.default_rng
NO_INPUT = Drive((), {})
S = np.linspace(-1, 1, 21)  # where on each piece a claim is checked
exact = np.vectorize(Fraction)


def field(rate):
    return SystemField(np.ones(1), NO_INPUT, fitted(line_system(rate, -9, 9)))


def constant(values, length):
    """Return a reference that stays at each value for a piece of that length."""
    coefficients = np.zeros((ORDER + 1, len(values), 1))
    coefficients[0, :, 0] = values
    return PiecewiseOrbit(length * np.arange(len(values) + 1.0), coefficients)


def at_s(coefficients):
    """Return the values of polynomials at each s in S."""
    return np.tensordot(np.vander(S, ORDER + 1, increasing=True), coefficients, 1)


def tube_around_zero(field, **options):
    """Return the tube from x = 0 over one unit of time, around a reference that stays there."""
    return prove_tube(field, constant([0], 1), Ball(np.zeros(1)), np.inf, **options)


def holds(tube, orbit):
    """Return whether the tube is whole and holds orbit(t)."""
    reference = tube.reference
    times = reference.edges[:-1] + reference.half * (1 + S[:, None])
    gaps = orbit(times) - at_s(reference.coefficients[..., 0])
    return not tube.stop and (np.abs(gaps) <= tube.radii).all()


@pytest.mark.parametrize(
    ("rate", "reference", "start", "orbit"),
    [
        ("0.01 + x", constant([0], 1), 0, lambda t: 0.01 * np.expm1(t)),  # the defect, and its growth in a piece
        ("0 * x", constant([0, 0.1], 1), 0, np.zeros_like),  # a gap between pieces
        ("x", constant([0, 0], 0.5), 0.01, lambda t: 0.01 * np.exp(t)),  # the start, carried by Φ
        ("x^2", constant([0] * 8, 0.25), 0.05, lambda t: 0.05 / (1 - 0.05 * t)),  # the second order
        ("0.001", constant([0] * 20, 1), 0, lambda t: 0.001 * t),  # the sum of ellipsoids
    ],
)
def test_a_tube_around_a_poor_reference(rate, reference, start, orbit):
    tube = prove_tube(field(rate), reference, Ball(np.full(1, float(start))), np.inf)
    assert holds(tube, orbit)


def test_inputs_that_no_polynomial_shows():
    system = rnnsynth.define_system({"x": "u"}, inputs={"u": [0, 1]}, initial_states=[0], duration=1)
    pulse = Sampled(np.array([-1, 0.01, 2]), np.array([0, 0.1, 0]), held=True)
    driven = SystemField(np.ones(1), Drive(["u"], {"u": pulse}), fitted(system))
    assert tube_around_zero(driven).radii[0] >= 0.099


def test_a_nearby_fields_terms_count_its_distance():
    tube = tube_around_zero(field("0.01"), nearby=NearbyField(field("0.004"), distance=0.006))
    assert holds(tube, lambda t: 0.01 * t)


@pytest.mark.parametrize(("rate", "transition", "true_gap"), [("0.1 * x", 1.0, np.expm1(0.1)), ("0 * x", 0.5, 0.5)])
def test_the_gain_covers_a_poor_transition_matrix(rate, transition, true_gap):
    linear = field(rate)
    reference = constant([0], 1)
    enclosure = linear.enclosed(reference.place(NO_INPUT))
    coefficients = constant([transition], 1).coefficients[..., None]
    terms = TubeTerms(linear, reference, enclosure, coefficients, allowance=0.0)
    assert terms.within(-26)[0].gain >= true_gap


def test_a_jump_ends_the_tube():
    assert "jump" in tube_around_zero(field("0.001 * sign(x)")).stop


@pytest.mark.parametrize(("sweep", "reach"), [(0.0, 0.02), (0.3, 0.0)])
def test_a_networks_jacobian_stays_within_its_deviation(sweep, reach):
    network = dataclasses.replace(printed_network(), B=20 * printed_network().B)
    coefficients = np.zeros((ORDER + 1, 1, 2))
    coefficients[0] = 0.02
    coefficients[1] = sweep
    place = PiecewiseOrbit(np.array([0, 1e-9]), coefficients).place(NO_INPUT)
    enclosure = NetworkField(np.ones(2), NO_INPUT, network).enclosed(place)

    true = network.output_jacobian(0.02 + sweep * S[:, None] + [reach, -reach])
    claimed = at_s(enclosure.jacobian.coefficients[:, 0])
    assert (np.abs(true - claimed) <= enclosure.jacobian_deviation(np.full(2, reach))[0]).all()


def test_the_paper_forms_leak_and_drift_are_in_its_field():
    network = dataclasses.replace(printed_network(tau=2), theta=np.array([0.3, -0.2, 0.1]))
    coefficients = np.zeros((ORDER + 1, 1, 2))
    coefficients[0] = 0.5
    place = PiecewiseOrbit(np.array([1, 1.5]), coefficients).place(NO_INPUT)
    values = NetworkField(np.ones(2), NO_INPUT, network).enclosed(place).values

    offset = network.theta * np.exp(-1.25 / 2)  # at the piece's middle
    true = network.A @ np.tanh(network.B @ [0.5, 0.5] + offset) - 0.25
    np.testing.assert_allclose(values.coefficients[0, 0], true, atol=1e-12)


def test_rounding_is_enclosed():
    rng = RNG(0)
    a = rng.normal(size=(ORDER + 1, 6))
    b = rng.normal(size=(6, 6))
    exact_product = exact(a) @ exact(b)

    for ball, true in ((at_end(a), exact(a).sum(axis=0)), (matrix_product(Ball(a), Ball(b)), exact_product)):
        assert (np.abs(exact(ball.centre) - true) <= ball.radius).all()

    for remainder in (0.0, 0.125):
        vector = TaylorModel(basis_for(1, ORDER), a[:, None], np.full((1, 6), remainder))
        product = times_matrix(vector, b)
        rounding = np.abs(exact(product.coefficients[:, 0]) - exact_product).sum(axis=0)
        assert (rounding + remainder * np.abs(b).sum(axis=0) <= product.remainder[0]).all()

    for angle in rng.uniform(0, 3, 20):  # a needle, which rounding must not fold into nothing
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        ellipsoids = Ellipsoids(2, 1.0)
        for matrix in (np.diag([1, 1e-12]), turn, turn.T, np.diag([0, 1e12])):
            ellipsoids.advance(matrix, 0.0)
        assert ellipsoids.radius >= 0.99


def test_an_ellipsoid_keeps_a_thin_direction_that_rounding_would_lose():
    ellipsoids = Ellipsoids(2, 1.0)
    ellipsoids.advance(np.array([[1, 0], [1, 1e-9]]), 0.0)  # in its shape, 1 + 1e-18 rounds to 1
    ellipsoids.advance(np.array([[1.0, -1], [0, 0]]), 0.0)
    assert 1e-9 <= ellipsoids.radius < 1e-6  # e = (0, 1) has become (-1e-9, 0)


@pytest.mark.parametrize(("width", "remainder"), [(0.0, 0.0), (0.5, 0.0), (0.001, 0.001)])
def test_an_activation_and_its_slope_are_enclosed(width, remainder):
    x = TaylorModel(basis_for(1, 3), np.array([[0.3], [width], [0], [0]]), np.array([remainder]))
    models = composed_with_derivative(x, series.tanh)
    with mpmath.workdps(40):
        for model, function in zip(models, (mpmath.tanh, lambda z: mpmath.sech(z) ** 2)):
            for s in (-1, 0, 1):
                true = function(mpmath.mpf(0.3) + mpmath.mpf(width) * s + remainder)
                claimed = mpmath.polyval(model.coefficients[::-1, 0].tolist(), s)
                assert abs(true - claimed) <= model.remainder[0]


def test_gronwalls_bound_covers_the_residual_the_leak_and_the_drift():
    def bound_at_five(network, e_max=1e-9):
        known = Bounds(e_max_proved=e_max, log_norm_proved=0.0)
        return orbit_bound.Gronwall.of(network, network.region, known)(np.array([5.0]))[0]

    network = dataclasses.replace(printed_network(tau=10), theta=np.zeros(3))
    leak = np.sqrt(2) / 10
    assert bound_at_five(network, e_max=2.0) >= 5 * (2 + leak)

    drifting = dataclasses.replace(network, theta=np.array([0, 5.0, 0]))
    drift = np.linalg.norm(network.A[:, 1] * 5) * -np.expm1(-0.5)
    assert bound_at_five(drifting) >= bound_at_five(network) + 5 * drift


def test_the_bound_at_a_time_holds_since_the_last_and_ends_at_the_domains_edge():
    pair = TubePair(
        edges=np.arange(7.0),
        distance=np.array([1, 5, 1, 1, 1, 1.0]),
        clearance=np.array([1, 1, 1, 1, -1, 1.0]),
        end=Ball(0.0),
        stop=None,
    )
    useless = orbit_bound.Gronwall(log_norm=np.inf, steady=np.inf, drift=0, tau=1)
    curve, stop = orbit_bound._at_times(pair, useless, np.array([0, 3.0, 6]))
    assert list(curve) == [1, 5]
    assert "leave the domain" in stop


def test_the_distance_of_two_orbits_counts_both_radii():
    assert distances(tube_around_zero(field("0.01")), tube_around_zero(field("-0.01")))[0] >= 0.02


def test_krawczyks_test_refuses_what_it_cannot_know():
    one = np.ones(1)
    assert zero_within(Ball(0 * one), Ball(np.eye(1), 1.5 * np.eye(1)), one) is None  # the Jacobian may vanish
    assert zero_within(Ball(2 * one), Ball(np.eye(1), 0 * np.eye(1)), one) is None  # the zero is outside


def test_the_type_of_a_fixed_point_is_refused_unless_it_is_certain():
    saddle = np.array([[0, 1.0], [1, 0]])
    assert unstable_directions(Ball(saddle, np.full((2, 2), 0.1))) == 1
    assert unstable_directions(Ball(saddle, np.full((2, 2), 1.1))) is None
    assert "another type" in prove_fixed_point(field("-x"), field("x"), np.zeros(1)).not_proved


def test_an_unstable_cycle_does_not_contract():
    monodromy = Ball(np.diag([1, 1.01]), np.zeros((2, 2)))
    rates = Ball(np.array([1.0, 0]), np.zeros(2))
    assert not cycles._contracts(monodromy, rates, fixed=0)


def test_the_monodromy_covers_every_orbit_in_the_tube():
    tube = prove_tube(field("x^2"), constant([0] * 8, 0.25), Ball(np.full(1, 0.05)), np.inf)
    assert cycles._monodromy(tube).high >= 1 / (1 - 0.05 * 2) ** 2


@pytest.fixture(scope="module")
def circle():
    return rnnsynth.synthesize("limit_cycle", tau=1, proofs=False)


@pytest.mark.slow
def test_the_cycle_and_the_orbits_of_a_closed_form(circle):
    proof = rnnsynth.certify(circle)
    assert proof["horizon_proved"] == proof["orbit_bound_until"] == 40
    assert proof["orbit_bound"] < 1e-5
    low, high = proof["period_true_proved"]
    assert low < 2 * np.pi < high
    assert np.ptp(proof["period_proved"]) < 1e-6
    assert proof["cycle_distance_proved"] < 1e-6
    assert [point["type"] for point in proof["proved_fixed_points"]] == ["unstable"]

    faster = dataclasses.replace(circle, A=1.001 * circle.A, E=-0.001 * np.eye(2))
    proof = rnnsynth.certify(faster, initial_states=[1, 0], duration=10)
    low, high = proof["period_proved"]
    assert low < 2 * np.pi / 1.001 + 1e-9
    assert high > 2 * np.pi / 1.001 - 1e-9
    assert 2 * np.sin(0.005) - 1e-9 < proof["orbit_bound"] < 0.0101
    assert 4 < proof["horizon_proved"] <= 4.2427


@pytest.mark.parametrize(("seed", "form"), [(0, "exact"), (1, "paper"), (2, "exact")])
@pytest.mark.slow
def test_random_systems_with_changed_weights_against_thirty_digits(seed, form):
    rng = RNG(seed)
    a, b, c, d = map(str, rng.uniform(-1, 1, 4).round(2))
    equations = {"x": f"-x + {a} * y^2 + {b} * sin(2 * y)", "y": f"{c} * x * y - y + {d}"}
    system = rnnsynth.define_system(
        equations, domain={"x": [-3, 3], "y": [-3, 3]}, initial_states=[[1, -1]], duration=2
    )
    network = rnnsynth.synthesize(system, hidden_units=6, form=form, tau=50, max_weight=5, time_limit=1, proofs=False)
    network.theta[:] += 1e-3 * rng.normal(size=6)
    orbit = network.simulate([1, -1], 2, step=0.25)

    with mpmath.workdps(30):
        a, b, c, d = map(mpmath.mpf, (a, b, c, d))

        def rates(t, state):
            x, y = state
            return [-x + a * y**2 + b * mpmath.sin(2 * y), c * x * y - y + d]

        true_orbit = mpmath.odefun(rates, 0, [1, -1], 1e-16)
        true_states = np.array([true_orbit(t) for t in orbit.t], dtype=float)
    error = np.linalg.norm(true_states - orbit.states, axis=1).max()

    proof = rnnsynth.certify(network)
    assert proof["orbit_bound_until"] == 2
    assert error <= proof["orbit_bound"] < 1.2 * error


def test_sampled_inputs_and_where_one_leaves_its_range():
    spec = {"domain": {"x": [-2, 2]}, "inputs": {"u": [-1, 1]}, "initial_states": [0.5], "duration": 3}
    network = rnnsynth.synthesize(rnnsynth.define_system({"x": "-x + u^2"}, **spec), proofs=False)
    times = np.linspace(0, 3, 31)
    values = RNG(0).uniform(-1, 1, 31)
    for hold in (False, True):
        proof = rnnsynth.certify(network, inputs={"u": (times, values)}, hold=hold)
        assert proof["orbit_bound_until"] == 3
        assert proof["orbit_bound"] < 1e-4

    proof = rnnsynth.certify(network, inputs={"u": (times, np.where(times > 2.05, 1.2, values))})
    assert 1.9 < proof["orbit_bound_until"] <= 2.1
    assert "input" in proof["orbit_bound_stop"]


def lorenz_96_rate(i):
    return f"(x{(i + 1) % 10} - x{(i - 2) % 10}) * x{(i - 1) % 10} - x{i} + 8"


def test_ten_states_need_no_bound_over_a_box():
    equations = {f"x{i}": lorenz_96_rate(i) for i in range(10)}
    system = rnnsynth.define_system(equations, initial_states=[RNG(0).normal(2, 3, 10)], duration=1)
    metrics = rnnsynth.synthesize(system).metrics
    assert metrics["e_max_proved"] is None
    assert metrics["horizon_proved"] == 1
    assert metrics["orbit_error"] <= metrics["orbit_bound"] < 1e-3

"""Each term of the orbit's proof, in a case where it alone keeps the claim true; and whole proofs against mpmath."""

import dataclasses
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from helpers import fitted, line_system, printed_network

import rnnsynth
from rnnsynth.intervals import series
from rnnsynth.intervals.arrays import composed_with_slope, times_matrix
from rnnsynth.intervals.balls import Ball
from rnnsynth.intervals.taylor import TaylorModel, basis_for
from rnnsynth.metrics import Bounds
from rnnsynth.proofs import cycles, orbit_bound, tubes
from rnnsynth.proofs.fields import NetworkField, SystemField
from rnnsynth.proofs.fixed_points import prove_fixed_point, unstable_directions
from rnnsynth.proofs.neighbourhoods import product, zero_within
from rnnsynth.proofs.orbit_pairs import TubePair, distances
from rnnsynth.proofs.pieces import ORDER, PiecewiseOrbit
from rnnsynth.systems.signals import Drive, Sampled

pytestmark = pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning", "ignore::RuntimeWarning")
RNG, S, NO_INPUT = np.random.default_rng, np.linspace(-1, 1, 21), Drive((), {})
exact = np.vectorize(Fraction)


def field(rate):
    return SystemField(np.ones(1), NO_INPUT, fitted(line_system(rate, -9, 9)))


def constant(values, length):
    coefficients = np.zeros((ORDER + 1, len(values), 1))
    coefficients[0, :, 0] = values
    return PiecewiseOrbit(length * np.arange(len(values) + 1.0), coefficients)


def holds(tube, orbit):
    """Whether the tube is whole and holds orbit(t)."""
    reference = tube.reference
    times = reference.edges[:-1] + reference.half * (1 + S[:, None])
    gaps = orbit(times) - np.tensordot(np.vander(S, increasing=True)[:, : ORDER + 1], reference.coefficients[..., 0], 1)
    return not tube.stop and (np.abs(gaps) <= tube.radii).all()


def held(value):
    return lambda t: value + 0 * t


@pytest.mark.parametrize(
    ("rate", "reference", "start", "orbit"),
    [
        ("0.01 + x", constant([0], 1), 0, lambda t: 0.01 * np.expm1(t)),  # the defect, and its growth in a piece
        ("0 * x", constant([0, 0.1], 1), 0, held(0)),  # a gap between pieces
        ("x", constant([0, 0], 0.5), 0.01, lambda t: 0.01 * np.exp(t)),  # the start, carried by Φ
        ("x^2", constant([0] * 8, 0.25), 0.05, lambda t: 0.05 / (1 - 0.05 * t)),  # the second order
        ("0.001", constant([0] * 20, 1), 0, lambda t: 0.001 * t),  # the sum of ellipsoids
    ],
)
def test_a_tube_around_a_poor_reference(rate, reference, start, orbit):
    assert holds(tubes.prove_tube(field(rate), reference, Ball(np.full(1, float(start))), np.inf), orbit)


def test_inputs_that_no_polynomial_shows():
    system = rnnsynth.define_system({"x": "u"}, inputs={"u": [0, 1]}, initial_states=[0], duration=1)
    pulse = Sampled(np.array([-1, 0.01, 2]), np.array([0, 0.1, 0]), held=True)
    driven = SystemField(np.ones(1), Drive(["u"], {"u": pulse}), fitted(system))
    assert tubes.prove_tube(driven, constant([0], 1), Ball(np.zeros(1)), np.inf).radii[0] >= 0.099


def test_the_other_fields_account_counts_its_distance():
    tube = tubes.prove_tube(field("0.01"), constant([0], 1), Ball(np.zeros(1)), np.inf, near=(field("0.004"), 0.006))
    assert holds(tube, lambda t: 0.01 * t)


def test_the_gain_covers_a_poor_transition_matrix():
    for rate, transition, gap in (("0.1 * x", 1.0, np.expm1(0.1)), ("0 * x", 0.5, 0.5)):
        own, reference = field(rate), constant([0], 1)
        matrix = constant([transition], 1).coefficients[..., None]
        account = tubes.Account(own, reference, own.enclosed(reference.place(NO_INPUT)), matrix, 0.0)
        assert account.terms(-26)[0][1] >= gap


def test_a_jump_ends_the_tube():
    assert "jump" in tubes.prove_tube(field("0.001 * sign(x)"), constant([0], 1), Ball(np.zeros(1)), np.inf).stop


def test_a_networks_jacobian_stays_within_its_bend():
    network = dataclasses.replace(printed_network(), B=20 * printed_network().B)
    own, coefficients = NetworkField(np.ones(2), NO_INPUT, network), np.zeros((ORDER + 1, 1, 2))
    for sweep, reach in ((0.0, 0.02), (0.3, 0.0)):
        coefficients[0], coefficients[1] = 0.02, sweep
        found = own.enclosed(PiecewiseOrbit(np.array([0, 1e-9]), coefficients).place(NO_INPUT))
        true = network.output_jacobian(0.02 + sweep * S[:, None] + [reach, -reach])
        claimed = np.tensordot(np.vander(S, increasing=True)[:, : ORDER + 1], found.jacobian.coefficients[:, 0], 1)
        assert (np.abs(true - claimed) <= found.bend(np.full(2, reach))[0]).all()


def test_the_paper_forms_leak_and_drift_are_in_its_field():
    network = dataclasses.replace(printed_network(tau=2), theta=np.array([0.3, -0.2, 0.1]))
    coefficients = np.pad(np.full((1, 1, 2), 0.5), ((0, ORDER), (0, 0), (0, 0)))
    values = (
        NetworkField(np.ones(2), NO_INPUT, network)
        .enclosed(PiecewiseOrbit(np.array([1, 1.5]), coefficients).place(NO_INPUT))
        .values
    )
    true = network.A @ np.tanh(network.B @ [0.5, 0.5] + network.theta * np.exp(-1.25 / 2)) - 0.25
    np.testing.assert_allclose(values.coefficients[0, 0], true, atol=1e-12)


def test_rounding_is_enclosed():
    rng = RNG(0)
    a, b = rng.normal(size=(ORDER + 1, 6)), rng.normal(size=(6, 6))
    for ball, true in ((tubes.at_end(a, 1), exact(a).sum(axis=0)), (product(Ball(a), Ball(b)), exact(a) @ exact(b))):
        assert (np.abs(exact(ball.centre) - true) <= ball.radius).all()
    for slack in (0.0, 0.125):
        found = times_matrix(TaylorModel(basis_for(1, ORDER), a[:, None], np.full((1, 6), slack)), b)
        gaps = np.abs(exact(found.coefficients[:, 0]) - exact(a) @ exact(b)).sum(axis=0) + slack * np.abs(b).sum(axis=0)
        assert (gaps <= found.remainder[0]).all()
    for angle in rng.uniform(0, 3, 20):  # a needle, which rounding must not fold into nothing
        sets, turn = (
            tubes.Ellipsoids(2, 1.0),
            np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]),
        )
        for matrix in (np.diag([1, 1e-12]), turn, turn.T, np.diag([0, 1e12])):
            sets.advance(matrix, 0.0)
        assert sets.radius >= 0.99


@pytest.mark.parametrize(("width", "slack"), [(0.0, 0.0), (0.5, 0.0), (0.001, 0.001)])
def test_an_activation_and_its_slope_are_enclosed(width, slack):
    x = TaylorModel(basis_for(1, 3), np.array([[0.3], [width], [0], [0]]), np.array([slack]))
    with mpmath.workdps(40):
        for model, function in zip(composed_with_slope(x, series.tanh), (mpmath.tanh, lambda z: mpmath.sech(z) ** 2)):
            for s in (-1, 0, 1):
                claimed = mpmath.polyval(model.coefficients[::-1, 0].tolist(), s)
                assert abs(function(mpmath.mpf(0.3) + mpmath.mpf(width) * s + slack) - claimed) <= model.remainder[0]


def test_gronwalls_bound_covers_the_residual_the_leak_and_the_drift():
    plain, times = printed_network(tau=10), np.array([5.0])
    network = dataclasses.replace(plain, theta=np.zeros(3))

    def bound(network, e_max=1e-9):
        return orbit_bound.Gronwall.of(network, network.region, Bounds(e_max, 0.0))(times)[0]

    assert bound(network, 2.0) >= 5 * (2 + np.sqrt(2) / 10)
    moved = dataclasses.replace(network, theta=np.array([0, 5.0, 0]))
    assert bound(moved) >= bound(network) + 5 * np.linalg.norm(network.A[:, 1] * 5) * -np.expm1(-0.5)


def test_the_bound_at_a_time_holds_since_the_last_and_ends_at_the_domains_edge():
    pair = TubePair(np.arange(7.0), np.array([1, 5, 1, 1, 1, 1.0]), np.array([1, 1, 1, 1, -1, 1.0]), Ball(0.0), None)
    curve, stop = orbit_bound._at_times(pair, orbit_bound.Gronwall(np.inf, np.inf, 0, 1), np.array([0, 3.0, 6]))
    assert list(curve) == [1, 5] and "leave the domain" in stop
    both = [tubes.prove_tube(field(rate), constant([0], 1), Ball(np.zeros(1)), np.inf) for rate in ("0.01", "-0.01")]
    assert distances(*both)[0] >= 0.02


def test_krawczyk_and_the_type_refuse_what_they_cannot_know():
    one = np.ones(1)
    assert zero_within(Ball(0 * one), Ball(np.eye(1), 1.5 * np.eye(1)), one) is None
    assert zero_within(Ball(2 * one), Ball(np.eye(1), 0 * np.eye(1)), one) is None
    saddle = np.array([[0, 1.0], [1, 0]])
    assert unstable_directions(Ball(saddle, np.full((2, 2), 0.1))) == 1
    assert unstable_directions(Ball(saddle, np.full((2, 2), 1.1))) is None
    assert "another type" in prove_fixed_point(field("-x"), field("x"), 0 * one).not_proved
    assert not cycles._contracts(Ball(np.diag([1, 1.01]), np.zeros((2, 2))), Ball(np.array([1.0, 0]), np.zeros(2)), 0)
    found = cycles._monodromy(tubes.prove_tube(field("x^2"), constant([0] * 8, 0.25), Ball(0.05 * one), np.inf))
    assert found.high >= 1 / (1 - 0.05 * 2) ** 2


@pytest.fixture(scope="module")
def circle():
    return rnnsynth.synthesize("limit_cycle", tau=1, proofs=False)


@pytest.mark.slow
def test_the_cycle_and_the_orbits_of_a_closed_form(circle):
    found = rnnsynth.certify(circle)
    assert found["horizon_proved"] == found["orbit_bound_until"] == 40 and found["orbit_bound"] < 1e-5
    low, high = found["period_true_proved"]
    assert low < 2 * np.pi < high and np.ptp(found["period_proved"]) < 1e-6 and found["cycle_distance_proved"] < 1e-6
    assert [point["type"] for point in found["proved_fixed_points"]] == ["unstable"]
    faster = dataclasses.replace(circle, A=1.001 * circle.A, E=-0.001 * np.eye(2))
    found = rnnsynth.certify(faster, initial_states=[1, 0], duration=10)
    assert found["period_proved"][0] < 2 * np.pi / 1.001 + 1e-9 and found["period_proved"][1] > 2 * np.pi / 1.001 - 1e-9
    assert 2 * np.sin(0.005) - 1e-9 < found["orbit_bound"] < 0.0101 and 4 < found["horizon_proved"] <= 4.2427


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_random_systems_with_changed_weights_against_thirty_digits(seed):
    rng = RNG(seed)
    (a, b, c, d), form = rng.uniform(-1, 1, 4).round(2), ("exact", "paper", "exact")[seed]
    equations = {"x": f"-x + {a} * y^2 + {b} * sin(2 * y)", "y": f"{c} * x * y - y + {d}"}
    system = rnnsynth.define_system(
        equations, domain={"x": [-3, 3], "y": [-3, 3]}, initial_states=[[1, -1]], duration=2
    )
    network = rnnsynth.synthesize(system, hidden_units=6, form=form, tau=50, max_weight=5, time_limit=1, proofs=False)
    network.theta[:] += 1e-3 * rng.normal(size=6)
    with mpmath.workdps(30):
        a, b, c, d = map(mpmath.mpf, map(str, (a, b, c, d)))
        true = mpmath.odefun(
            lambda _, q: [-q[0] + a * q[1] ** 2 + b * mpmath.sin(2 * q[1]), c * q[0] * q[1] - q[1] + d],
            0,
            [1, -1],
            1e-16,
        )
        orbit = network.simulate([1, -1], 2, step=0.25)
        error = max(np.linalg.norm(np.array(true(t), dtype=float) - ours) for t, ours in zip(orbit.t, orbit.states))
    found = rnnsynth.certify(network)
    assert found["orbit_bound_until"] == 2 and error <= found["orbit_bound"] < 1.2 * error


def test_sampled_inputs_and_where_one_leaves_its_range():
    spec = {"domain": {"x": [-2, 2]}, "inputs": {"u": [-1, 1]}, "initial_states": [0.5], "duration": 3}
    network = rnnsynth.synthesize(rnnsynth.define_system({"x": "-x + u^2"}, **spec), proofs=False)
    times, values = np.linspace(0, 3, 31), RNG(0).uniform(-1, 1, 31)
    for hold in (False, True):
        found = rnnsynth.certify(network, inputs={"u": (times, values)}, hold=hold)
        assert found["orbit_bound_until"] == 3 and found["orbit_bound"] < 1e-4
    found = rnnsynth.certify(network, inputs={"u": (times, np.where(times > 2.05, 1.2, values))})
    assert 1.9 < found["orbit_bound_until"] <= 2.1 and "input" in found["orbit_bound_stop"]


def test_ten_states_need_no_bound_over_a_box():
    equations = {f"x{i}": f"(x{(i + 1) % 10} - x{(i - 2) % 10}) * x{(i - 1) % 10} - x{i} + 8" for i in range(10)}
    network = rnnsynth.synthesize(
        rnnsynth.define_system(equations, initial_states=[RNG(0).normal(2, 3, 10)], duration=1)
    )
    found = network.metrics
    assert found["e_max_proved"] is None and found["horizon_proved"] == 1
    assert found["orbit_error"] <= found["orbit_bound"] < 1e-3


def test_an_ellipsoid_keeps_a_thin_direction_that_rounding_would_lose():
    sets = tubes.Ellipsoids(2, 1.0)
    sets.advance(np.array([[1, 0], [1, 1e-9]]), 0.0)  # in its shape, 1 + 1e-18 rounds to 1
    sets.advance(np.array([[1.0, -1], [0, 0]]), 0.0)
    assert 1e-9 <= sets.radius < 1e-6  # e = (0, 1) has become (-1e-9, 0)

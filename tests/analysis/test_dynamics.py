import functools
from collections import Counter

import numpy as np
import pytest
from helpers import fitted

import rnnsynth
from rnnsynth.analysis.horizon import estimate_error
from rnnsynth.analysis.invariants.autonomous import Autonomous
from rnnsynth.analysis.invariants.fixed_points import fixed_points
from rnnsynth.analysis.invariants.stable_cycles import stable_cycle
from rnnsynth.numerics.orbit_errors import last_time_within
from rnnsynth.pipeline.dynamics import analyse_dynamics
from rnnsynth.pipeline.integrate import compare_orbits
from rnnsynth.settings import Settings


@pytest.fixture(scope="module")
def compared(example):
    @functools.cache
    def compare(name):
        system = fitted(rnnsynth.load_system(name))
        return system, example(name), compare_orbits(system, example(name))

    return compare


def output_field(network):
    return Autonomous(network.output_field, network.output_jacobian, network.region, network.coordinates, 1e-12)


@pytest.mark.slow
def test_lorenz_has_its_exponents_and_fixed_points(compared):
    portrait = analyse_dynamics(*compared("lorenz"), Settings()).network
    np.testing.assert_allclose(portrait.lyapunov.exponents, [0.906, 0, -14.572], atol=0.03)
    wing = np.sqrt(72)
    np.testing.assert_allclose(
        [point.state for point in portrait.fixed_points],
        [[-wing, -wing, 27], [0, 0, 0], [wing, wing, 27]],
        atol=1e-8,
    )
    assert portrait.period is None


def test_van_der_pol_has_its_period(example):
    cycle = stable_cycle(output_field(example("van_der_pol")), np.array([2.0086, 0]), 40)
    assert cycle.period == pytest.approx(6.663286859, abs=1e-7)


@pytest.mark.slow
def test_four_attractors_have_nine_fixed_points(example):
    kinds = Counter(point.type for point in fixed_points(output_field(example("four_fixed_points"))))
    assert kinds == {"stable node": 4, "saddle": 4, "unstable node": 1}


@pytest.mark.slow
def test_two_attractors_are_the_wells_and_split_the_plane(compared):
    dynamics = analyse_dynamics(*compared("two_fixed_points"), Settings())
    assert [point.type for point in dynamics.network.fixed_points] == [
        "stable node",
        "saddle",
        "stable node",
    ]
    np.testing.assert_allclose(dynamics.potential.wells, [[-0.5, 0], [0.5, 0]], atol=0.02)
    basins = dynamics.network.basins
    assert (basins[:30] == 0).all()
    assert (basins[30:] == 1).all()
    assert dynamics.potential.share > 0.999


@pytest.mark.parametrize("name", ["limit_cycle", "van_der_pol", "duffing", "rossler", "lorenz"])
@pytest.mark.slow
def test_the_horizon_is_early_but_not_by_half(compared, name):
    system, network, orbits = compared(name)
    estimate = estimate_error(system, network, orbits)
    for tolerance in (1e-6, 1e-3, network.metrics["orbit_tolerance"]):
        measured = last_time_within(orbits.times, orbits.error, tolerance).min()
        estimated = last_time_within(orbits.times, estimate, tolerance).min()
        assert measured / 2 <= estimated <= measured

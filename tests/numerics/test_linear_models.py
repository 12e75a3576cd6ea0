"""ARX, its subspace models and the passage to continuous time, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import signal
from scipy.linalg import expm

from rnnsynth.numerics.linear.arx import Arx, Rows, Series, find_dead_times
from rnnsynth.numerics.linear.continuous import Converter, rough_counterpart
from rnnsynth.numerics.linear.delay_line import DelayLine
from rnnsynth.numerics.linear.models import ContinuousModel, DiscreteModel
from rnnsynth.numerics.linear.subspace import Subspace
from rnnsynth.training.identification.state_space.realisation import outputs_first

pytestmark = pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")  # of a numerator that begins with 0
RNG = np.random.default_rng
F = np.array([[-0.1, 0.9, 0.0], [-0.9, -0.1, 0.0], [0.0, 0.0, -0.5]])
G = np.array([[0.0, 1.0, 0.2], [1.0, 0.0, 0.0], [0.5, -1.0, 0.0]])  # the last column is the constant's
C = np.array([[1.0, 0.0, 1.0], [0.0, 0.5, -1.0]])


def series(outputs, inputs):
    outputs, inputs = (np.reshape(values, (len(values), -1)) for values in (outputs, inputs))
    return [Series(outputs, inputs, np.ones(len(outputs), bool))]


def plant(hold):
    return ContinuousModel(F, G, C, np.array([3.0, -1.0]), np.zeros((3, 2)), np.ones(2), hold)


def scipy_run(model, inputs, times=None):
    """Return the outputs of a continuous model from rest."""
    times = np.arange(len(inputs)) if times is None else times
    drives = np.column_stack([inputs, np.ones(len(inputs))])
    system = model.F, model.G, model.C, np.zeros((len(model.C), drives.shape[1]))
    return np.reshape(signal.lsim(system, drives, times, interp=not model.hold)[1], (len(inputs), -1)) + model.offset


def from_filter(numerator, denominator):
    """Return the discrete model of b(z⁻¹) / a(z⁻¹)."""
    length = max(len(numerator), len(denominator))
    A, B, C, D = signal.tf2ss(*(np.pad(poly, (0, length - len(poly))) for poly in (numerator, denominator)))
    return DiscreteModel(A, np.pad(B, ((0, 0), (0, 1))), C, np.pad(D, ((0, 0), (0, 1))), 0 * B, np.ones(1))


@pytest.mark.parametrize("hold", [True, False])
def test_a_sampled_model_runs_as_scipys_does(hold):
    inputs = RNG(0).normal(size=(60, 2))
    sampled, from_ramp = plant(hold).sampled(0.7)
    start = -from_ramp @ np.append(inputs[0], 1)
    expected = scipy_run(plant(hold), inputs, 0.7 * np.arange(60))
    np.testing.assert_allclose(sampled.free_runs(start[None], inputs[None])[0], expected, atol=1e-12)


def test_arx_recovers_its_coefficients_and_its_state_space_form_continues_a_record():
    inputs = RNG(0).normal(size=200)
    outputs = signal.lfilter([0.3, 0.2, -0.1], [1, -1.2, 0.5], inputs) + 2
    arx = Arx.fitted(Rows.of(series(outputs, inputs), 2), has_direct_term=True)
    np.testing.assert_allclose(arx.on_past[0], [[1.2, 0.2], [-0.5, -0.1]], atol=1e-9)
    np.testing.assert_allclose(arx.on_present[0], [0.3, 2 * (1 - 1.2 + 0.5)], atol=1e-9)
    model = arx.state_space()
    start = model.states_after(outputs[None, 20:22, None], inputs[None, 20:22, None], spread=3)
    np.testing.assert_allclose(model.free_runs(start, inputs[None, 22:, None])[0, :, 0], outputs[22:], atol=1e-8)


def test_rows_that_are_held_out_are_never_aimed_at():
    inputs = RNG(0).normal(size=(100, 1))
    outputs = signal.lfilter([0, 1], [1, -0.5], inputs, axis=0)
    outputs[-1] = 99
    arx = Arx.fitted(Rows.of([Series(outputs, inputs, np.arange(100) < 99)], 1), has_direct_term=False)
    np.testing.assert_allclose(arx.on_past.ravel(), [0.5, 1], atol=1e-9)


def test_the_state_after_a_warm_up_is_the_kalman_filters():
    rng = RNG(0)
    A, B, K, D = expm(F), G, 0.3 * rng.normal(size=(3, 2)), rng.normal(size=(2, 3))
    noise = np.array([0.5, 0.1])
    outputs, inputs = rng.normal(size=(2, 6, 2))
    state, covariance = np.zeros(3), 4 * np.eye(3)
    for y, v in zip(outputs, np.column_stack([inputs, np.ones(6)])):
        of_innovation = C @ covariance @ C.T + np.diag(noise)
        gain = (A @ covariance @ C.T + K * noise) @ np.linalg.inv(of_innovation)
        state = A @ state + B @ v + gain @ (y - C @ state - D @ v)
        covariance = A @ covariance @ A.T + K * noise @ K.T - gain @ of_innovation @ gain.T
    ours = DiscreteModel(A, B, C, D, K, noise).states_after(outputs[None], inputs[None], spread=2)
    np.testing.assert_allclose(ours[0], state, atol=1e-9)


def test_each_input_gets_its_own_dead_time_and_one_without_effect_gets_none():
    inputs = RNG(0).normal(size=(1500, 3))
    pushes = np.roll(inputs[:, 0], 37) - np.roll(inputs[:, 1], 5)
    outputs = signal.lfilter([0, 0.2], [1, -0.8], pushes) + RNG(1).normal(0, 0.02, 1500)
    assert find_dead_times(series(outputs, inputs), order=8, longest=80).tolist() == [37, 5, 0]


def test_a_subspace_model_has_the_poles_of_a_noisy_plant():
    inputs = RNG(0).normal(size=(3000, 2))
    outputs = scipy_run(plant(True), inputs) + RNG(1).normal(0, 0.05, (3000, 2))
    rows = Rows.of(series(outputs, inputs), 12)
    model = Subspace.of(Arx.fitted(rows, has_direct_term=False), rows).model(3)
    expected = np.sort_complex(np.linalg.eigvals(F))
    np.testing.assert_allclose(np.sort_complex(np.log(np.linalg.eigvals(model.A))), expected, atol=5e-3)
    np.testing.assert_allclose(np.sort_complex(np.linalg.eigvals(rough_counterpart(model).F)), expected, atol=5e-3)


def test_a_delay_line_is_the_pade_approximant():
    line = DelayLine.of(2.0, 2)
    s = 0.3 + 1.1j
    x = 2.0 * s
    assert line.c @ np.linalg.solve(s * np.eye(2) - line.F, line.g) == pytest.approx((6 - 2 * x) / (6 + 4 * x + x**2))


@pytest.mark.parametrize("hold", [True, False])
def test_a_sampled_plant_is_converted_back_without_further_states(hold):
    inputs = RNG(0).normal(size=(300, 2))
    back = Converter(plant(hold).sampled()[0], np.zeros(2, int), hold, inputs).best(np.full(2, 1e-6))
    assert back.order == 3
    times = 0.25 * np.arange(300)  # between the rows too
    np.testing.assert_allclose(scipy_run(back, inputs, times), scipy_run(plant(hold), inputs, times), atol=1e-9)


@pytest.mark.parametrize(
    ("numerator", "denominator", "dead_time"),
    [
        ([0, 1], [1, 0.7], 0),  # a negative pole
        ([0, 0.05], [1, -1.05], 0),  # an unstable one
        ([0, 0.1], [1, -1], 0),  # an integrator
        ([0.5, 0.2], [1, -0.8], 0),  # a direct term
        ([0, 0, 0, 0.2], [1, -0.8], 0),  # a short dead time, as poles at zero
        ([0, 0.2], [1, -0.8], 30),
        ([0.1, 0.3, 0.2], [1, -1.2, 0.8], 12),
    ],
)
def test_a_converted_model_agrees_at_the_rows_and_does_not_swing_between_them(numerator, denominator, dead_time):
    hold = numerator[0] == 0
    inputs = np.append(0, RNG(0).normal(size=79))
    converter = Converter(from_filter(numerator, denominator), np.array([dead_time]), hold, inputs[:, None])
    model = converter.best(np.array([1e-3]))
    expected = signal.lfilter(np.pad(numerator, (dead_time, 0)), denominator, inputs)
    quarters = np.repeat(inputs, 4)[:-3] if hold else np.interp(np.arange(317) / 4, np.arange(80), inputs)
    fine = scipy_run(model, quarters, np.arange(317) / 4)[:, 0]
    np.testing.assert_allclose(fine[::4], expected, atol=5e-3)
    assert np.abs(fine).max() < 1.5 * np.abs(expected).max()


def test_the_outputs_become_states_even_where_two_of_them_show_one_mode():
    model = ContinuousModel(F, G, C[[0, 0, 1]] * [[1], [2], [1]], np.arange(3.0), np.zeros((3, 3)), np.ones(3), True)
    changed, to_new = outputs_first(model, np.array([1.0, 0, -2]), np.diag([1.0, 2, 3]))
    inputs = RNG(0).normal(size=(40, 2))
    sampled, _ = changed.sampled()
    assert changed.order == 4 and (np.eye(3, 4) == changed.C).all()
    np.testing.assert_allclose(
        sampled.free_runs(to_new[None, :, -1], inputs[None])[0], scipy_run(model, inputs), atol=1e-9
    )

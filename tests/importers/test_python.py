"""Systems, starts and signals as Python users hold them."""

import collections

import numpy as np
import pandas as pd
import pytest
import sympy
import torch
from helpers import fitted, printed_network
from torchdiffeq import odeint_adjoint

import rnnsynth

ONE = {"initial_states": [1], "duration": 12}
NETWORK = printed_network()
PLAIN = NETWORK.simulate([[0.5, -0.25], [0.1, 0.2]], 1).states


def rate_at(system, *point):
    return fitted(system).field(np.array([point], dtype=float))[0]


@pytest.mark.parametrize(
    "start",
    [
        pd.Series({"y": -0.25, "x": 0.5}),
        {"y": -0.25, "x": 0.5},
        collections.namedtuple("Start", "y x")(-0.25, 0.5),
        pd.Series([0.5, -0.25]),
        torch.tensor([0.5, -0.25], requires_grad=True),
    ],
    ids=lambda start: type(start).__name__,
)
def test_one_start(start):
    np.testing.assert_array_equal(NETWORK.simulate(start, 1).states, PLAIN[0])


def test_many_starts_and_wrong_ones(example):
    frame = pd.DataFrame({"y": [-0.25, 0.2], "x": [0.5, 0.1]})
    for starts in (frame, frame.to_dict("records"), frame.to_records(index=False)):
        np.testing.assert_array_equal(NETWORK.simulate(starts, 1).states, PLAIN)
    assert example("duffing").simulate({"v": 0, "x": 1}, 1).states[0].tolist() == [1, 0, 0.625, 0]
    for start, message in (
        ({"x": 0, "Y": 0}, "'Y', which is no state. Did you mean 'y'"),
        ({"x": 0}, "lacks 'y'"),
        ([1j, 0], "real numbers"),
    ):
        with pytest.raises(rnnsynth.InputError, match=message):
            NETWORK.simulate(start, 1)
    for starts in (frame, frame.iloc[0]):
        system = rnnsynth.define_system({"x": "-x", "y": "-y"}, initial_states=starts, duration=1)
        assert system.initial_states[0].tolist() == [0.5, -0.25]


def test_a_series_is_a_signal_over_its_index(example):
    signals = pd.Series([0.0, 1.0], index=[0, 10]), ([0, 10], [0, 1])
    ours, theirs = (example("fitzhugh_nagumo").simulate([0, 0], 10, inputs={"I": each}).states for each in signals)
    np.testing.assert_array_equal(ours, theirs)


def test_the_order_of_odeint():
    network = rnnsynth.synthesize(rnnsynth.define_system(lambda y, t: 0.5 * y * (1 - y / 10), **ONE))
    assert network.simulate([1], 12).states[-1] == pytest.approx(9.782, abs=1e-3)
    for unnamed in (lambda a, b: 0.5 * a * (1 - a / 10), lambda a, b: [-a[0]]):
        with pytest.raises(rnnsynth.InputError, match=r"time first.*odeint"):
            rnnsynth.define_system(unnamed, **ONE)
    assert rate_at(rnnsynth.define_system(lambda t, y: [t], **ONE), 1, 3) == 3


def test_further_arguments():
    for function in (lambda t, y, k: -k * y, lambda y, t, k: -k * y, lambda y, k: -k * y):
        assert rate_at(rnnsynth.define_system(function, args=(2,), **ONE), 3) == -6
    with pytest.raises(rnnsynth.InputError, match="pass further values as args"):
        rnnsynth.define_system(lambda t, y, k: -k * y, **ONE)


@pytest.mark.parametrize("pulse", [lambda t: 10.3 < t < 10.8, lambda t: np.where(t % 500 > 499.9, 1, 0)])
def test_a_branch_on_time_is_said(pulse):
    with pytest.warns(rnnsynth.RnnsynthWarning, match="branches on t.*give the pulse as its signal"):
        system = rnnsynth.define_system(
            lambda t, y: (-80 - y) / 20 + 100 * pulse(t), initial_states=[-80], duration=1000
        )
    assert system.inputs == ("t",)


def test_complex_rates_are_refused():
    with pytest.raises(rnnsynth.InputError, match="complex.*z.real and z.imag"):
        rnnsynth.define_system(lambda t, y: (-0.1 + 1j) * np.asarray(y), **ONE)


def test_sympy():
    t, e, k = sympy.symbols("t e k")
    x = sympy.Function("x")(t)
    equations = {x.diff(t): -k * x**2 / 3 + sympy.E * sympy.Abs(e) - sympy.cot(x), e: sympy.Max(x, 2) * sympy.pi * 0.1}
    system = rnnsynth.define_system(
        equations, parameters={k: sympy.Rational(3, 2)}, initial_states={e: 2, x: 1}, duration=1
    )
    assert system.states == ("x", "e") and system.initial_states.tolist() == [[1, 2]]
    np.testing.assert_allclose(rate_at(system, 1, -2), [-0.5 + 2 * np.e - 1 / np.tan(1), 0.2 * np.pi])
    assert rate_at(rnnsynth.define_system(sympy.Matrix([-e]), states=[e], **ONE), 2) == -2
    with pytest.raises(rnnsynth.InputError, match="SymPy's besselj"):
        rnnsynth.define_system({e: sympy.besselj(0, e)}, **ONE)


class Timed(torch.nn.Module):
    def forward(self, t, y):
        return torch.stack([y[:, 1], -y[:, 0] * t], dim=1)


def test_torch_fields():
    layer = torch.nn.Linear(2, 2)
    options = {"initial_states": torch.ones(1, 2, requires_grad=True), "duration": 1}
    expected = layer(torch.tensor([2.0, 3.0])).detach()
    np.testing.assert_allclose(rate_at(rnnsynth.define_system(layer, **options), 2, 3), expected, atol=1e-6)
    assert layer.weight.dtype == torch.float32
    assert rate_at(rnnsynth.define_system(Timed(), **options), 2, 3, 0.5).tolist() == [3, -1]
    assert rate_at(rnnsynth.define_system(lambda t, y: -torch.abs(y), **options), 2, -3).tolist() == [-2, -3]


def test_the_adjoint_gives_gradients():
    module = rnnsynth.to_torch(NETWORK)
    path = odeint_adjoint(module, module.initial_state([0.5, 0.5]), torch.tensor([0.0, 1.0], dtype=torch.float64))
    module.outputs(path)[-1].sum().backward()
    assert module.A.grad.abs().min() > 0


@pytest.mark.slow
def test_a_failed_orbit_reads_as_a_sentence():
    def friction(t, y):  # as a function, it cannot be smoothed
        return [y[1], -y[0] - 0.25 * np.sign(y[1])]

    system = rnnsynth.define_system(friction, states=["x", "v"], initial_states=[[2.1, 0]], duration=30)
    with pytest.raises(
        rnnsynth.IntegrationError, match=r"the orbit from x = 2.1, v = 0 needed steps too small to finish at t = 12"
    ):
        rnnsynth.synthesize(system)

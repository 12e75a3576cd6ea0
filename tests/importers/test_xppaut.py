import contextlib
import random
import shutil
import subprocess

import numpy as np
import pytest
from helpers import fitted, scipy_orbit
from hypothesis import given
from hypothesis import strategies as st

import rnnsynth
from rnnsynth.fitted.system import default_drive
from rnnsynth.importers.checked import checked_problem
from rnnsynth.importers.xppaut import parse_ode

NEURON = """# a cubic neuron
" a remark
dV/dt = cubic(v) - W \\
  + drive
w' = eps*(V - gam*w)
cubic(w) = w*(1-w)*(w-A)
drive = Iapp*(1 + 0.2*sin(t))
p a=.2, eps=0.1 gam=1.5
number iapp=0.3
init V=0.1
aux twice=2*v
set quiet {a=0.2}
@ total=8, dt=0.005, xp=v, yp=w
done
this is never read
"""
QUIRKS = """x' = 2^3^2/64 + (-2^2) + log(2) + heav(0) - x
y' = if(k>1)then(-y)else(y) + mod(-1,3) + (k<1|k>2)
par k=3
!j=k/2
z' = -j*z + flr(2.5) + max(x,0)
y(0)=1
@ total=2,dt=0.005
d
"""


ARRAYS = """table bump % 5 -1 1 exp(-t^2)
table Gain Gain.tab
u0'=1-u0
u[1..3]'=u[j-1]-[j]*u[j]+bump(2*u[j]-1.2)
%[1..2]
f[j]=gain(u[j+1])
v[j]'=f[j]-v[j]+[j*2]
%
w'=v[2]-w
init u[1..2]=0.5
@ total=4,dt=0.001,nout=100
"""


def run_xppaut(path):
    subprocess.run(["xppaut", path.name, "-silent"], cwd=path.parent, check=True, capture_output=True, timeout=60)


def rate_of(system):
    drive = default_drive(fitted(system))
    return lambda t, y: fitted(system).field(drive.points(np.array([t]), y[None]))[0]


@pytest.mark.skipif(not shutil.which("xppaut"), reason="needs xppaut")
@pytest.mark.parametrize("text", [NEURON, QUIRKS, ARRAYS], ids=["neuron", "quirks", "arrays and tables"])
def test_orbits_match_xppaut(tmp_path, text):
    (tmp_path / "model.ode").write_text(text)
    (tmp_path / "Gain.tab").write_text("3\n0.2\n0.6\n1\n-1\n0.5\n")
    run_xppaut(tmp_path / "model.ode")
    table = np.loadtxt(next(tmp_path.glob("*.dat")))
    system = rnnsynth.load_system(tmp_path / "model.ode")
    ours = scipy_orbit(rate_of(system), system.initial_states[0], table[:, 0])
    assert system.duration == pytest.approx(table[-1, 0])
    np.testing.assert_allclose(ours, table[:, 1 : 1 + fitted(system).size], atol=2e-6)


def final_state(path):
    system = rnnsynth.load_system(path)
    return scipy_orbit(rate_of(system), system.initial_states[0], [0, system.duration])[-1]


@pytest.mark.filterwarnings("ignore:dt is negative")
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("pow(a,b)=a+b\nx'=2^3+pow(1,1)", [10]),
        ("heaviside(a)=5\nfloor(a)=7\nwhere(a,b,c)=9\nx'=heav(1)+flr(2.5)+(2>1)+floor(0)", [11]),
        ("x'=x\ninit x=1\n@ dt=-0.05", [np.exp(-1)]),
        ("f(u)=t*u\nx'=f(1)\n@ dt=-0.05", [0.5]),
        ("!k=x+t\nx'=-k\ninit x=1", [0]),
        ("x'=mod(5,-3)\ny'=mod(-5,-3)", [2, -5]),
        ("x'=not(1)<2", [0]),
        ("x'=1\nend of the model", [1]),
        ("x'=1\n# a remark \\\ny'=2", [1]),
    ],
)
def test_xppauts_own_readings(tmp_path, text, expected):
    (tmp_path / "model.ode").write_text(f"@ total=1\n{text}\n")
    np.testing.assert_allclose(final_state(tmp_path / "model.ode"), expected, atol=1e-9)


def test_what_xppaut_reads_in_its_own_way_is_named():
    with pytest.warns(rnnsynth.RnnsynthWarning, match="a uses b before its definition.*differ"):
        parse_ode("a=b+1\nb=x\nx'=-a")
    with pytest.warns(rnnsynth.RnnsynthWarning, match="time runs backwards"):
        parse_ode("x'=1\n@ dt=-1")
    for text, message in (("b=2*x\n!k=b\nx'=k", "!k is computed once"), ("x'=2*not(0)", "misreads `not`")):
        with pytest.raises(rnnsynth.InputError, match=message):
            parse_ode(text)


def random_expression(rng, depth):
    """From XPPAUT's grammar, without brackets around the operands, so that precedence is put to the test."""

    def inner():
        return random_expression(rng, depth - 1)

    def atom():
        if not depth or rng.random() < 0.45:
            return rng.choice(["2", "3", "0", "1", "1.5", ".25", "4e-1", "a", "B", "c"])
        name = rng.choice(["", "", "sin", "cos", "atan", "tanh", "abs", "heav", "sign", "flr", "erf", "g", "if", "two"])
        if name == "two":  # off zero, whose sign only floating point knows
            return f"{rng.choice(['max', 'min', 'mod', 'atan2', 'pow'])}(b/7+({inner()}),{inner()})"
        return f"if({inner()})then({inner()})else({inner()})" if name == "if" else f"{name}({inner()})"

    text = rng.choice([atom(), atom(), f"-{atom()}", f"not({atom()})"])
    for _ in range(rng.randrange(4)):
        text += rng.choice([*"++--**//^<>&|", "**", "<=", ">=", "=="]) + atom()
    return text


@pytest.mark.skipif(not shutil.which("xppaut"), reason="needs xppaut")
def test_random_expressions_match_xppaut(tmp_path):
    rng = random.Random(0)
    head = "par a=-1.713,b=0.647,c=2.389\ng(a)=a*a-b\npow(u,v)=u-v\n@ total=1,dt=1,bound=1e30\n"
    ours = {}
    while len(ours) < 600:
        text = random_expression(rng, 2)
        if len(text) >= 200:
            continue
        # What we refuse, such as a division by zero, has no value to compare.
        with contextlib.suppress(rnnsynth.InputError):
            problem = checked_problem(parse_ode(f"{head}x'={text}"), "")
            ours[text] = fitted(problem).field(np.zeros((1, 1)))[0, 0]

    (tmp_path / "model.ode").write_text(head + "".join(f"x{i}'={text}\n" for i, text in enumerate(ours)))
    run_xppaut(tmp_path / "model.ode")
    theirs = np.loadtxt(tmp_path / "output.dat")[-1, 1:]
    wrong = {
        text: (mine, other)
        for (text, mine), other in zip(ours.items(), theirs)
        if not np.isclose(mine, other, 1e-5, 1e-6)
    }
    assert len(theirs) == len(ours) and not wrong


@pytest.mark.parametrize(
    ("line", "feature"),
    [
        ("y'=normal(0,1)", "noise"),
        ("y'=del_shft(x,1,1)", "del_shft"),
        ("global 2 t-1 {x=0}", "cannot read the flag"),
        ("markov z 2", "Markov chains"),
        ("y[1..2]'=[j*2-1]", "misreads the index"),
        ("special k=conv(even,9,2,w,x)", "networks"),
        ("y(t+1)=y/2", "maps"),
        ("y'=int{exp(-t)#x}", "Volterra equations"),
        ("@ meth=discrete", "maps"),
    ],
)
def test_other_kinds_of_model_are_refused_by_name(line, feature):
    with pytest.raises(rnnsynth.InputError, match=f"line 2: .*{feature}"):
        parse_ode(f"x'=-x\n{line}\n")


@given(
    st.lists(
        st.tuples(st.integers(0, 200), st.integers(0, 9), st.text("='()\\\n ,@!#&|<^vdp0[", max_size=4)), max_size=3
    )
)
def test_a_damaged_file_gives_a_system_or_our_error(edits):
    for text in (NEURON, QUIRKS):
        for place, length, insert in edits:
            text = text[:place] + insert + text[place + length :]
        with contextlib.suppress(rnnsynth.InputError):
            assert checked_problem(parse_ode(text), "model.ode").states


def test_a_folded_state_is_an_angle_or_is_taken_modulo_its_period():
    assert parse_ode("X'=2-sin(x)\ny'=-y\n@ fold=x,tor_per=6.28318531\n")["angles"] == ["X"]
    for options, period in (("fold=x", 2 * np.pi), ("tor_per=1.5,fold=x", 1.5)):
        system = checked_problem(parse_ode(f"f(x)=x\nx'=1\ny'=x+f(7)\n@ {options}\n"), "")
        assert fitted(system).field(np.array([[8.0, 0]]))[0, 1] == pytest.approx(8 % period + 7)


@pytest.mark.parametrize("call", ["besselj(0,x)", "lgamma(x)"])
def test_a_special_function_is_refused_by_name(call):
    with pytest.raises(rnnsynth.InputError, match=f"line 1.*does not support XPPAUT's function {call.split('(')[0]}"):
        parse_ode(f"x'={call}\n")


FLAGS = """X'=-k*x
y'=x
par k=1
init x=1
global 0 t {y=2}
global 1 t-0.70531 {x=y; y=x+5}
global -1 {1.20531-t} {k=k/4}
global 1 2*t-4.6131 {X=x+1}
@ total=3,dt=0.0001,nout=1000
"""
DELAYS = """x'=-delay(x,tau)+delay(y,0.5)
y'=-y+delay(x,tau)/2
par tau=1
x(0)=1+t/2
init y=0
@ total=3,dt=0.0001,nout=1000,delay=2
"""


@pytest.mark.skipif(not shutil.which("xppaut"), reason="needs xppaut")
@pytest.mark.filterwarnings("ignore:the formula for x")
@pytest.mark.parametrize("text", [FLAGS, DELAYS], ids=["flags", "delays"])
def test_a_network_with_flags_or_delays_matches_xppaut(tmp_path, text):
    (tmp_path / "model.ode").write_text(text)
    run_xppaut(tmp_path / "model.ode")
    table = np.loadtxt(next(tmp_path.glob("*.dat")))
    system = rnnsynth.load_system(tmp_path / "model.ode")
    orbit = rnnsynth.synthesize(system, proofs=False).simulate(system.initial_states[0], 3.1, step=1e-4)
    ours = np.column_stack([np.interp(table[1:, 0], orbit.t, column) for column in orbit.states.T])
    np.testing.assert_allclose(ours, table[1:, 1:], atol=1e-3)


def test_a_flag_on_a_state_is_refused_by_name():
    with pytest.raises(rnnsynth.InputError, match=r"global 1 x-1 .*depends on the state 'x'"):
        checked_problem(parse_ode("x'=1\nglobal 1 x-1 {x=0}\n"), "model.ode")


KICK = "global 1 t-0.50003"  # between two of XPPAUT's steps, as it misses a zero that falls on one
# Each has the states x and y, with their values at the end.
TIMED = {
    "comments": ("% a remark\n% x'=5\nx'=1\n%[1..1]\nz[j]=2\n%\n%% more [3]\ny'=z1", [1, 2]),
    "t0": ("f(u)=u*t\ng(t)=t\n!k=t\nx'=f(1)+k\ny'=g(1)\n@ t0=2", [2.5, 1]),
    "a negative t0": ("x'=t\ny'=0\nglobal 1 t+1.49997 {y=t}\n@ t0=-2", [-1.5, -1.49997]),
    "t0 backwards": ("x'=t\ny'=1\n@ t0=2,dt=-0.0001", [-1.5, -1]),
    "t0 with a history": ("x'=delay(x,1)\ny'=0\nx(0)=t\n@ t0=3,delay=2", [2.5, 0]),
    "no space after the sign": ("x'=0\ny'=0\nglobal 1{t-0.50003}{x=3}\nglobal -1{0.70003-t} {y=x}", [3, 3]),
    "a parameter changes last": (f"par k=1\nx'=0\ny'=k\n{KICK} {{k=5;x=x+k}}", [1, 3]),
    "a parameter set twice": (f"par k=1\nx'=0\ny'=k\n{KICK} {{k=k+1;k=k+10}}", [0, 6]),
    "a parameter from a state": (f"par k=1\nx'=0\ny'=k\n{KICK} {{x=3;k=x;x=x+k}}", [4, 2]),
    "a derived parameter": (f"par k=1\n!j=2*k\nx'=0\ny'=j\n{KICK} {{k=5;x=j}}", [2, 6]),
    "a fixed quantity": (f"f=x+1\nx'=0\ny'=0\n{KICK} {{x=5;y=f+x}}", [5, 6]),
    "functions": (f"g(u)=u+x\nh(x)=x*g(1)\nx'=0\ny'=0\n{KICK} {{x=5;y=h(2)}}", [5, 12]),
    "two flags at once": (f"par k=1\nx'=0\ny'=0\n{KICK} {{k=5;y=2}}\n{KICK} {{x=k+y}}", [3, 2]),
    "two flags apart": (f"par k=1\nx'=0\ny'=0\n{KICK} {{k=5}}\nglobal 1 t-0.70003 {{x=k}}", [5, 0]),
}


@pytest.fixture(params=TIMED)
def timed_model(request, tmp_path):
    text, expected = TIMED[request.param]
    (tmp_path / "model.ode").write_text(f"@ total=1,dt=0.0001,nout=100\n{text}\ndone\n")
    return tmp_path / "model.ode", expected


@pytest.mark.filterwarnings("error::rnnsynth.RnnsynthWarning", "ignore:t0 is", "ignore:dt is", "ignore:the formula")
def test_comments_clocks_and_flags(timed_model):
    path, expected = timed_model
    system = rnnsynth.load_system(path)
    orbit = system.simulate(system.initial_states[0], system.duration)
    np.testing.assert_allclose([orbit["x"][-1], orbit["y"][-1]], expected, atol=1e-3)


@pytest.mark.skipif(not shutil.which("xppaut"), reason="needs xppaut")
def test_xppaut_agrees_on_comments_clocks_and_flags(timed_model):
    path, expected = timed_model
    run_xppaut(path)
    np.testing.assert_allclose(np.loadtxt(path.parent / "output.dat")[-1, 1:], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x'=t\n@ t0=2", "t0 is 2.*t here stands for XPPAUT's t - t0"),
        ("x'=-delay(x,1)\n@ delay=0", "`@ delay` is not set, or is 0"),
        ("x'=0\nglobal 0 t-0.5 {x=3}", "global 0 t-0.5.*XPPAUT misses that"),
        ("par k=1\nx'=0\nglobal 1 t-1 {k=5}\nglobal 1 2*t-2 {x=k}", "at t = 1, and uses what that sets"),
        ("f=2*x\nx'=0\ny'=0\nglobal 1 t-1 {x=5}\nglobal -1 1-t {y=f}", "at t = 1, and uses what that sets"),
    ],
)
def test_where_xppaut_differs_there_is_a_warning(text, message):
    with pytest.warns(rnnsynth.RnnsynthWarning, match=message):
        parse_ode(text)


@pytest.mark.filterwarnings("error")
def test_the_flag_that_sets_the_start_needs_no_warning():
    assert parse_ode("x'=-delay(x,1)\nglobal 0 t {x=3}\n@ delay=1,t0=0.0")["events"][0]["set"] == {"x": "3"}


def test_an_empty_block_is_passed_over_whatever_its_range():
    assert parse_ode("x'=-x\n%[1..9000000000000]\n%\n") == parse_ode("x'=-x\n")

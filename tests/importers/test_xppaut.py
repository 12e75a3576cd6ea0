import contextlib
import shutil
import subprocess

import numpy as np
import pytest
from helpers import scipy_orbit
from hypothesis import given
from hypothesis import strategies as st

import rnnsynth
from rnnsynth.importers.xppaut import parse_ode
from rnnsynth.systems.build import build_system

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


@pytest.mark.skipif(not shutil.which("xppaut"), reason="needs xppaut")
@pytest.mark.parametrize("text", [NEURON, QUIRKS], ids=["neuron", "quirks"])
def test_orbits_match_xppaut(tmp_path, text):
    (tmp_path / "model.ode").write_text(text)
    subprocess.run(["xppaut", "model.ode", "-silent"], cwd=tmp_path, check=True, capture_output=True, timeout=60)
    table, system = np.loadtxt(next(tmp_path.glob("*.dat"))), rnnsynth.load_system(tmp_path / "model.ode")
    ours = scipy_orbit(
        lambda t, y: system.field(np.append(y, [t] * len(system.inputs))[None])[0],
        system.initial_states[0],
        table[:, 0],
    )
    assert system.duration == pytest.approx(table[-1, 0])
    np.testing.assert_allclose(ours, table[:, 1 : 1 + system.size], atol=2e-6)


@pytest.mark.parametrize(
    ("line", "feature"),
    [
        ("wiener w", "noise"),
        ("y'=normal(0,1)", "noise"),
        ("y'=delay(x,1)", "delays"),
        ("global 1 x-1 {x=0}", "resets"),
        ("markov z 2", "Markov chains"),
        ("table f data.tab", "tables"),
        ("y(t+1)=y/2", "maps"),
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
            assert build_system(parse_ode(text), "model.ode").states

"""Reading a spec from its file: awkward names, encodings, mistakes and damage."""

import contextlib

import numpy as np
import pytest
from helpers import DECAY, ROOT, fitted
from hypothesis import given
from hypothesis import strategies as st

import rnnsynth
from rnnsynth.importers.sources import shipped


def opened(folder, text, encoding="utf-8"):
    (folder / "mine.yaml").write_bytes(text.encode(encoding))
    return rnnsynth.load_system(folder / "mine.yaml")


@pytest.mark.parametrize("name", ["I", "E", "N", "S", "beta", "gamma", "lambda", "y", "n", "on", "no", "e", "λ"])
def test_awkward_names_are_only_names(tmp_path, name):
    as_state = opened(tmp_path, DECAY.replace("x", name))
    as_parameter = opened(tmp_path, DECAY.replace("k: 1", f"{name}: 1e-3").replace("-k", f"-{name}"))
    assert as_state.states == (name,)
    assert fitted(as_state).field(np.array([[2.0]])) == -2
    assert fitted(as_parameter).field(np.array([[2.0]])) == -2e-3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings_and_line_ends(tmp_path, encoding):
    system = opened(tmp_path, DECAY.replace("k", "µ").replace("\n", "\r\n"), encoding)
    assert system.name == "mine"
    assert fitted(system).field(np.array([[0.5]])) == -0.5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("duration: 2", "duration: 2\nduration: 3", "line 6: the key 'duration' appears twice"),
        ("-k * x", "-kk * x", r"equations.x: unknown name 'kk' in '-kk \* x'. Did you mean 'k'"),
        ("{k: 1}", "{k: j, j: k}", "circular definition"),
        ("[-1, 1]", "[1, -1]", r"domain.x: the range \[1, -1\] is reversed"),
        ("0.5", "5", r"initial_states\[0\]: x = 5 is outside the domain"),
        ("hidden_units", "hiden_units", "unknown key 'hiden_units'. Did you mean 'hidden_units'"),
        ("units: 4", "units: 1e9", "hidden_units: .* cannot be used"),
        ("duration: 2", "", "duration: this key is missing"),
        ("duration: 2", "duration: !!python/object/apply:os.getcwd []", "tag .* is not allowed"),
        ("duration: 2", "duration: 2\nname: ../up", "name: '../up' cannot be used"),
        ("duration: 2", "duration: " + "[" * 100 + "]" * 100, "nested deeper"),
        (
            "duration: 2",
            "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(12)),
            "aliases",
        ),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(rnnsynth.InputError, match=f"mine.yaml.*{message}"):
        opened(tmp_path, DECAY.replace(old, new))


def test_the_joined_examples_have_their_closed_form():
    points = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    u = np.clip(points / 0.25, -1, 1)
    expected = [-0.2, -0.3] * (points - 0.5 * (3 * u - u**3) / 2)
    np.testing.assert_allclose(fitted(rnnsynth.load_system("four_fixed_points")).field(points), expected, atol=1e-15)
    expected[:, 1] = -0.3 * points[:, 1]
    np.testing.assert_allclose(fitted(rnnsynth.load_system("two_fixed_points")).field(points), expected, atol=1e-15)


@pytest.mark.parametrize("name", shipped("systems"))
def test_shipped_systems_open_by_name(name):
    assert rnnsynth.load_system(name).name == name


DUFFING = (ROOT / "config/systems/duffing.yaml").read_text()
# Where an edit begins, how many characters it removes, and what it inserts.
EDITS = st.tuples(st.integers(0, len(DUFFING)), st.integers(0, 9), st.text("[]{}:,-&*!#'\"\n \txv0.e", max_size=4))


@given(st.lists(EDITS, max_size=3))
def test_a_damaged_spec_gives_a_system_or_our_error(tmp_path_factory, edits):
    text = DUFFING
    for place, length, insert in edits:
        text = text[:place] + insert + text[place + length :]
    with contextlib.suppress(rnnsynth.InputError):
        assert opened(tmp_path_factory.getbasetemp(), text).duration > 0

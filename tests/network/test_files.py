import json
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import torch
from helpers import printed_network, scipy_orbit
from torchdiffeq import odeint

import rnnsynth
from docs.tools.pages import blocks


def test_the_file_keeps_its_contract(example, tmp_path):
    example("duffing").save(tmp_path / "net.npz")
    with np.load(tmp_path / "net.npz", allow_pickle=False) as file:
        shapes = {"A": (4, 14), "B": (14, 4), "theta": (14,), "bias": (14,), "E": (4, 4), "tau": ()}
        for name, shape in shapes.items():
            assert file[name].shape == shape, name
            assert file[name].dtype == np.float64, name
        meta = json.loads(str(file["meta"]))
    assert meta["format_version"] == 1
    assert meta["form"] == "exact"
    assert meta["activation"] == "tanh"
    assert meta["states"] == ["x", "v", "f", "g"]
    assert rnnsynth.load(tmp_path / "net.npz").metrics == example("duffing").metrics


def test_format_version_1_opens(tmp_path):
    """Written out by hand, so that it stays version 1 whatever `save` comes to write."""
    system = {
        "name": "old",
        "equations": {"x": "-tanh(x) + u"},
        "domain": {"x": ["-1", "1"]},
        "inputs": {"u": ["0", "0.5"]},
        "initial_states": [[0.5]],
        "duration": "1",
    }
    meta = {
        "format_version": 1,
        "form": "exact",
        "activation": "tanh",
        "states": ["x"],
        "inputs": ["u"],
        "system": system,
        "settings": {"seed": 0},
        "metrics": {"mse": 0.0},
        "region": {"kind": "box", "low": [-1, 0], "high": [1, 0.5]},
        "rnnsynth_version": "0.1.0",
    }
    weights = {"A": [[-1.0]], "B": [[1.0]], "theta": [0.0], "bias": [0.0], "E": [[0.0]], "B_in": [[0.0]], "D": [[1.0]]}
    np.savez(tmp_path / "old.npz", **weights, tau=1e9, meta=json.dumps(meta))
    network = rnnsynth.load(tmp_path / "old.npz")
    orbit = network.simulate([0.5], 1, inputs={"u": 0})
    np.testing.assert_allclose(np.sinh(orbit["x"]), np.sinh(0.5) * np.exp(-orbit.t), atol=1e-8)
    assert 1e-9 <= rnnsynth.certify(network)["e_max_proved"] < 2e-9 and network.metrics == {"mse": 0.0}


def test_damaged_and_newer_files_are_named(tmp_path):
    path = tmp_path / "net.npz"
    printed_network().save(path)
    whole = path.read_bytes()
    arrays = dict(np.load(path))
    for length in range(0, len(whole), 97):
        path.write_bytes(whole[:length])
        with pytest.raises(rnnsynth.InputError, match="net.npz: .*truncated"):
            rnnsynth.load(path)
    for change, message in (
        ({"meta": json.dumps({"format_version": 5})}, "format version 5, newer"),
        ({"meta": np.array([{}], dtype=object)}, "Python objects"),
        ({"A": np.ones((2, 2))}, r"A has shape \(2, 2\)"),
    ):
        np.savez(path, **arrays | change)
        with pytest.raises(rnnsynth.InputError, match=message):
            rnnsynth.load(path)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(("name", "start"), [("duffing", [1, 0, 0.625, 0]), ("fitzhugh_nagumo", [-1.2, -0.6])])
def test_dense_exports_give_our_orbit(example, tmp_path, suffix, name, start):
    network = example(name)
    u = np.full(len(network.inputs), 0.5)
    ours = network.simulate(start, 10, inputs=dict(zip(network.inputs, u)), hidden=True)

    path = tmp_path / f"dense.{suffix}"
    rnnsynth.export(network, path)
    file = dict(np.load(path)) if suffix == "npz" else scipy.io.loadmat(path)
    tau = file["tau"].item()
    bias = file["bias"].ravel()

    def rate(_, s):
        activity = np.tanh(s + file["W_in"] @ u)
        return -s / tau + file["W"] @ activity + file["K"] @ s + file["W_add"] @ u + bias

    first_units = file["init_matrix"] @ start + file["init_offset"].ravel()
    theirs = scipy_orbit(rate, first_units, ours.t, 1e-11)
    np.testing.assert_allclose(theirs, np.hstack([ours.states, ours.hidden]), atol=1e-7)


def test_the_docs_simulate_a_file_without_rnnsynth(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example("van_der_pol").save("net.npz")
    code = dict(blocks("docs/reference/files.md"))["python"]
    names = {}
    exec(code, names)
    assert "rnnsynth" not in code
    ours = example("van_der_pol").simulate([0.5, 0], 20)
    np.testing.assert_allclose(names["orbit"][:, -1], ours.states[-1], atol=1e-7)


def test_the_torch_module_gives_our_orbit(example):
    network = example("fitzhugh_nagumo")
    module = rnnsynth.to_torch(network, inputs=torch.cos)
    ours = network.simulate([0, 0], 5, inputs={"I": "cos(t)"}, step=0.5)
    units = odeint(module, module.initial_state([0, 0]), torch.tensor(ours.t), rtol=1e-10, atol=1e-10)
    theirs = module.outputs(units)
    np.testing.assert_allclose(theirs.detach(), ours.states, atol=1e-7)


def test_the_torch_module_can_be_fine_tuned():
    module = rnnsynth.to_torch(printed_network())
    times = torch.linspace(0, 1, 5, dtype=torch.float64)
    target = 0.5 * torch.exp(-0.4 * times)[:, None]
    losses = []
    optimizer = torch.optim.Adam(module.parameters(), 0.003)
    for _ in range(30):
        path = module.outputs(odeint(module, module.initial_state([0.5, 0.5]), times, method="rk4"))
        losses.append((path - target).square().mean())
        optimizer.zero_grad()
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] / 5


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_octave_reads_a_greek_name(tmp_path):
    rnnsynth.export(replace(printed_network(), states=("θ", "naïve")), tmp_path / "dense.mat")
    words = ["octave", "--no-gui", "--quiet", "--eval", "load dense.mat; printf('%s ', states{:}, class(inputs))"]
    assert subprocess.run(words, cwd=tmp_path, capture_output=True, encoding="utf-8").stdout == "θ naïve cell "


def test_names_in_a_mat_file_are_utf_16(tmp_path):
    path = tmp_path / "dense.mat"
    rnnsynth.export(replace(printed_network(), states=("θ", "naïve")), path)
    assert [cell.item() for cell in scipy.io.loadmat(path)["states"][:, 0]] == ["θ", "naïve"]
    assert "naïve".encode("utf-16-le") in path.read_bytes()

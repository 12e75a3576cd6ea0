"""Every writer meets a full disk with a clear error, leaves nothing behind, and spares the file that was there."""

import os
import subprocess
import sys
from dataclasses import replace

import pytest
from helpers import command, printed_network

import rnnsynth
from rnnsynth.cli.main import main
from rnnsynth.figures.style import save
from rnnsynth.neurons import LIF, Neuron

pytestmark = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")

# A limit on the size of files makes a write fail part of the way through, as a full disk does. It is set in a process
# of its own, since a library that cannot recover would crash the tests.
WRITERS = """
import resource
from pathlib import Path
import rnnsynth
from rnnsynth.figures.style import save

network = rnnsynth.load("../net.npz")
spiking = rnnsynth.load("../spiking.npz")
orbit = network.simulate([0.5, 0.5], 1, check=False)
writers = {
    "net.npz": network.save,
    "orbit.csv": orbit.save,
    "dense.npz": lambda path: rnnsynth.export(network, path),
    "dense.mat": lambda path: rnnsynth.export(network, path),
    "graph.nir": lambda path: rnnsynth.export(spiking, path),
    "spikes.h5": lambda path: rnnsynth.spikes(network, path, trials=2),
    "figure.png": lambda path: save(Path("figure"), lambda figure: figure.subplots()),
}
for name, write in writers.items():
    write(name)
before = {path: path.read_bytes() for path in Path().iterdir()}

for name, write in writers.items():
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before[Path(name)]) // 2, resource.RLIM_INFINITY))
    try:
        write(name)
    except rnnsynth.InputError as error:
        print(error)
assert {path: path.read_bytes() for path in Path().iterdir()} == before
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network = printed_network()
    network.save("net.npz")
    replace(network, activation=LIF, neuron=Neuron(tau_m=0.02, tau_ref=0.0, time_unit=1.0)).save("spiking.npz")
    return tmp_path


@pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
def test_a_disk_that_fills_while_a_file_is_written(folder):
    (folder / "out").mkdir()
    done = subprocess.run([sys.executable, "-c", WRITERS], cwd="out", capture_output=True, text=True)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    names = ["net.npz", "orbit.csv", "dense.npz", "dense.mat", "graph.nir", "spikes.h5", "figure.png"]
    reason = "cannot be written (File too large). Make room there, or choose another path."
    assert done.stdout.splitlines() == [f"{name}: {reason}" for name in names]


@pytest.mark.parametrize(
    "words",
    [
        "simulate net.npz --from 0.5,0.5 --duration 1 --no-check -o /dev/full",
        "spikes net.npz --trials 2 -o full.h5",
        "export net.npz -o full.npz",
        "export net.npz -o full.mat",
        "export spiking.npz -o full.nir",
    ],
)
def test_a_device_that_is_full(folder, capsys, words):
    *_, output = words.split()
    if not os.path.exists(output):
        os.symlink("/dev/full", output)
    assert main(words.split()) == 2
    assert f"error: {output}: cannot be written (No space left on device). Make room" in capsys.readouterr().err


def test_a_figure_on_a_device_that_is_full(folder):
    os.symlink("/dev/full", "figure.pdf")
    with pytest.raises(rnnsynth.InputError, match="figure.pdf: cannot be written .No space left"):
        save(folder / "figure", lambda figure: figure.subplots().plot([k**2 % 1009 for k in range(5000)]))


def test_a_standard_output_that_is_full(folder):
    (folder / "data.csv").write_text("t,x,y\n0,0.5,0.5\n1,,\n")
    with open("/dev/full", "w") as full:
        words = command("predict", "net.npz", "data.csv", "-o", "out.csv")
        done = subprocess.run(words, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert done.stderr.splitlines()[-1].startswith("error: the standard output: cannot be written (No space left")

"""Answers from outside the package, and ways to run it as a user does."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import rnnsynth
from rnnsynth.expressions.functions import FUNCTIONS
from rnnsynth.fitted.lowering import plain_system
from rnnsynth.systems.regions import Region

ROOT = Path(__file__).resolve().parents[1]
DECAY = """parameters: {k: 1}
equations: {x: -k * x}
domain: {x: [-1, 1]}
initial_states: [[0.5]]
duration: 2
hidden_units: 4
"""


def scipy_orbit(rate, start, times, tolerance=1e-12, **options):
    options = {"method": "DOP853", "rtol": tolerance, "atol": tolerance} | options
    return solve_ivp(rate, (times[0], times[-1]), start, t_eval=times, **options).y.T


def lorenz(_, q):
    return [10 * (q[1] - q[0]), q[0] * (28 - q[2]) - q[1], q[0] * q[1] - 8 / 3 * q[2]]


def van_der_pol(_, q):
    return [q[1], (1 - q[0] ** 2) * q[1] - q[0]]


def printed_network(tau=1e6):
    """Example 1, with the weights that Trischler & D'Eleuterio (2016) print."""
    return rnnsynth.Network(
        A=np.array([[-1.20327, -0.07202, -0.93635], [1.18810, -1.50015, 0.93519]]),
        B=np.array([[1.21464, -0.10502], [0.12023, 0.19387], [-1.36695, 0.12201]]),
        theta=np.array([-7.56499e-5, 1.34708e-4, -6.24925e-6]),
        bias=np.zeros(3),
        E=np.zeros((2, 2)),
        B_in=np.zeros((3, 0)),
        D=np.zeros((2, 0)),
        tau=tau,
        form="paper",
        activation="tanh",
        states=("x", "y"),
        system=rnnsynth.load_system("fixed_point").spec,
        region=Region(-np.ones(2), np.ones(2)),
    )


def fitted(system):
    """Its field, Jacobian and ranges, as a trainer sees them before any rewrite that the spec asks for."""
    return plain_system(system)


def line_system(rate, low=-1, high=1, start=0.5, duration=1):
    return rnnsynth.define_system({"x": rate}, domain={"x": [low, high]}, initial_states=[start], duration=duration)


def made(equations, start, duration, settings=(), **spec):
    system = rnnsynth.define_system(equations, initial_states=[start], duration=duration, **spec)
    return rnnsynth.synthesize(system, **{"proofs": False, **dict(settings)})


def command(*words):
    return [sys.executable, "-m", "rnnsynth", *map(str, words)]


def run(folder, *words, status=0, **options):
    done = subprocess.run(command(*words), cwd=folder, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == status and "Traceback" not in done.stderr, done.stdout + done.stderr
    return done


def workflow(folder, *config, flags=(), **options):
    """Everything that Snakemake said."""
    done = run(folder, "workflow", "--cores", 2, *flags, "--config", *config, **options)
    return done.stdout + done.stderr


def read_rows(path):
    with open(path, encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def logged_runs(folder, uri=None):
    """An MLflow client, and every run that it holds, deleted ones too, but for the overviews of sweeps."""
    import mlflow

    client = mlflow.MlflowClient(uri or f"sqlite:///{folder}/results/mlflow.db")
    experiments = [
        experiment.experiment_id for experiment in client.search_experiments(filter_string="name != 'sweeps'")
    ]
    return client, client.search_runs(experiments, run_view_type=mlflow.entities.ViewType.ALL)


def call_of(name):
    """A call of that function which is defined about x = 0.3."""
    first = "x + 1" if name in ("acosh", "acoth", "acsc", "asec") else "x"
    arguments = ["x^3", "x"] if name == "derivative" else [first, "x^2 + 1", "2 * x", "x^3"]
    return f"{name}({', '.join(arguments[: FUNCTIONS[name][0]])})"

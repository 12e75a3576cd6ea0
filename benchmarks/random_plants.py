"""Plants drawn at random, with orders 1 to 10 and noise, beside least-squares ARX.

Each is x' = A x + B φ(u) + n(x) + w with y = ψ(C x), under a held input. The test record has fresh inputs and noise.
The peer is told the true dead time. An unstable plant is tested on short runs, since any long one diverges.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, expm, solve_discrete_are
from scipy.signal import lfilter

import rnnsynth
from benchmarks import arx
from benchmarks.common import Row

SEED, COUNT = 20261231, 60  # the defaults were developed on other seeds
LINEAR = ("plain", "lightly damped", "integrator", "dead time", "closed loop", "unstable loop", "disturbed")
LINEAR += ("several inputs and outputs", "150 rows", "150 rows, disturbed")
NONLINEAR = ("saturated input", "bent output", "friction", "stiffening spring", "friction and integrator")
_MECHANICAL = NONLINEAR[2:]
_WEIGHTS = ("A", "B", "theta", "bias", "B_in", "D", "c")
_ROWS, _SHORT_ROWS, _TEST_ROWS = 4000, 150, 1500
_WARMUP = 50  # rows, beside the dead time
_SUBSTEPS = 8
_LONGEST_DEAD_TIME = 60
_UNSTABLE_RUN = 40  # rows
_DISTURBANCE = 0.25  # of the input's size


def _first_block(kind: str, rng: np.random.Generator) -> list[np.ndarray]:
    """Return the modes that the kind is about."""
    if kind == "integrator":
        return [np.zeros((1, 1))]
    if kind == "unstable loop":
        return [np.array([[rng.uniform(0.02, 0.08)]])]
    if kind == "friction and integrator":
        return [np.array([[0.0, 0.05], [0.0, -0.1]])]
    if kind in _MECHANICAL:
        return [rng.uniform(0.15, 0.4) * np.array([[0, 1], [-1, -0.3]])]
    return []


@dataclass(frozen=True)
class Plant:
    kind: str
    A: np.ndarray  # in modal form, with rates per row
    B: np.ndarray
    C: np.ndarray
    delay: int  # rows
    noise: float  # of each output's standard deviation

    @staticmethod
    def drawn(kind: str, rng: np.random.Generator) -> "Plant":
        order = int(rng.integers(2 if kind in _MECHANICAL else 1, 11))
        blocks = _first_block(kind, rng)
        while sum(map(len, blocks)) < order:
            rate = np.exp(rng.uniform(np.log(0.05), 0))
            damping = rng.uniform(0.15, 0.7) / (15 if kind == "lightly damped" else 1)
            has_room = sum(map(len, blocks)) + 1 < order
            oscillates = has_room and (kind == "lightly damped" or rng.random() < 0.6)
            blocks.append(rate * np.array([[-damping, 1], [-1, -damping]] if oscillates else [[-1.0]]))
        A = block_diag(*blocks)

        inputs, outputs = rng.integers(2, 5, 2) if kind.startswith("several") else rng.choice([1, 1, 2], 2)
        B = rng.normal(size=(order, inputs)) * np.sqrt(np.maximum(np.abs(np.diag(A)), 0.002))[:, None] / 3
        C = rng.normal(size=(min(outputs, order), order)) / np.sqrt(order)
        if kind in _MECHANICAL:  # the force acts on the speed, and the position is most of the first output
            B[0] = 0
            B[1] = 0.25 / np.sqrt(inputs)
            C[0] = np.append(1, 0.2 * C[0, 1:])
        if "integrator" in kind:
            C[1:, 0] = 0
        delay = int(rng.integers(2, _LONGEST_DEAD_TIME + 1)) if kind == "dead time" else 0
        return Plant(kind, A, B, C, delay, float(rng.uniform(0.005, 0.03)))

    def _force(self, x: np.ndarray) -> np.ndarray:
        force = np.zeros(len(x))
        if "friction" in self.kind:
            force[1] = -0.1 * np.tanh(10 * x[1])
        elif self.kind == "stiffening spring":
            force[1] = -0.1 * x[0] ** 3
        return force

    def _feedback(self) -> np.ndarray:
        """Return the gain of the linear-quadratic regulator for a plant in a loop, and else zero."""
        n, k = self.B.shape
        if "loop" not in self.kind:
            return np.zeros((k, n))
        A, B = np.hsplit(expm(np.block([[self.A, self.B], [np.zeros((k, n + k))]]))[:n], [n])
        cost = solve_discrete_are(A, B, np.eye(n), np.eye(k))
        return np.linalg.solve(np.eye(k) + B.T @ cost @ B, B.T @ cost @ A)

    def record(self, rows: int, rng: np.random.Generator) -> pd.DataFrame:
        n, k = self.B.shape
        u = np.repeat(rng.uniform(-1.7, 1.7, (rows, k)), rng.integers(1, 12, rows), axis=0)[:rows]
        disturbance = np.zeros((rows, k))
        if "disturbed" in self.kind:  # unmeasured, with a time constant of 20 rows
            disturbance = _DISTURBANCE * lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], rng.normal(size=(rows, k)), axis=0)
        generator = np.block([[self.A, np.eye(n)], [np.zeros((n, 2 * n))]])
        transition, from_push = np.hsplit(expm(generator / _SUBSTEPS)[:n], [n])
        feedback = self._feedback()

        x = np.zeros(n)
        y = np.zeros((rows, len(self.C)))
        for row in range(rows):
            y[row] = self.C @ x
            u[row] -= feedback @ x
            acting = u[row - self.delay] if row >= self.delay else np.zeros(k)
            if self.kind == "saturated input":
                acting = np.tanh(2.5 * acting)
            push = self.B @ (acting + disturbance[row])
            for _ in range(_SUBSTEPS):
                x = transition @ x + from_push @ (push + self._force(x))
        if self.kind == "bent output":
            y = y + 0.5 * np.sqrt(0.3 + y**2)
        y += self.noise * y.std(axis=0) * rng.normal(size=y.shape)
        columns = [*(f"u{i}" for i in range(k)), *(f"y{i}" for i in range(y.shape[1]))]
        return pd.DataFrame(np.hstack([u, y]), columns=columns).assign(t=np.arange(rows))


def _error(runs: list[np.ndarray], tests: list[pd.DataFrame], warmup: int) -> float:
    predicted = np.concatenate([run[warmup:] for run in runs])
    recorded = np.concatenate([test.filter(regex="^y").to_numpy()[warmup:] for test in tests])
    return arx.score(predicted, recorded, 0)


def compared(seed: int, index: int, **settings: object) -> tuple[Plant, float, str]:
    """Return the plant, our error over ARX's, and the details."""
    rng = np.random.default_rng([seed, index])
    kinds = LINEAR + NONLINEAR
    plant = Plant.drawn(kinds[index % len(kinds)], rng)
    train = plant.record(_SHORT_ROWS if plant.kind.startswith("150") else _ROWS, rng)
    tests = [plant.record(_TEST_ROWS, rng)]
    warmup = _WARMUP + plant.delay
    horizon = _UNSTABLE_RUN if plant.kind == "unstable loop" else None
    if horizon:
        firsts = range(0, _TEST_ROWS - warmup - horizon, horizon)
        tests = [tests[0][first : first + warmup + horizon] for first in firsts]

    began = time.process_time()
    network = rnnsynth.synthesize(rnnsynth.load_recording(train, inputs=list(train.filter(regex="^u"))), **settings)
    seconds = time.process_time() - began
    weights = {name: getattr(network, name) for name in _WEIGHTS if getattr(network, name) is not None}
    rounded = replace(network, **{name: value.astype(np.float32).astype(float) for name, value in weights.items()})
    ours = _error([network.predict(test, warmup=warmup).states for test in tests], tests, warmup)
    single = _error([rounded.predict(test, warmup=warmup).states for test in tests], tests, warmup)

    peer = arx.best_arx(arx.trials_of(train), plant.delay, horizon)
    theirs = _error([peer.free_run(*arx.trials_of(test)[0], warmup) for test in tests], tests, warmup)
    details = f"{ours:.3g} against {theirs:.3g}; {network.metrics['identification']}, {network.size} states, "
    return plant, ours / theirs, details + f"{single / ours:.3f} times that with float32 weights, {seconds:.0f} s"


def run() -> Iterator[Row]:
    linear, nonlinear = [], []
    for index in range(COUNT):
        plant, ratio, details = compared(SEED, index)
        (nonlinear if plant.kind in NONLINEAR else linear).append(ratio)
        shape = f"order {len(plant.A)}, {plant.B.shape[1]} in, {len(plant.C)} out"
        yield Row(f"{plant.kind}, {shape}", details, "1.1 times", ratio <= 1.1)
    worst = max(linear + nonlinear)
    yield Row(f"The worst of {COUNT}, over ARX", f"{worst:.2f}", "1.1", worst <= 1.1)
    yield Row("The median of the linear ones, over ARX", f"{np.median(linear):.2f}")
    yield Row("That of the nonlinear ones", f"{np.median(nonlinear):.2f}", "1/3", np.median(nonlinear) < 1 / 3)

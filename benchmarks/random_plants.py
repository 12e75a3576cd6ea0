"""Plants drawn at random, with orders 1 to 10 and noise, beside least-squares ARX at its best order.

Each is x' = A x + B φ(u) + n(x) with y = ψ(C x), under a held input. The test record has fresh inputs and fresh noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, expm

import rnnsynth
from benchmarks.common import Row, timed

SEED, COUNT = 20262, 30  # the defaults were developed on other seeds
LINEAR = ("plain", "lightly damped", "integrator", "dead time", "closed loop")
NONLINEAR = ("saturated input", "bent output", "friction", "stiffening spring", "friction and integrator")
_WEIGHTS = ("A", "B", "theta", "bias", "B_in", "D", "c")
_ROWS, _TEST_ROWS, _WARMUP, _SUBSTEPS, _HIGHEST_ARX = 4000, 1500, 50, 8, 20


@dataclass(frozen=True)
class Plant:
    kind: str
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    delay: int  # rows
    noise: float  # of each output's standard deviation

    @staticmethod
    def drawn(kind: str, rng: np.random.Generator) -> "Plant":
        """In modal form, with rates per row. The first block is the one that the kind is about."""
        order = int(rng.integers(2 if kind in NONLINEAR[2:] else 1, 11))
        first = {"integrator": [[0.0]], "friction and integrator": [[0.0, 0.05], [0.0, -0.1]]}.get(kind)
        if kind in ("friction", "stiffening spring"):
            first = rng.uniform(0.15, 0.4) * np.array([[0, 1], [-1, -0.3]])
        blocks = [np.array(first)] if first is not None else []
        while (left := order - sum(map(len, blocks))) > 0:
            rate, damping = np.exp(rng.uniform(np.log(0.05), 0)), rng.uniform(0.15, 0.7)
            damping /= 15 if kind == "lightly damped" else 1
            pair = left > 1 and (kind == "lightly damped" or rng.random() < 0.6)
            blocks.append(rate * np.array([[-damping, 1], [-1, -damping]] if pair else [[-1.0]]))
        inputs, outputs = rng.choice([1, 1, 2], 2)
        A, outputs = block_diag(*blocks), min(outputs, order)
        B = rng.normal(size=(order, inputs)) * np.sqrt(np.maximum(-np.diag(A), 0.002))[:, None] / 3
        C = rng.normal(size=(outputs, order)) / np.sqrt(order)
        if kind in NONLINEAR[2:]:  # the force acts on the speed, and the position is most of the first output
            B[0], B[1], C[0] = 0, 0.25 / np.sqrt(inputs), np.append(1, 0.2 * C[0, 1:])
        if "integrator" in kind:
            C[1:, 0] = 0
        return Plant(kind, A, B, C, int(rng.integers(2, 7)) * (kind == "dead time"), float(rng.uniform(0.005, 0.03)))

    def _force(self, x: np.ndarray) -> np.ndarray:
        force = np.zeros(len(x))
        if "friction" in self.kind:
            force[1] = -0.1 * np.tanh(10 * x[1])
        elif self.kind == "stiffening spring":
            force[1] = -0.1 * x[0] ** 3
        return force

    def record(self, rows: int, rng: np.random.Generator) -> pd.DataFrame:
        (n, k), p = self.B.shape, len(self.C)
        u = np.repeat(rng.uniform(-1.7, 1.7, (rows, k)), rng.integers(1, 12, rows), axis=0)[:rows]
        whole = expm(np.block([[self.A, np.eye(n)], [np.zeros((n, 2 * n))]]) / _SUBSTEPS)
        x, y, noise = np.zeros(n), np.zeros((rows, p)), self.noise * rng.normal(size=(rows, p))
        # Feedback along the input's own direction only takes energy out, so the loop is stable.
        gain = 0.2 * self.B.T / np.linalg.norm(self.B) ** 2 * (self.kind == "closed loop")
        for row in range(rows):
            y[row] = self.C @ x
            u[row] -= gain @ x
            push = u[row - self.delay] * (row >= self.delay)
            push = self.B @ (np.tanh(2.5 * push) if self.kind == "saturated input" else push)
            for _ in range(_SUBSTEPS):
                x = whole[:n, :n] @ x + whole[:n, n:] @ (push + self._force(x))
        y = y + 0.5 * np.sqrt(0.3 + y**2) if self.kind == "bent output" else y
        columns = [*(f"u{i}" for i in range(k)), *(f"y{i}" for i in range(p))]
        return pd.DataFrame(np.hstack([u, y + noise * y.std(axis=0)]), columns=columns).assign(t=np.arange(rows))


def score(predicted: np.ndarray, y: np.ndarray) -> float:
    """The mean over the outputs of the RMS error after the warm-up, over the standard deviation."""
    with np.errstate(all="ignore"):
        errors = np.sqrt(((predicted - y)[_WARMUP:] ** 2).mean(axis=0)) / y.std(axis=0)
    return float(np.nan_to_num(errors.mean(), nan=np.inf))


def best_arx(train: pd.DataFrame, test: pd.DataFrame) -> float:
    """The free run of y_t = Σ a_i y_(t-i) + Σ b_i u_(t-i) + c, at the order that is best on the test itself."""
    (u, y), (test_u, test_y) = ([each.filter(regex=f"^{key}").to_numpy() for key in "uy"] for each in (train, test))

    def past(u: np.ndarray, y: np.ndarray, row: int, order: int) -> np.ndarray:
        return np.concatenate([y[row - order : row].ravel(), u[row - order : row + 1].ravel(), [1]])

    scores = []
    for order in range(1, _HIGHEST_ARX + 1):
        weights = np.linalg.lstsq([past(u, y, row, order) for row in range(order, len(y))], y[order:])[0]
        run = test_y.copy()
        with np.errstate(all="ignore"):
            for row in range(_WARMUP, len(run)):
                run[row] = past(test_u, run, row, order) @ weights
        scores.append(score(run, test_y))
    return min(scores)


def compared(seed: int, index: int) -> tuple[Plant, float, str]:
    """The plant, our error over ARX's, and the details."""
    rng, kinds = np.random.default_rng([seed, index]), LINEAR + NONLINEAR
    plant = Plant.drawn(kinds[index % len(kinds)], rng)
    train, test = plant.record(_ROWS, rng), plant.record(_TEST_ROWS, rng)
    recording = rnnsynth.load_recording(train, inputs=list(train.filter(regex="^u")))
    network, seconds = timed(lambda: rnnsynth.synthesize(recording))
    rounded = {
        name: getattr(network, name).astype(np.float32).astype(float)
        for name in _WEIGHTS
        if getattr(network, name) is not None
    }
    ours, single = (
        score(each.predict(test, warmup=_WARMUP).states, test.filter(regex="^y").to_numpy())
        for each in (network, replace(network, **rounded))
    )
    theirs, found = best_arx(train, test), network.metrics
    details = f"{ours:.3g} against {theirs:.3g}, noise {plant.noise:.2g}; {found['identification']}, "
    return plant, ours / theirs, details + f"{single / ours:.3f} times that with float32 weights, {seconds:.0f} s"


def run() -> Iterator[Row]:
    ratios: dict[bool, list[float]] = {False: [], True: []}
    for index in range(COUNT):
        plant, ratio, details = compared(SEED, index)
        ratios[plant.kind in NONLINEAR].append(ratio)
        shape = f"order {len(plant.A)}, {plant.B.shape[1]} in, {len(plant.C)} out"
        yield Row(f"{plant.kind}, {shape}", details, "1.1 times", ratio <= 1.1)
    worst, median = max(ratios[False] + ratios[True]), float(np.median(ratios[True]))
    yield Row(f"The worst of {COUNT}, over ARX", f"{worst:.2f}", "1.1", worst <= 1.1)
    yield Row("The median of the nonlinear ones, over ARX", f"{median:.2f}", "1/3", median < 1 / 3)

"""Random systems with several features, each used away from its spec. Is every wrong run warned of, and no right one?

The true orbits are SciPy's, with an event loop and a method of steps that share no code with the package.
RNNSYNTH_SEED chooses the draws.
"""

import bisect
import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import rnnsynth
from benchmarks.common import Row

LIMIT = 1e-3
BORDER = 0.1  # a run within this share of the limit is right with a warning and without, as ranges are sampled
FEATURES = ("input", "varied", "dose", "set parameter", "state delay", "input delay", "term in t", "logarithm", "angle")
TERMS = ("tanh({b})", "sin({b})", "{a} * {b} / (1 + {a}**2)", "-{a}**3", "{b} / (1 + {b}**2)", "{b}")
NAMES = {"tanh": np.tanh, "sin": np.sin, "cos": np.cos}
USES, SYSTEMS = 5, 100


@dataclass(frozen=True)
class Use:
    """Signals and histories are texts that Python and rnnsynth read alike."""

    start: list[float]
    duration: float
    signals: dict[str, str] = field(default_factory=dict)
    jumps: tuple[float, ...] = ()  # of the signals
    events: tuple[tuple[float, str, str], ...] = ()  # a time, what is set, and its new value
    history: dict[str, str] = field(default_factory=dict)
    rows: int = 400


@dataclass(frozen=True)
class Model:
    rates: dict[str, str]
    keys: dict[str, Any]
    lag: float
    own: Use
    features: tuple[str, ...]

    def system(self) -> rnnsynth.System:
        rates = {
            state: text.replace("past_x", f"delay(x, {self.lag})").replace("past_u", f"delay(u, {self.lag})")
            for state, text in self.rates.items()
        }
        keys = self.keys | {"events": as_plan(self.own.events), "signals": self.own.signals}
        return rnnsynth.define_system(rates, initial_states=[self.own.start], duration=self.own.duration, **keys)


def as_plan(events: tuple[tuple[float, str, str], ...]) -> list[dict[str, Any]]:
    return [{"at": time, "set": {name: value}} for time, name, value in events]


def draw_model(rng: np.random.Generator) -> Model:
    def number(low: float, high: float) -> float:
        return round(float(rng.uniform(low, high)), 2)

    features = tuple(rng.choice(FEATURES, rng.integers(2, 5), replace=False).tolist())
    states = ["x", "y"][: rng.integers(1, 3)]
    rates = {}
    for state in states:
        term = str(rng.choice(TERMS)).format(a=state, b=rng.choice(states))
        rates[state] = f"-{number(0.3, 1.2)} * {state} + {number(0.2, 1.0)} * ({term})"
    start, keys, signals, events = [number(-1, 1) for _ in states], {"parameters": {"k": 0.5}}, {}, []
    rates["x"] += " - k * x"
    if {"input", "input delay"} & set(features):
        keys["inputs"], signals["u"] = {"u": [-1, 1]}, f"0.8 * sin({number(0.3, 1.5)} * t)"
        rates["x"] += " + past_u" if "input delay" in features else str(rng.choice([" + u", " + u * cos(x)"]))
    if "varied" in features:
        keys["parameters"]["mu"], keys["vary"] = 0.2, {"mu": [0, 1]}
        rates[states[-1]] += " + mu * tanh(x)"
    if "dose" in features:
        events.append((number(1, 4), "x", f"x + {number(0.3, 1)}"))
    if "set parameter" in features:
        events.append((number(4, 7), "k", f"{number(0.1, 1)}"))
    if "state delay" in features:
        rates[states[-1]] += f" + {rng.choice([-1, 1]) * number(0.1, 0.8)} * past_x"
    if "term in t" in features:
        rates["x"] += f" + {number(0.2, 1)} * cos({number(0.5, 3)} * t)"
    if "logarithm" in features:
        rates["n"], keys["logarithms"] = "n * (1 + 0.3 * tanh(x) - n)", ["n"]
        start.append(number(0.05, 1))
    if "angle" in features:
        rates["p"], keys["angles"] = f"{number(1.2, 2)} - 0.5 * sin(p) + 0.3 * x", ["p"]
        start.append(number(-3, 3))
    return Model(rates, keys, number(0.5, 2), Use(start, 10.0, signals, events=tuple(events)), features)


def draw_use(model: Model, rng: np.random.Generator) -> Use:
    """About half stay within what the spec declares, and the others go beyond it in one way or more."""

    def size() -> float:
        return round(float(rng.uniform(0.2, 1) if rng.random() < 0.75 else rng.uniform(1.5, 6)), 2)

    def signal(jump: float) -> str:
        pace = round(float(np.exp(rng.uniform(-1, 3))), 2)
        return str(rng.choice([f"{size()}", f"{size()} * sin({pace} * t)", f"{size()} * (t > {jump})"]))

    duration = round(model.own.duration * float(rng.choice([0.3, 1, 1, 3])), 2)
    jump = round(float(rng.uniform(0.1, 0.9)) * duration, 3) + 1e-4
    signals = {name: signal(jump) for name in (*model.own.signals, *model.keys.get("vary", ()))}
    events = [(time + 0.013, name, value) for time, name, value in model.own.events if name == "k"]
    if "dose" in model.features:
        events += [(round(float(time), 3) + 2e-4, "x", f"x + {size()}") for time in rng.uniform(0, duration, 2)]
    history = {}
    if "state delay" in model.features and rng.random() < 0.5:
        history["x"] = f"{size()} * cos({size()} * t)"
    start = [round(value * size(), 3) for value in model.own.start]
    return Use(start, duration, signals, (jump,), tuple(events), history, int(rng.choice([4, 50, 400])))


def true_orbit(model: Model, use: Use) -> Callable[[np.ndarray], np.ndarray]:
    """By the method of steps, with a stop wherever anything may jump."""
    states, parameters = list(model.rates), dict(model.keys["parameters"])
    texts = {name: compile(text, name, "eval") for name, text in (model.rates | use.signals).items()}
    history = compile(use.history.get("x", repr(use.start[0])), "history", "eval")
    begins: list[float] = []
    pieces: list[Any] = []

    def at(t: float) -> np.ndarray:
        return pieces[bisect.bisect_right(begins, t) - 1](t)

    def rate(t: float, q: np.ndarray, inside: tuple[float, float]) -> list[float]:
        t = float(np.clip(t, *inside))
        known = NAMES | parameters | dict(zip(states, q)) | {"t": t}
        known |= {name: eval(texts[name], NAMES | {"t": t}) for name in use.signals}
        then = t - model.lag
        if "state delay" in model.features:
            known["past_x"] = at(then)[0] if then >= 0 else eval(history, NAMES | {"t": then})
        if "input delay" in model.features:
            known["past_u"] = eval(texts["u"], NAMES | {"t": max(then, 0.0)})
        return [eval(texts[state], known) for state in states]

    marks = [0, *use.jumps, *(time for time, _, _ in use.events)]
    stops = np.add.outer(marks, model.lag * np.arange(use.duration // model.lag + 2)).ravel()
    stops = np.union1d(stops[stops < use.duration].round(9), use.duration)
    q = np.array(use.start, float)
    for begin, end in zip(stops, stops[1:]):
        for time, name, value in use.events:
            if abs(time - begin) < 1e-8:
                new = eval(value, parameters | dict(zip(states, q)))
                parameters |= {name: new} if name in parameters else {}
                q = np.where(np.array(states) == name, new, q)
        inside = (begin + 1e-11, end - 1e-11)
        solved = solve_ivp(rate, (begin, end), q, "DOP853", dense_output=True, args=(inside,), rtol=1e-9, atol=1e-10)
        begins.append(begin)
        pieces.append(solved.sol)
        q = solved.y[:, -1]
    return lambda times: np.array([at(t) for t in times])


def least_ranges(model: Model, network: rnnsynth.Network) -> np.ndarray:
    """As docs/method/checks.md gives them: a tenth of the spec's range, and a hundredth of the region's width."""
    domain = network.metrics["domain"]
    limits = {"n": np.exp(domain.get("log(n)", 0)), "p": [0, 2 * np.pi]} | domain
    widths = np.array([np.ptp(limits[state]) for state in model.rates])
    along_the_spec = np.ptp(true_orbit(model, model.own)(np.linspace(0, model.own.duration, 1001)), axis=0)
    return np.maximum(0.1 * np.minimum(along_the_spec, widths), 0.01 * widths)


class Outcome(NamedTuple):
    error: float  # against SciPy; infinite if the run was refused or failed
    warnings: int
    reported: float  # the run's own figure
    case: str

    @property
    def kind(self) -> str:
        is_wrong = self.error > LIMIT
        if abs(self.error / LIMIT - 1) < BORDER:
            is_wrong = bool(self.warnings)
        return f"{'wrong' if is_wrong else 'right'} and {'warned of' if self.warnings else 'silent'}"


def outcomes(seed: int, number: int, uses: int = USES, **keys: Any) -> list[Outcome]:
    """Of one system. `keys` go into the spec of one with a delay."""
    rng = np.random.default_rng([seed, number])
    model = draw_model(rng)
    if "past_" in str(model.rates):
        model = replace(model, keys=model.keys | keys)
    with warnings.catch_warnings(action="ignore"):
        network = rnnsynth.synthesize(model.system(), proofs=False)
    least, results = least_ranges(model, network), []
    for use in (draw_use(model, rng) for _ in range(uses)):
        given = {"inputs": use.signals, "events": as_plan(use.events), "history": use.history}
        case = f"{model}, {use}"
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                orbit = network.simulate(use.start, use.duration, step=use.duration / use.rows, **given)
            except rnnsynth.IntegrationError:
                results.append(Outcome(np.inf, 1, np.inf, case))
                continue
        true = true_orbit(model, use)
        looked_at = np.union1d(np.linspace(0, use.duration, 2001), [t for t, _, _ in use.events if t < use.duration])
        scales = np.maximum(np.ptp(true(looked_at), axis=0), least)
        error = float((np.abs(orbit.states - true(orbit.t)) / scales).max())
        results.append(Outcome(error, len(caught), orbit.error, case))
    return results


def run() -> Iterator[Row]:
    seed = int(os.environ.get("RNNSYNTH_SEED", 1))
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        results = [each for some in pool.map(outcomes, [seed] * SYSTEMS, range(SYSTEMS)) for each in some]
    counts = Counter(each.kind for each in results)
    mistakes = ("wrong and silent", "right and warned of")
    for each in results:
        if each.kind in mistakes or each.warnings > 1:
            print(each, file=sys.stderr)
    for kind in ("right and silent", "wrong and warned of"):
        yield Row(f"Of {len(results)} runs away from the spec: {kind}", str(counts[kind]))
    for kind in mistakes:
        yield Row(f"Of {len(results)} runs away from the spec: {kind}", str(counts[kind]), "0", not counts[kind])

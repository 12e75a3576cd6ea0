"""Recipe precise beside gradient training: recipe paper, and a neural ODE trained through time."""

import itertools
import time
from collections.abc import Iterator

import numpy as np
import torch
from torchdiffeq import odeint

import rnnsynth
from benchmarks.common import (
    LORENZ_EXPONENT,
    POLYNOMIAL_SYSTEMS,
    Row,
    held_out,
    lorenz_rate,
    lorenz_starts,
    scipy_orbit,
    timed,
    valid_time,
)
from rnnsynth.choices import resolve_settings
from rnnsynth.fitted.lowering import plain_system
from rnnsynth.pipeline.sample import sample
from rnnsynth.pipeline.train import train

OTHER_SYSTEMS = ("fixed_point", "two_fixed_points", "four_fixed_points", "duffing")


def histories(name: str, **choices: object) -> list[np.ndarray]:
    system, settings = plain_system(rnnsynth.load_system(name)), resolve_settings(choices)
    return [fit.history for fit in train(system, sample(system, settings), settings).fits]


def against_adam() -> Iterator[Row]:
    for name in (*POLYNOMIAL_SYSTEMS, *OTHER_SYSTEMS):
        adam, ours = histories(name, recipe="paper"), histories(name, tau=1)
        slow = sum(history[-1, 0] for history in adam)
        quick = sum(min(mine[mine[:, 2] <= theirs[-1, 2], 0], default=np.inf) for mine, theirs in zip(ours, adam))
        result = f"{quick:.3f} s against {slow:.0f} s: {slow / quick:.0f} times sooner"
        yield Row(f"`{name}`, time to recipe paper's final largest error", result, "100 times", slow / quick >= 100)


def neural_ode(system: rnnsynth.System, seconds: float, rate: float, steps: int) -> tuple[float, float]:
    """E_max and valid time after training on orbits of `steps` steps, from all over the domain."""
    region, points, rates = held_out(system)
    torch.manual_seed(0)
    layers = torch.nn.Sequential(torch.nn.Linear(3, 60), torch.nn.Tanh(), torch.nn.Linear(60, 3)).double()
    speed, times = torch.tensor(np.abs(rates).std(axis=0) / region.half), np.arange(steps + 1) * 0.01
    starts = region.uniform(2000, np.random.default_rng(0))
    data = torch.tensor(region.to_unit(np.array([scipy_orbit(lorenz_rate, start, times, 1e-9) for start in starts])))
    optimizer, began = torch.optim.Adam(layers.parameters(), rate), time.perf_counter()
    while (share := (time.perf_counter() - began) / seconds) < 1:
        optimizer.param_groups[0]["lr"] = rate * (1 + np.cos(np.pi * share)) / 2
        batch = data[torch.randint(len(data), (128,))].transpose(0, 1)
        loss = (
            (odeint(lambda _, y: speed * layers(y), batch[0], torch.tensor(times), method="rk4") - batch)
            .square()
            .mean()
        )
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    with torch.no_grad():
        error = np.linalg.norm(
            (speed * layers(torch.tensor(region.to_unit(points)))).numpy() * region.half - rates, axis=1
        )
        times, starts = np.linspace(0, 12, 1201), lorenz_starts(20, 1)
        paths = odeint(lambda _, y: speed * layers(y), torch.tensor(region.to_unit(starts)), torch.tensor(times))
    true = np.array([scipy_orbit(lorenz_rate, start, times) for start in starts])
    return error.max(), valid_time(
        times, true, paths.transpose(0, 1).numpy() * region.half + region.middle, LORENZ_EXPONENT
    )


def run() -> Iterator[Row]:
    yield from against_adam()
    system = rnnsynth.load_system("lorenz")
    network, seconds = timed(lambda: rnnsynth.synthesize(system, tau=1, proofs=False))
    tried = [neural_ode(system, 10 * seconds, *setting) for setting in itertools.product((0.01, 0.03, 0.1), (1, 5))]
    result = f"E_max {min(e for e, _ in tried):.2g} (ours {network.metrics['e_max']:.1e}), "
    result += f"valid time {max(v for _, v in tried):.1f}"
    yield Row(
        f"Lorenz neural ODE, m = 60, best of 6 settings of {10 * seconds:.0f} s each (ours {seconds:.1f} s)", result
    )

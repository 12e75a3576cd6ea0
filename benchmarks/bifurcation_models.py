"""Models with a varied parameter. Each has its equations, its parameters, the range, a start and a duration."""

from typing import Any

import rnnsynth


def _morris_lecar(calcium: float, v3: float, v4: float, phi: float) -> dict[str, str]:
    """Rinzel & Ermentrout (1998)."""
    currents = f"I - 2 * (v + 60) - 8 * w * (v + 84) - {calcium} * (1 + tanh((v + 1.2) / 18)) / 2 * (v - 120)"
    return {
        "v": f"({currents}) / 20",
        "w": f"{phi} * cosh((v - {v3}) / {2 * v4}) * ((1 + tanh((v - {v3}) / {v4})) / 2 - w)",
    }


# name: (equations, parameter, its default, its range, a start, the duration)
MODELS: dict[str, tuple[Any, ...]] = {
    "FitzHugh-Nagumo": ({"v": "v - v^3/3 - w + I", "w": "0.08*(v + 0.7 - 0.8*w)"}, "I", 0.5, (0, 2), [-1, 1], 200),
    "Lorenz": ({"x": "10*(y - x)", "y": "x*(rho - z) - y", "z": "x*y - 8/3*z"}, "rho", 28, (0.5, 30), [1, 1, 1], 40),
    "Rössler": ({"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - c)"}, "c", 3, (2, 4.5), [1, 1, 0], 200),
    "Brusselator": ({"x": "1 - (b + 1)*x + x^2*y", "y": "b*x - x^2*y"}, "b", 2.5, (1, 3), [1, 1], 50),
    "Morris-Lecar I": (_morris_lecar(4, 12, 17.4, 1 / 15), "I", 50, (-20, 130), [-30, 0.1], 500),
    "Morris-Lecar II": (_morris_lecar(4.4, 2, 30, 0.04), "I", 100, (0, 300), [-30, 0.1], 500),
    "Bautin's normal form": (
        {"x": "x*(mu + x^2 + y^2 - (x^2 + y^2)^2) - y", "y": "y*(mu + x^2 + y^2 - (x^2 + y^2)^2) + x"},
        "mu", 0.1, (-0.5, 0.4), [1.2, 0], 40,
    ),
    "Langford": (
        {"x": "(z - 0.7)*x - 3.5*y", "y": "3.5*x + (z - 0.7)*y", "z": "0.6 + a*z - z^3/3 - (x^2 + y^2)*(1 + 0.25*z)"},
        "a", 0.5, (-1, 0.75), [0.5, 0, 0.5], 100,
    ),
    "Rosenzweig-MacArthur": (
        {"n": "n*(1 - n/k) - n*p/(1 + n)", "p": "p*(n/(1 + n) - 0.4)"}, "k", 2, (0.4, 3), [0.5, 0.5], 150,
    ),
    "A switching gene": ({"x": "s + 2*x^2/(1 + x^2) - 1.05*x"}, "s", 0.05, (0.01, 0.3), [0.1], 40),
    "Wilson-Cowan": (
        {"e": "-e + 1/(1 + exp(-(12*e - 10*i + p)))", "i": "-i + 1/(1 + exp(-(10*e - 2*i - 4)))"},
        "p", 0, (-6, 6), [0.3, 0.2], 40,
    ),
}  # fmt: skip


def system_of(name: str) -> rnnsynth.System:
    equations, parameter, default, limits, start, duration = MODELS[name]
    keys = {"parameters": {parameter: default}, "vary": {parameter: limits}}
    return rnnsynth.define_system(equations, initial_states=[start], duration=duration, **keys)

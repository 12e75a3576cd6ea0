"""Small continuous-time recurrent networks that follow a dynamical system. What is listed here is the public API."""

import importlib
from typing import TYPE_CHECKING, Any

from rnnsynth.errors import InputError, IntegrationError, RnnsynthError, RnnsynthWarning, TrainingError
from rnnsynth.version import __version__

if TYPE_CHECKING:
    from rnnsynth.api import *  # noqa: F403

# ruff: noqa: F405
__all__ = [
    "Certificate",
    "Diagram",
    "FixedPoint",
    "FixedPoints",
    "InputError",
    "IntegrationError",
    "Network",
    "Orbits",
    "Prediction",
    "Readout",
    "Recording",
    "RnnsynthError",
    "RnnsynthWarning",
    "StressResult",
    "System",
    "TrainingError",
    "__version__",
    "bifurcations",
    "certify",
    "couple",
    "define_system",
    "export",
    "fit_readout",
    "fixed_points",
    "load",
    "load_recording",
    "load_system",
    "plot",
    "spikes",
    "stress",
    "synthesize",
    "to_brian2",
    "to_casadi",
    "to_torch",
]


if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> Any:
        # Loaded on first use, so that `--help` and each workflow job import only what they need.
        if name not in __all__:
            raise AttributeError(f"module 'rnnsynth' has no attribute {name!r}")
        return getattr(importlib.import_module("rnnsynth.api"), name)


def __dir__() -> list[str]:
    return __all__

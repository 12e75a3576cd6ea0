"""Tasks that a circuit or a spiking network must do, and how well it does them."""

import numpy as np

import rnnsynth


def context_task() -> rnnsynth.System:
    return rnnsynth.define_system(
        {
            "left": "-left + sigmoid(6 * left - 5 * right - 1 + evidence)",
            "right": "-right + sigmoid(6 * right - 5 * left - 1 - evidence)",
        },
        definitions={"evidence": "context * motion + (1 - context) * colour"},
        inputs={"motion": [-0.4, 0.4], "colour": [-0.4, 0.4], "context": [0, 1]},
        signals={"motion": 0.1, "colour": 0, "context": 1},
        initial_states=[[0.1, 0.1]],
        duration=10,
    )


def agreement(network: rnnsynth.Network) -> float:
    """Return the share of 400 fresh trials in which the network chooses as the equations do."""
    rng = np.random.default_rng(1)
    stimuli = rng.uniform(-0.4, 0.4, (400, 2))
    inputs = [
        {"motion": motion, "colour": colour, "context": trial % 2} for trial, (motion, colour) in enumerate(stimuli)
    ]
    choices = []
    for model in (network, context_task()):
        ends = model.simulate([0.1, 0.1], 10, inputs=inputs, step=10, tolerance=1e-7, check=False).states[:, -1]
        choices.append(ends[:, 0] > ends[:, 1])
    return float(np.mean(choices[0] == choices[1]))


def integrator() -> rnnsynth.System:
    """Return a bounded integrator of a filtered input, which holds its value x while u is 0."""
    equations = {"x": "3 * (1 - x^2) * m", "m": "(u - m) / 0.05"}
    return rnnsynth.define_system(equations, inputs={"u": [-1, 1]}, initial_states=[[0, 0]], duration=4)


def drift(network: rnnsynth.Network) -> float:
    """Return the RMS change of x in one unit of time without input, over 5 trials from each of 17 values."""
    starts = np.column_stack([np.linspace(-0.8, 0.8, 17), np.zeros(17)])
    x = network.simulate(starts, 1, inputs={"u": 0}, trials=5, step=1, check=False)["x"]
    return float(np.sqrt(np.mean((x[:, -1] - x[:, 0]) ** 2)))

"""Draws decision.png for docs/decision.md: `python docs/img/draw_decision.py`."""

from pathlib import Path

import numpy as np
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

import rnnsynth
from rnnsynth.figures import style
from rnnsynth.network.dense import dense_weights

system = rnnsynth.define_system(
    {
        "left": "-left + sigmoid(6 * left - 5 * right - 1 + evidence)",
        "right": "-right + sigmoid(6 * right - 5 * left - 1 - evidence)",
    },
    inputs={"evidence": [-0.4, 0.4]},
    signals={"evidence": "0.1"},
    noise={"left": 0.05, "right": 0.05},
    initial_states=[[0.1, 0.1], [0.05, 0.2]],
    duration=10,
)
network = rnnsynth.synthesize(system, recipe="robust", hidden_units=100, excitatory=0.8)
EVIDENCE = np.linspace(-0.3, 0.3, 7)


def behaviour(model, evidence):
    """The share of choices to the left, and the mean time until one side leads by a half."""
    trials = model.simulate([0.1, 0.1], 10, inputs={"evidence": evidence}, trials=400, step=0.02)
    lead = trials["left"] - trials["right"]
    decided = np.abs(lead) > 0.5
    return (lead[:, -1] > 0).mean(), trials.t[decided.argmax(axis=1)][decided.any(axis=1)].mean()


figure = Figure((8, 6), layout="constrained")
(weights, activity), panels = figure.subplots(2, 2)
W = dense_weights(network)["W"][2:, 2:]
scale = SymLogNorm(0.1, vmin=-np.abs(W).max(), vmax=np.abs(W).max())
figure.colorbar(weights.imshow(W, cmap="RdBu_r", norm=scale), ax=weights)
weights.set(title="Recurrent weights", xlabel="from unit", ylabel="to unit")

trial = network.simulate([0.1, 0.1], 10, inputs={"evidence": 0.1}, hidden=True)
rates = network.sigma(trial.hidden + 0.1 * network.B_in[:, 0])
for units, color, label in ((slice(80), "#b2182b", "excitatory"), (slice(80, None), "#2166ac", "inhibitory")):
    activity.plot(trial.t, rates[:, units], color=color, linewidth=0.4, alpha=0.6)[0].set_label(label)
activity.set(title="The units in one trial", xlabel="time", ylabel="rate")
activity.legend(frameon=False, loc="upper left", ncols=2)
activity.set_ylim(top=1.2 * rates.max())

exact = rnnsynth.synthesize(system, proofs=False)
for model, look, label in (
    (exact, {"color": style.MUTED}, "equations"),
    (network, {"ls": "", "marker": "o"}, "circuit"),
):
    for axes, values in zip(panels, np.transpose([behaviour(model, evidence) for evidence in EVIDENCE])):
        axes.plot(EVIDENCE, values, label=label, **look)
panels[0].set(title="Psychometric curve", xlabel="evidence", ylabel="share of choices to the left")
panels[1].set(title="Reaction times", xlabel="evidence", ylabel="mean time to decide")
panels[0].legend(frameon=False)
figure.savefig(Path(__file__).with_name("decision.png"), dpi=110)

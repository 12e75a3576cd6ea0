"""The picture of the method: units that add up to a field, as a layer and as a recurrent network."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import rnnsynth
from rnnsynth.figures import style

Place = tuple[float, float]


def arrow(axes: Axes, start: Place, end: Place, color: str = style.MUTED, bend: float = 0.0) -> None:
    look = {"arrowstyle": "-|>", "color": color, "shrinkA": 10, "shrinkB": 10, "linewidth": 0.7}
    axes.annotate("", end, start, arrowprops=look | {"connectionstyle": f"arc3,rad={bend}"})


def column(axes: Axes, x: float, names: list[str], color: str) -> list[Place]:
    places = [(x, (len(names) - 1) / 2 - row) for row in range(len(names))]
    for place, name in zip(places, names):
        axes.plot(*place, "o", markersize=19, color="white", markeredgecolor=color)
        axes.text(*place, name, ha="center", va="center")
    return places


def join(axes: Axes, starts: list[Place], ends: list[Place]) -> None:
    for start in starts:
        for end in ends:
            arrow(axes, start, end)


def draw_method(figure: Figure) -> None:
    system = rnnsynth.define_system({"x": "-sin(x)"}, domain={"x": [-3, 3]}, initial_states=[2], duration=5)
    network, x = rnnsynth.synthesize(system, hidden_units=3, tau=1e3, max_weight=9), np.linspace(-3, 3, 200)
    row, fit, recast = style.panels(figure, "", 1, 3, (8.4, 2.9))
    row.set(title="1. Units add up to the field", xlabel="q")
    row.plot(x, -np.sin(x), **style.TRUE_LINE, label="F(q) = −sin q")
    shares = network.A * np.tanh(x[:, None] * network.B.T + network.theta)
    row.plot(x, shares, ":", color=style.MUTED, label=["each unit's share", None, None])
    row.plot(x, shares.sum(axis=1), **style.NETWORK_LINE, label="their sum")
    row.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)

    hidden = column(fit, 1, ["σ"] * 3, style.NETWORK)
    join(fit, column(fit, 0, ["$q_1$", "$q_2$"], "black"), hidden)
    join(fit, hidden, column(fit, 2, ["$F_1$", "$F_2$"], style.TRUE))
    fit.text(0.5, 1.15, "B, θ", ha="center")
    fit.text(1.5, 1.15, "A", ha="center")

    hidden = column(recast, 0.8, ["$η_1$", "$η_2$", "$η_3$"], style.NETWORK)
    join(recast, hidden, column(recast, 2, ["$ω_1$", "$ω_2$"], style.TRUE))
    for i, j in ((0, 1), (1, 2), (0, 2)):
        arrow(recast, hidden[i], hidden[j], style.ACCENT, 0.55 + 0.25 * (j - i))
        arrow(recast, hidden[j], hidden[i], style.ACCENT, -0.25 - 0.2 * (j - i))
    recast.text(0.1, 0.9, "B A", color=style.ACCENT, ha="center")
    recast.text(1.45, 1.15, "A", ha="center")
    for axes, title in ((fit, "2. That is one hidden layer"), (recast, "3. Its arguments become recurrent units")):
        axes.set(title=title, xlim=(-0.3, 2.3), ylim=(-1.5, 1.5))
        axes.set_axis_off()

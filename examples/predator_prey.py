import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import rnnsynth


def rates(t, q):
    prey, predators = q
    return [prey * (1 - 0.5 * predators), predators * (0.4 * prey - 0.8)]


t = np.linspace(0, 30, 151)
rows = solve_ivp(rates, (0, 30), [5, 2], t_eval=t, rtol=1e-9).y
rows *= np.random.default_rng(0).normal(1, 0.03, rows.shape)
recording = rnnsynth.load_recording({"t": t, "prey": rows[0], "predators": rows[1]})
network = rnnsynth.synthesize(recording, identification="lotka_volterra")

orbit = network.simulate([4, 2], duration=15)
true = solve_ivp(rates, (0, 15), [4, 2], t_eval=orbit.t, rtol=1e-9).y

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), width_ratios=(1, 2), layout="constrained")
left.plot(*rows, ".", color="black", markersize=3)
left.plot(orbit["prey"], orbit["predators"])
left.set(xlabel="prey", ylabel="predators", title="the record, and the new orbit")
right.plot(orbit.t, true[0], color="silver", linewidth=4, label="truth")
right.plot(orbit.t, orbit["prey"], label="network")
right.set(xlabel="time", ylabel="prey")
figure.legend(loc="outside right upper")
plt.show()

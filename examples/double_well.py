import matplotlib.pyplot as plt
import numpy as np

import rnnsynth

system = rnnsynth.define_system({"x": "x - x^3"}, noise={"x": 0.5}, initial_states=[[-1], [1]], duration=50)
network = rnnsynth.synthesize(system)
trials = network.simulate([[-1], [1]], duration=200, step=0.1, trials=100)

x = np.linspace(-2, 2, 201)
density = np.exp((x**2 - x**4 / 2) / 0.5**2)
density /= np.trapezoid(density, x)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), width_ratios=(3, 1), sharey=True, layout="constrained")
left.plot(trials.t, trials["x"][0], linewidth=0.6)
left.set(xlabel="time", ylabel="x")
right.hist(trials["x"].ravel(), 60, density=True, orientation="horizontal", label="network")
right.plot(density, x, color="black", label="theory")
right.set(xlabel="density")
figure.legend(loc="outside right upper")
plt.show()

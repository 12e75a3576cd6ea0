import matplotlib.pyplot as plt
import numpy as np

import rnnsynth

system = rnnsynth.define_system(
    {"phi": "v", "v": "-sin(phi) - 0.15 * v"}, angles=["phi"], initial_states=[[0, 5], [0, -5]], duration=60
)
network = rnnsynth.synthesize(system)
orbits = network.simulate([[0, speed] for speed in np.linspace(1.5, 5, 8)], duration=60)

figure, axes = plt.subplots(figsize=(9, 3), layout="constrained")
axes.plot(orbits["phi"].T / (2 * np.pi), orbits["v"].T, linewidth=0.9)
axes.set(xlabel="angle, in turns", ylabel="angular speed")
plt.show()

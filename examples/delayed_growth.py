import matplotlib.pyplot as plt

import rnnsynth

system = rnnsynth.define_system(
    {"n": "r * n * (1 - delay(n, 1))"},
    parameters={"r": 1.5},
    vary={"r": [1, 2]},
    initial_states=[[0.5]],
    duration=40,
)
network = rnnsynth.synthesize(system, proofs=False)

figure, axes = plt.subplots(figsize=(9, 3), layout="constrained")
for r in (1.1, 1.45, 1.8):
    orbit = network.simulate([0.5], duration=40, parameters={"r": r})
    axes.plot(orbit.t, orbit["n"], label=f"r = {r}")
axes.set(xlabel="time", ylabel="population")
figure.legend(loc="outside right upper")
plt.show()

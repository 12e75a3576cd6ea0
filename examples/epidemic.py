import matplotlib.pyplot as plt

import rnnsynth

system = rnnsynth.define_system(
    {"S": "-beta * S * I", "I": "beta * S * I - 0.2 * I"},
    parameters={"beta": 0.5},
    events=[{"at": 40, "set": {"beta": 0.15}}],
    logarithms=["I"],
    domain={"S": [0.3, 1.05], "I": [1e-8, 0.2]},
    initial_states=[[1, 1e-6]],
    duration=100,
)
network = rnnsynth.synthesize(system, proofs=False)

figure, axes = plt.subplots(figsize=(9, 3), layout="constrained")
for day in (20, 30, 40):
    orbit = network.simulate([1, 1e-6], 100, events=[{"at": day, "set": {"beta": 0.15}}])
    axes.semilogy(orbit.t, orbit["I"], label=f"lockdown on day {day}")
axes.set(xlabel="day", ylabel="share infected")
axes.legend(loc="upper left")
plt.show()

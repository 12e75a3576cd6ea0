import matplotlib.pyplot as plt

import rnnsynth

system = rnnsynth.define_system({"x": "v", "v": "(1 - x^2) * v - x"}, initial_states=[[2, 0]], duration=20)

figure, axes = plt.subplots(figsize=(9, 3), layout="constrained")
errors = {}
for recipe in ("precise", "robust"):
    network = rnnsynth.synthesize(system, recipe=recipe, hidden_units=40, proofs=False)
    errors[recipe] = rnnsynth.stress(network)
    curve = errors[recipe]["stress"]["weights"]
    axes.loglog(curve["levels"], curve["median"], "o-", label=recipe)
axes.set(xlabel="relative fault in each weight", ylabel="orbit error, in radii")
axes.legend()
plt.show()

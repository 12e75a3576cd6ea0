import matplotlib.pyplot as plt

import rnnsynth

neuron = rnnsynth.synthesize("fitzhugh_nagumo", proofs=False)
# The state v of the network with the label "a" becomes a_v.
links = {"a_v": "0.02 * (b_v - a_v)", "b_v": "0.02 * (a_v - b_v)"}
pair = rnnsynth.couple({"a": neuron, "b": neuron}, links)
orbit = pair.simulate([-1.2, -0.6, -1.7, 0.6], duration=300, inputs={"a_I": 0.5, "b_I": 0.5})

figure, axes = plt.subplots(figsize=(9, 3), layout="constrained")
axes.plot(orbit.t, orbit["a_v"], label="a")
axes.plot(orbit.t, orbit["b_v"], label="b")
axes.set(xlabel="time", ylabel="voltage")
figure.legend(loc="outside right upper", title="neuron")
plt.show()

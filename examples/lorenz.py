import matplotlib.pyplot as plt
from scipy.integrate import solve_ivp

import rnnsynth


def lorenz(t, q):
    x, y, z = q
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


network = rnnsynth.synthesize("lorenz", tau=1, proofs=False)
orbit = network.simulate([1, 1, 20], duration=50, step=0.005)
true = solve_ivp(lorenz, (0, 50), [1, 1, 20], "DOP853", orbit.t, rtol=1e-13, atol=1e-13).y

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), width_ratios=(1, 2), layout="constrained")
left.plot(orbit["x"], orbit["z"], linewidth=0.4)
left.set(xlabel="x", ylabel="z")
right.plot(orbit.t, true[0], color="silver", linewidth=3, label="equations")
right.plot(orbit.t, orbit["x"], linewidth=0.8, label=f"network of {network.hidden_units} hidden units")
right.set(xlabel="time", ylabel="x", ylim=(-20, 27))
right.legend(ncols=2, loc="upper right")
plt.show()

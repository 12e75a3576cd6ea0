description: A FitzHugh-Nagumo neuron with an input current
parameters: {a: 0.7, b: 0.8, epsilon: 0.08}
inputs: {I: [-0.5, 2]}
signals: {I: 0.5 * heaviside(t - 20)}
equations:
  v: v - v^3 / 3 - w + I
  w: epsilon * (v + a - b * w)
domain: {v: [-3, 3], w: [-1.5, 3]}
initial_states: [[-1.2, -0.6]]
duration: 150

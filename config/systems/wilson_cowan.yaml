description: Excitatory and inhibitory populations that oscillate under a drive P (Wilson & Cowan 1972)
parameters: {w_ee: 16, w_ei: 12, w_ie: 15, w_ii: 3}
definitions:
  S(x, gain, threshold): sigmoid(gain * (x - threshold)) - sigmoid(-gain * threshold)
inputs: {P: [0.5, 2]}
signals: {P: 1.25}
equations:
  E: -E + (1 - E) * S(w_ee * E - w_ei * I + P, 1.3, 4)
  I: -I + (1 - I) * S(w_ie * E - w_ii * I, 2, 3.7)
domain: {E: [-0.05, 0.5], I: [-0.05, 0.5]}
initial_states: [[0.1, 0.05]]
duration: 40
tolerance: 1e-4

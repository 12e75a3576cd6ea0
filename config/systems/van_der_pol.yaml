description: Example 4, the Van der Pol oscillator
parameters: {mu: 1, omega: 1}
equations:
  x: v
  v: -mu * (x^2 - 1) * v - omega^2 * x
domain: {x: [-3, 3], v: [-4, 4]}
initial_states: [[0.5, 0], [-2.5, 3], [2.5, -3]]
duration: 40
hidden_units: 50
paper_samples: 1.6e7

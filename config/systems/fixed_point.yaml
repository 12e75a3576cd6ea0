description: Example 1, a fixed point attractor
parameters: {a: -0.2, b: -0.3}
equations:
  x: a * x
  y: b * y
domain: {x: [-1, 1], y: [-1, 1]}
initial_states: [[0.9, 0.9], [0.9, -0.9], [-0.9, 0.9], [-0.9, -0.9]]
duration: 40
hidden_units: 3
paper_samples: 2.5e5

description: Example 2, two copies of Example 1 joined across x = 0
parameters: {a: -0.2, b: -0.3, p: 0.5, width: 0.25}
equations:
  x: regularize(x, width, a * (x + p), a * (x - p))
  y: regularize(x, width, b * y, b * y)
domain: {x: [-1, 1], y: [-1, 1]}
initial_states: [[0.9, 0.9], [0.9, -0.9], [-0.9, 0.9], [-0.9, -0.9], [0.1, 0.8], [-0.1, 0.8]]
duration: 40
hidden_units: 7
paper_samples: 1.6e7

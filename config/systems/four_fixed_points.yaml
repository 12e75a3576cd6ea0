description: Example 2, four copies of Example 1 joined across x = 0 and y = 0
parameters: {a: -0.2, b: -0.3, p: 0.5, width: 0.25}
definitions:
  join(sw, se, nw, ne): regularize(y, width, regularize(x, width, sw, se), regularize(x, width, nw, ne))
equations:
  x: join(a * (x + p), a * (x - p), a * (x + p), a * (x - p))
  y: join(b * (y + p), b * (y + p), b * (y - p), b * (y - p))
domain: {x: [-1, 1], y: [-1, 1]}
initial_states:
  [[0.9, 0.9], [0.9, -0.9], [-0.9, 0.9], [-0.9, -0.9], [0.1, 0.1], [0.1, -0.1], [-0.1, 0.1], [-0.1, -0.1]]
duration: 40
hidden_units: 9
paper_samples: 1.6e7

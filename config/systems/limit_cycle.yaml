description: Example 3, a circular limit cycle
parameters: {r: 1}
equations:
  x: -y + x * (r^2 - x^2 - y^2)
  y: x + y * (r^2 - x^2 - y^2)
domain: {x: [-1.5, 1.5], y: [-1.5, 1.5]}
initial_states: [[0.1, 0], [1.4, 1.4], [-1.4, 0.5]]
duration: 40
hidden_units: 30
paper_samples: 1.6e7

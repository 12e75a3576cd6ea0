description: Example 6, the Rössler attractor
parameters: {a: 0.1, b: 0.1, c: 9}
equations:
  x: -y - z
  y: x + a * y
  z: b + z * (x - c)
domain: {x: [-18, 18], y: [-18, 18], z: [-1, 25]}
initial_states: [[10, 0, 0.1]]
duration: 80
hidden_units: 40
paper_samples: 2.7e7

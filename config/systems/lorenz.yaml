description: Example 6, the Lorenz attractor
parameters: {sigma: 10, rho: 28, beta: 8/3}
equations:
  x: sigma * (y - x)
  y: x * (rho - z) - y
  z: x * y - beta * z
domain: {x: [-22, 22], y: [-30, 30], z: [0, 55]}
initial_states: [[-5, -7, 20]]
duration: 80
hidden_units: 60
paper_samples: 2.7e7

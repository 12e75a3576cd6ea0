description: A ring of fixed points that remembers an angle, as the mean population vector of a head-direction circuit
parameters: {radius: 1, stiffness: 2}
definitions:
  pull: stiffness * (radius^2 - x^2 - y^2)
equations:
  x: pull * x
  y: pull * y
domain: {x: [-1.5, 1.5], y: [-1.5, 1.5]}
initial_states: [[0.1, 0.05], [-0.1, 0.2], [0.05, -0.2], [1.3, 1.2], [-1.4, -0.4], [1.4, -0.7]]
duration: 20

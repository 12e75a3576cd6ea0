description: Example 5, the Duffing oscillator forced by (5/8) cos t
parameters: {omega: 0.5, zeta: 0.1, alpha: 0.05}
definitions:
  spring(x): omega^2 * (x + alpha * x^3)
equations:
  x: v
  v: -2 * zeta * omega * v - spring(x)
domain: {x: [-4, 4], v: [-3, 3]}
initial_states: [[1, 0], [-2, 0.5]]
duration: 40
hidden_units: 10
paper_samples: 1.6e7
forcing:
  equations: {f: -g, g: f}
  domain: {f: [-0.75, 0.75], g: [-0.75, 0.75]}
  initial_state: [0.625, 0]
  drives: {v: f}
  hidden_units: 4

description: A damped pendulum
parameters: {g: 9.81, length: 1, damping: 0.25}
equations:
  θ: ω
  ω: -g / length * sin(θ) - damping * ω
domain: {θ: [-pi, pi], ω: [-7, 7]}
initial_states: [[2.8, 0], [-1, 2]]
duration: 20

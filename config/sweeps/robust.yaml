description: How the error under faults falls with the width, for networks trained for small and large faults
systems: [van_der_pol, ring_attractor]
settings: {recipe: robust, time_limit: 40}
grid:
  hidden_units: [25, 50, 100, 200, 400]
  weight_noise: [0.01, 0.03, 0.1]
proofs: false
figures: false

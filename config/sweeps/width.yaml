description: How the error falls as hidden units are added
systems: [limit_cycle, van_der_pol, rossler, lorenz]
settings: {tau: 1, time_limit: 30}
grid:
  hidden_units: [6, 9, 12, 18, 24, 36]
  seed: [0, 1, 2]
figures: false

description: Where fixed points shift and cycles die as τ falls, in both forms
systems: [fixed_point, two_fixed_points, four_fixed_points, limit_cycle, van_der_pol, duffing, rossler, lorenz]
grid:
  form: [paper, exact]
  tau: [1, 10, 1e2, 1e3, 1e5]
dynamics: true
proofs: false
figures: false

description: How much the error depends on the seed, for each recipe
systems: [fixed_point, two_fixed_points, van_der_pol]
grid:
  recipe: [paper, precise]
  seed: [0, 1, 2, 3, 4]
figures: false

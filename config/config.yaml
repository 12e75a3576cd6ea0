# The workflow's defaults. config/README.md lists every key; `--config key=value` overrides one.
paper:
  systems: [fixed_point, two_fixed_points, four_fixed_points, limit_cycle, van_der_pol, duffing, rossler, lorenz]
  recipes:
    paper: {}
    precise: {tau: 1}

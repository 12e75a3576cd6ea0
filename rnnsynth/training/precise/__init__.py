"""Recipe `precise` on equations: construction, then variable projection. docs/method/training.md describes it.

`trainer` runs three stages, and `regression` says how each judges a layer.

1. A layer is constructed from the equations (`directions`, `rows`, `construction`, `constructed`, `capped`).
2. If that is not accurate enough, variable projection improves it or starts afresh (`descents`).
3. If the network misses the spec's orbits, they join the fit (`judge`, `weighted`, `refinement`, `trials`). At last
   `conservation` makes it keep the system's totals.
"""

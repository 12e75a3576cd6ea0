"""The system that a network is fitted to: a plain driven ODE, and the rewrites that lead to it from the user's.

`system.py` defines that `FittedSystem`. `lowering.py` makes one in the user's own coordinates, and `rewriting.py` then
applies the `rewrites/` that the spec asks for, with `memories.py` for delays. `joining.py` makes one of several.

`periodicity.py` and `poles.py` check its field. `values.py`, `draws.py` and `orbits.py` give the cases and the orbits
on which it is fitted and judged.
"""

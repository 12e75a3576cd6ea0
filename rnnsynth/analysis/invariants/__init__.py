"""Fixed points, limit cycles, Lyapunov exponents and basins of an autonomous field: a system's or a network's.

The field is x' = f(x), with n states and the Jacobian J. Every distance is in scales, which are the half ranges of the
region unless a caller gives others.
"""

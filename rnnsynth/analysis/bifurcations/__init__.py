"""Branches of fixed points and of cycles along a parameter, with their special points.

In the order in which to read them:

    family              the field z' = f(z, p) of a system or a network, in unit coordinates
    continuation        how any curve G(y) = 0 is followed, and how a point on it is located
    branches            the results, in the user's units
    fixed_point_curve   G for fixed points
    branch_points       where two branches of fixed points cross, and the way from one to the other
    multiple_crossings  the same where several eigenvalues pass through 0 together
    equilibria          the search for all branches of fixed points
    collocation         G for cycles, and their Floquet multipliers
    cycle_seeds         the first cycle of a branch
    cycles              the search for all branches of cycles
    peaks               what long orbits do where no branch is stable
    memory_check        whether a delay's finite memory has the true stability
    diagram             all of that for a system and for its network, with their special points paired
"""

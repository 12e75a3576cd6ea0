"""The ways in which a user's system is rewritten before it is fitted, a file for each.

Simulation, coupling, exports and proofs ask these objects what a network's outputs and inputs stand for. SymPy is
imported only inside the methods that rewrite equations, so that a network can be run without it.
"""

"""The ways in which a user's system is rewritten before it is fitted, a file for each.

`base.py` says what every rewrite offers, and `coordinates.py` holds all those of one system. Simulation, coupling,
exports and proofs ask these objects what a network's outputs and inputs stand for.

SymPy is imported only inside the methods that rewrite equations, so that a network can be run without it.
"""

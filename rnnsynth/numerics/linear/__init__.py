"""Linear models in closed form: ARX, its reduction to fewer states, and the passage to continuous time.

Throughout, time is counted in evenly spaced rows, and a model has p outputs y, k inputs u and n states x.
"""

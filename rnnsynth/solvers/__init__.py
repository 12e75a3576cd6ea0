"""Orbits of any vector field, a system's or a network's. `driver.py` has the table of solvers."""

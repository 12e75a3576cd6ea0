"""The user's problem as it is written, and its true orbits.

These orbits judge every network, so nothing here may import a rewrite. import-linter holds the package to that.
"""

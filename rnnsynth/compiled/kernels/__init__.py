"""The loops that numba compiles. They allocate nothing and raise nothing: the caller provides every array.

Importing any of them imports numba, so only `compiled/build.py` does.
"""

"""The loops that numba compiles. They allocate nothing and raise nothing: the caller provides every array.

That is why they copy and add in explicit loops, and use none of NumPy's operations on whole arrays. A test such as
`not x < limit` is written that way so that it also holds for NaN.

Importing any of them imports numba, so only `compiled/build.py` does.
"""

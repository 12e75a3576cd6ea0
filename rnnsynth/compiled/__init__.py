"""Inner loops in machine code. `loader.py` is the entrance, and `kernels/` holds the loops, which numba compiles."""

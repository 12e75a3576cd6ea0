"""Inner loops in machine code.

loader.py         the entrance: a `Kernel` is a compiled function, bound to its arguments
arguments.py      the arrays that each kernel is given
kernels/          the loops themselves, in the Python that numba compiles
build.py          from such a loop to an object file
object_cache.py   where object files are kept between processes
layout.py         how arguments are laid out in memory for the machine code
"""

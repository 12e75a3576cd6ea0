"""Text to a checked expression, and an expression to a program. Nothing here knows of systems.

    text  ──syntax.py──▶  tree  ──scope.py──▶  SymPy expression  ──compiler.py──▶  program.py

`functions.py`, `arithmetic.py` and `rationals.py` build the expression's parts, and `printing.py` leads back to text.
`switches.py`, `conditions.py` and `terms_in_time.py` examine how an expression depends on time.
"""

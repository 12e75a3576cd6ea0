"""Exports that run a network outside Python: C, an FMU, ONNX and CasADi. docs/reference/code.md describes them.

model.py        the network as one plain ODE, and a step of it. Every form is made from this
trials.py       fresh trials under held inputs, as `simulate` runs them
plan.py         the number of substeps, and the verdict on a form's own error
observer.py     the gain with which measurements correct a recording's hidden states
c_text.py       the source and the header, from templates/
c_files.py      their check with a compiler, and their writing
fmu.py, onnx_model.py, casadi_function.py
"""

"""Orbits of any vector field, a system's or a network's.

Ordinary equations. A `Flow` goes in, and a `Solution` comes out.

    driver.py          `integrate`, the entrance, which chooses the solver
    flow.py            what a solver is given, and what it returns
    equations.py       a system of equations as a flow
    events.py          stops any solver at each event
    failures.py        why an orbit ends early

The compiled solver, which is the usual one. Its steps are in `compiled/kernels/`.

    native.py          shares the orbits of a batch among threads
    switching.py       chooses between DOP853 and Radau IIA along one orbit, and gives up a hopeless one
    stepper.py         calls the kernels, and counts their work
    methods.py         the coefficients and the scratch space of both methods; DOP853's are from tableau.py
    tapes.py           equations as data for the compiled interpreter
    callbacks.py       Python functions as fields

Its stand-in, for a field without a compiled form or a machine without a compiler.

    dop853.py          DOP853 in NumPy
    lsoda.py           SciPy's LSODA, for stiff orbits

Noise and spikes, on grids of steps that are fixed beforehand (grids.py).

    stochastic.py      Heun's method for Itô equations
    noisy_steps.py     the choice of its steps
    noisy_systems.py   a noisy system of equations as a stochastic flow
    spiking.py         integrate-and-fire neurons
    noisy_spiking.py   the same, with the system's noise
    membrane_noise.py  the random numbers of their potentials

These words have one meaning throughout:

    rate    the right-hand side of y' = rate(t, y). The "fastest rate" is the spectral radius of its Jacobian
    row     the states at one output time. An orbit's rows are its record
    stop    a time that no step may cross, such as a corner of an input
    pace    the mean length of an orbit's recent steps
"""

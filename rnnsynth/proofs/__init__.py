"""Proved bounds, rounding included. docs/method/guarantees.md gives the argument and what it assumes.

There are four claims. Each is stated at the head of its module, which uses the modules that are listed under it.

fit_error.py: the fitted field is within E_max of the true one, on the whole box.
    enclosures.py       Taylor models of the equations
    layers.py           Taylor models of the network's hidden layer
    search.py           branch and bound over the box

orbit_bound.py: the exact orbits of the system and of the network stay within a bound of each other.
    fields.py           both fields and their Jacobians, enclosed around given points
    continuity.py       where the equations are continuous
    pieces.py           polynomials that follow a computed orbit (step 1 of the documented argument)
    tube_terms.py       what one piece of time adds to the distance from those polynomials (steps 2 to 4)
    ellipsoids.py       the set that carries the distance from piece to piece (step 5)
    tubes.py            the tube that holds an exact orbit (steps 3 to 5, put together)
    orbit_pairs.py      the distance between two tubes (step 6)
    log_norm.py         how fast true orbits can part anywhere in the box, for the bound for all time
    signals.py          for how long the inputs stay within their ranges

fixed_points.py and cycles.py: near a fixed point or a stable cycle of the system, the network has one of the same type.
    neighbourhoods.py   a field on a small box, and Krawczyk's test

`premises.py` says which system and which box all of them are about. `rnnsynth.intervals` has the arithmetic. In its
terms, `up(...)` rounds a bound upwards, and a multiple of `UNIT` allows for that many roundings.

Where nothing is known, a bound is NaN or inf. Every comparison with NaN is false, so a condition is written in the form
that must hold, as in `if not bound < limit`.
"""

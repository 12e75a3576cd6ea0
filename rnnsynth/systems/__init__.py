"""What a spec says, in the form that the user's problem (`truth/`) and the fitted system (`fitted/`) share.

A spec is read in three steps:

1. `spec.py` checks its keys and their types.
2. `declarations.py` checks its names, ranges, starts and events. It is helped by `names.py`, `starts.py`, `varying.py`,
   `conditions.py` and `schedules.py`.
3. `parsing.py` turns its rates and its noise into SymPy expressions, from which `delays.py` takes the delays out.

The other modules hold what is made of a spec, and are imported without SymPy:

- the equation: `ode.py`, `fields.py`, `functions.py`, `noise.py`, `boundaries.py` and `lags.py`
- what is done to it in a run: `signals.py`, `drawn_signals.py`, `events.py` and `treatments.py`
- where it is fitted: `regions.py`

A `place` is the text by which a message points into the spec, such as "equations.x" or "events[2].at".
"""

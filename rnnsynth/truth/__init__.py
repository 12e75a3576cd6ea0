"""The user's problem as it is written, and its true orbits.

`build.py` and `joining.py` make a `Problem`. An `Experiment` follows its orbits under one treatment, with the help of
`event_loop.py` for events, `method_of_steps.py` for delays, `troughs.py` for tiny states and `narrower.py` for orbits
that stick. `noisy.py` follows its trials with noise.

These orbits judge every network, so nothing here may import a rewrite. import-linter holds the package to that.
"""

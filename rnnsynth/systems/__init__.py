"""A dynamical system given by equations or a function: its spec, field, signals and region."""

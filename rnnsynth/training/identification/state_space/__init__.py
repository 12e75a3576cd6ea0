"""A state-space model with hidden states, fitted to the error of its runs."""

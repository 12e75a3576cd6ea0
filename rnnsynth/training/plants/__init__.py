"""Recordings as plants with hidden states, trained on the error of their runs."""

"""Proved bounds, rounding included. docs/method/guarantees.md gives the argument and what it assumes."""

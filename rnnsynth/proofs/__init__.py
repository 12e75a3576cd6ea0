"""Proved bounds, rounding included. docs/guarantees.md gives the argument and what it assumes."""

"""Measured orbits: tables and their cells, the delay embedding, the splits and estimated rates."""

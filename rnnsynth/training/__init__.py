"""Trainers: each turns samples of a field into the factors (A, B, θ)."""

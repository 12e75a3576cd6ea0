"""The trainers, each of which turns samples into the factors (A, B, θ), and what they share."""

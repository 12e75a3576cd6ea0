"""Arithmetic that encloses exact results, rounding included: balls, Taylor series and Taylor models."""

"""Arithmetic that encloses exact results, rounding included.

Each module builds on those before it:

    balls.py     a centre and a radius that hold a number, and the rules for rounding
    series.py    balls that hold the Taylor coefficients of the elementary functions
    taylor.py    Taylor models: a polynomial and a remainder that hold a function on a box
    arrays.py    vectors and matrices of Taylor models, and upper bounds of norms
"""

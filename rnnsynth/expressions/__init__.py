"""Text to a checked expression, and an expression to a program. Nothing here knows of systems."""

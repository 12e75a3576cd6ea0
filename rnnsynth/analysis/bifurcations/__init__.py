"""Branches of fixed points and of cycles along a parameter, with their special points."""

"""Numerical tools that know nothing of equations."""

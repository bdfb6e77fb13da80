"""Derivatives of u in the numbers of its equation, as expectations over fresh paths."""

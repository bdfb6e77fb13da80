"""Checks of what users pass: numbers, and the labels of pandas objects."""

"""Devices, processes, compilation, random numbers and progress."""

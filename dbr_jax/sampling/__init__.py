"""Base paths, inner samples and random numbers."""

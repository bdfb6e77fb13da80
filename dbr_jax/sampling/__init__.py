"""Base paths, inner samples, and the expectation over one step."""

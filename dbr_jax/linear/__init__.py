"""u(0, x0) of a linear equation, as a mean over quasi-random paths that read no model."""

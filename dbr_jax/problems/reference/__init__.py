"""Reference solvers in NumPy and SciPy. They share no code with the solver."""

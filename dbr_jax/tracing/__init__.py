"""Users' functions as data, and what can be read from their programs."""

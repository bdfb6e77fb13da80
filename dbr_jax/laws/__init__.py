"""The law of a process: by finite volumes for few states, and by a fitted model for more."""

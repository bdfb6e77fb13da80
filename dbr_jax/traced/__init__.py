"""The equation as data: programs, their numbers, and the step of each process."""

"""What it takes to open the files of release 0.1.0, however the solver changes."""

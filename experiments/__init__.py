"""Commands that run the solver and tabulate the results: `python -m experiments.<name> --help`."""

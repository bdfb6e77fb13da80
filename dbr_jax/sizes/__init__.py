"""Every decision about sizes. The rest of the solver asks only the `controller`."""

"""The equation as the solver sees it, and what one step or one instant does to a path."""

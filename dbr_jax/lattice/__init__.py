"""The route for few states: values on a lattice, refined until they settle."""

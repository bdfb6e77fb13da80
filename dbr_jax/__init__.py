"""Deep backward regression for high-dimensional PDEs, BSDEs and optimal stopping."""

"""One solve for a box of parameters: the box, and the one equation that holds all of it."""

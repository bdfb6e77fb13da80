"""What is measured of an equation before a solve, and the grid and sizes that follow."""

"""A user's own script, run against the installed wheel."""

import pathlib

import dbr_jax as dbr

package = pathlib.Path(dbr.__file__).parent
assert "site-packages" in package.parts and (package / "py.typed").exists(), package
solution = dbr.solve(dbr.Equation(dbr.Brownian(1.0), [0.0, 0.0], 1.0, lambda x: x @ x))
assert abs(solution.y0 - 2) < 0.01, solution
print(solution)

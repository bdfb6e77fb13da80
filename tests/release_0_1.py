"""The solves whose files, written by release 0.1.0, are kept in `data/release_0_1`.

Run as a script with that release on the path, it writes them again.
"""

import dataclasses
import functools
import inspect
import json
import pathlib
import warnings

import flax.linen as nn
import jax.numpy as jnp
import numpy as np

import dbr_jax as dbr

FOLDER = pathlib.Path(__file__).parent / "data" / "release_0_1"
TIMES = (0.0, 0.4, 0.9)
TINY = dbr.Config(steps=3, paths=256, inner_samples=8, iterations=40, width=6, check_paths=64)


class Trunk(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.gelu(nn.Dense(5)(x))


def tiny(**changes):
    return dataclasses.replace(TINY, **changes)


def put(strike):
    process = dbr.GeometricBrownian(0.0, 0.2)
    return dbr.Equation(process, 100.0, 1.0, lambda x: jnp.maximum(strike - x[0], 0))


def _min_put(x):
    return jnp.maximum(100 - x.min(), 0)


_DIRECTION = np.array([0.6, 0.8])
_ASSETS = dbr.GeometricBrownian(0.05, 0.2)
RIDGE = dbr.Equation(
    dbr.Brownian(1.0),
    [0.2, 0.1],
    1.0,
    lambda x: 2 + jnp.cos(x @ _DIRECTION),
    lambda t, x, y, z: -0.5 * y + 0.3 * z @ _DIRECTION,
)

CASES = {
    "system_diffusion": (
        dbr.Equation(
            dbr.Diffusion(lambda t, x: -0.3 * x, lambda t, x: 0.6 + 0.1 * jnp.cos(x)),
            [0.3, -0.2],
            1.0,
            lambda x: jnp.stack([jnp.sin(x[0]) + x[1] ** 2, jnp.cos(x[1]) + x[0]]),
            lambda t, x, y, z: 0.2 * y[::-1] + 0.3 * jnp.sin(x),
        ),
        tiny(),
    ),
    "basket": (
        dbr.Equation(_ASSETS, [100.0, 90.0, 110.0], 1.0, lambda x: jnp.maximum(x.mean() - 101, 0)),
        tiny(),
    ),
    "maximum_groupsort": (
        dbr.Equation(_ASSETS, [100.0, 100.0], 1.0, lambda x: jnp.maximum(x.max() - 100, 0)),
        tiny(network="groupsort"),
    ),
    "minimum_bermudan": (
        dbr.Equation(
            _ASSETS,
            [100.0, 100.0],
            1.0,
            _min_put,
            lambda t, x, y, z: -0.05 * y,
            obstacle=lambda t, x: _min_put(x),
            exercise_times=[1 / 3, 2 / 3],
        ),
        tiny(),
    ),
    "ridge_reading_z": (RIDGE, tiny()),
    "far_ridge_own_network": (
        dbr.Equation(dbr.Brownian(1.0), 1000.0, 1.0, lambda x: jnp.cos(x[0] - 1000)),
        tiny(network=Trunk()),
    ),
    "far_put": (put(55.0), tiny()),
    "paper": (RIDGE, tiny(scheme="dbr")),
    "unchecked_own_network": (RIDGE, tiny(scheme="dbdp2", network=Trunk(), standardize=False)),
    "unchecked_numpy_flag": (RIDGE, tiny(scheme="dbr", iterations=300, standardize=np.False_)),
}
UNFINISHED = ("ridge_reading_z", "paper")  # Their checkpoints lack the step at time 0.


def anywhere(read):
    """The releases that write these files always extrapolate, and have no such argument."""
    may_refuse = "extrapolate" in inspect.signature(read).parameters
    return functools.partial(read, extrapolate=True) if may_refuse else read


def measure(solution, jit=lambda function: function):
    """u and its derivatives at x0, near it, and beyond the base points."""
    equation = solution.equation
    x0 = np.atleast_1d(equation.x0)
    unit = 20.0 if isinstance(equation.process, dbr.GeometricBrownian) else 1.0
    x = x0 + unit * np.outer([0.0, -0.4, 9.0], 1 + np.arange(len(x0)) / 2)
    t, x = np.repeat(TIMES, len(x)), np.tile(x, (len(TIMES), 1))
    reads = {name: anywhere(getattr(solution, name)) for name in ("u", "grad", "hessian")}
    with warnings.catch_warnings(action="ignore", category=dbr.AccuracyWarning):
        values = jit(lambda t, x: {name: read(t, x) for name, read in reads.items()})(t, x)
        values["y0"] = solution.y0
    return {name: np.asarray(value).tolist() for name, value in values.items()}


if __name__ == "__main__":
    for name, (equation, config) in CASES.items():
        folder = f"{name}.steps" if name in UNFINISHED else None
        solution = dbr.solve(equation, dataclasses.replace(config, checkpoint_dir=folder))
        values = measure(solution)
        if not name.startswith("unchecked"):  # Reading the error runs the check.
            values["error"] = solution.error
        (FOLDER / f"{name}.json").write_text(json.dumps(values) + "\n")
        solution.save(FOLDER / f"{name}.dbr")
        if folder:
            next(pathlib.Path(folder).glob("*/step0.dbr")).unlink()
            pathlib.Path(folder).rename(FOLDER / folder)

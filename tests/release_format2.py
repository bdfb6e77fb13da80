"""The solves whose files, written by commits 3142947 and 6c4cf5e, are kept in `data/format2`.

Between them they use every input of the model, every process and every optional part. Run as a
script with one of those commits on the path and as its argument, it writes that commit's again.
"""

import dataclasses
import json
import math
import pathlib
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from release_0_1 import RIDGE, Trunk, anywhere, tiny

import dbr_jax as dbr

FOLDER = pathlib.Path(__file__).parent / "data" / "format2"
SHARES_OF_HORIZON = (0.0, 0.4, 0.9)
_ASSETS = dbr.GeometricBrownian(0.05, 0.2, [[1, 0.3], [0.3, 1]])


def _max_call(x):
    return jnp.maximum(x.max() - 100, 0)


def _put(x):
    return jnp.maximum(100 - x[0], 0)


def _discount(t, x, y, z):
    return -0.05 * y


_OF_3142947 = {
    "ridge": (RIDGE, tiny()),
    "paper": (RIDGE, tiny(scheme="dbr")),
    "system_own_network": (
        dbr.Equation(
            dbr.Diffusion(
                lambda t, x: -0.3 * x,
                lambda t, x: 0.6,
                lambda t, h, x, dw: jnp.exp(-0.3 * h) * x + 0.6 * dw,
            ),
            [0.3, -0.2],
            1.0,
            lambda x: jnp.stack([jnp.log(1 + x @ x), jnp.cos(x[1]) + x[0] * x[1]]),
            lambda t, x, y, z: 0.2 * y[::-1] + 0.3 * jnp.sin(x),
            region=(-0.5, 0.5),
        ),
        tiny(network=Trunk()),
    ),
    "bermudan_maximum": (
        dbr.Equation(
            _ASSETS,
            [100.0, 100.0],
            1.0,
            _max_call,
            _discount,
            obstacle=lambda t, x: _max_call(x),
            exercise_times=[1 / 3, 2 / 3],
        ),
        tiny(),
    ),
    "american_jumps_dividend": (
        dbr.Equation(
            dbr.GeometricBrownian(0.05, 0.2),
            100.0,
            1.0,
            _put,
            _discount,
            obstacle=lambda t, x: _put(x),
            events=[dbr.Event(0.5, lambda x: x - 2, lambda x: 0.01 * x[0])],
            jumps=dbr.Jumps(0.5, lambda key, t, x: x * jnp.exp(0.1 * jax.random.normal(key))),
        ),
        tiny(),
    ),
    "heston": (
        dbr.Equation(
            dbr.Heston(0.05, 2.0, 0.04, 0.3, -0.5),
            [100.0, 0.04],
            1.0,
            lambda x: _put(x) + jnp.tanh(jnp.log(x[0] / 100) + jnp.log(x[1] + 1e-9) / 9),
        ),
        tiny(),
    ),
    "knock_out": (
        dbr.Equation(
            _ASSETS,
            [100.0, 95.0],
            1.0,
            lambda x: jnp.maximum(x.mean() - 95, 0),
            boundary=dbr.Absorbing(lambda x: x - 70, 1.0),
        ),
        tiny(),
    ),
    "stationary_reflecting": (
        dbr.Equation(
            dbr.Brownian(1.0),
            0.4,
            math.inf,
            None,
            lambda t, x, y, z: jnp.cos(x[0]) - 2 * y,
            boundary=dbr.Reflecting(lambda x: jnp.minimum(x[0], math.pi - x[0])),
        ),
        tiny(steps=16),
    ),
    "coupled": (
        dbr.Equation(
            dbr.Coupled(lambda t, x, y, z: -0.2 * z, lambda t, x, y: 0.5 + 0.1 * jnp.tanh(y)),
            [0.2, 0.1],
            0.5,
            lambda x: 2 + jnp.sin(x).sum(),
        ),
        tiny(steps=6),
    ),
    "hessian_driver": (
        dbr.Equation(
            dbr.Brownian(0.6),
            0.3,
            0.5,
            lambda x: 2 + jnp.cos(x[0]),
            hessian_driver=lambda t, x, y, z, hessian: 0.1 * jnp.maximum(hessian[0, 0], 0),
        ),
        tiny(steps=6),
    ),
}


def family_of_waves(sigma):
    return dbr.Equation(dbr.Brownian(sigma), 0.3, 1.0, lambda x: 2 + jnp.cos(x[0]))


def _of_6c4cf5e():
    def use_right(x, y):
        return jnp.maximum(y, jnp.append(0, y[:-1]) + _put(x))

    def wave(x):
        return jnp.cos(x[0])

    stock, walk = dbr.GeometricBrownian(0.05, 0.2), dbr.Brownian(1.0)
    pushed = (lambda t, x, a: a, lambda t, x, a: 0.7, lambda t, x, a: a @ a / 2)
    equations = {
        "bounded_action": dbr.Equation(dbr.Controlled(*pushed, (-0.5, 0.5)), 0.6, 1.0, wave),
        "listed_actions": dbr.Equation(
            dbr.Controlled(*pushed, choices=[-0.5, 0, 0.5]), 0.6, 1.0, wave
        ),
        "swing": dbr.Equation(
            stock,
            100.0,
            1.0,
            lambda x: jnp.zeros(2),
            events=[dbr.Event(t, update=use_right) for t in (1 / 3, 2 / 3, 1.0)],
        ),
        "constraint": dbr.Equation(
            stock, 100.0, 1.0, _put, _discount, constraint=lambda t, x, y: jnp.minimum(y, 15.0)
        ),
        "flag": dbr.Equation(
            dbr.Brownian(np.array([1.0, 0.0])),
            [0.3, 1.0],
            1.0,
            lambda x: 2 + x[1] * jnp.cos(x[0]),
            events=[dbr.Event(0.5, lambda x: x.at[1].multiply(x[0] < 1))],
        ),
        "mixed_boundaries": dbr.Equation(
            walk,
            0.5,
            0.5,
            lambda x: 2 - x[0],
            boundary=[
                dbr.Absorbing(lambda x: 1 - x[0], 1.0),
                dbr.Reflecting(lambda x: x[0], lambda t, x, y: 1 - y / 2),
            ],
        ),
        "rare": dbr.Equation(walk, 0.2, 1.0, lambda x: jnp.where(x[0] > 4.5, 1.0, 0.0)),
    }
    return {name: (equation, tiny(steps=6)) for name, equation in equations.items()}


def cases(commit):
    return _OF_3142947 if commit == "3142947" else _of_6c4cf5e()


UNFINISHED = "ridge"  # Its checkpoint lacks the step at time 0.


def measure(solution, jit=lambda function: function):
    """u and its gradient at x0 and at two points near it."""
    x0 = np.atleast_1d(solution.equation.x0)
    x = x0 * (1 + np.outer([0.0, -0.15, 0.3], 1 + np.arange(len(x0)) / 2))
    times = solution.times[-1] * np.array(SHARES_OF_HORIZON)
    t, x = np.repeat(times, len(x)), np.tile(x, (len(times), 1))
    with warnings.catch_warnings(action="ignore", category=dbr.AccuracyWarning):
        u, grad = anywhere(solution.u), anywhere(solution.grad)
        values = jit(lambda t, x: {"u": u(t, x), "grad": grad(t, x)})(t, x)
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def stated(solution):
    """What a file holds as plain numbers."""
    with warnings.catch_warnings(action="ignore", category=dbr.AccuracyWarning):
        return {
            "y0": np.asarray(solution.y0).tolist(),
            "error_parts": solution.error_parts,
            "field_error": solution.field_error,
            "status": solution.status,
            "diagnostics": {k: np.asarray(v).tolist() for k, v in solution.diagnostics.items()},
            "repr": repr(solution),
        }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, (equation, config) in cases(sys.argv[1]).items():
        folder = f"{name}.steps" if name == UNFINISHED else None
        solution = dbr.solve(equation, dataclasses.replace(config, checkpoint_dir=folder))
        values = {"measured": measure(solution), "stated": stated(solution)}
        (FOLDER / f"{name}.json").write_text(json.dumps(values) + "\n")
        solution.save(FOLDER / f"{name}.dbr")
        if folder:
            next(pathlib.Path(folder).glob("*/step0.dbr")).unlink()
            pathlib.Path(folder).rename(FOLDER / folder)
    if sys.argv[1] == "6c4cf5e":
        family = dbr.solve_family(family_of_waves, 0.5, 1.0, tiny())
        values = {"y0": float(family.y0(0.7)), "error": family.error}
        (FOLDER / "family.json").write_text(json.dumps(values) + "\n")
        family.save(FOLDER / "family.dbr")

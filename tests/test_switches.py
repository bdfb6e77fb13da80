"""Where a program may be discontinuous, and what a derivative refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dbr_jax as dbr
from dbr_jax.derivatives.numbers import Live
from dbr_jax.derivatives.refusals import find_watched
from dbr_jax.tracing.switches import switches

pytestmark = pytest.mark.core


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.where(x > 2, 1, 0),
        lambda x: jnp.heaviside(2 - x, 0.5),
        lambda x: jnp.sign(x - 2),
        lambda x: jnp.floor(x),
        lambda x: jnp.round(x + 0.5),
        lambda x: x.astype(int),
        lambda x: x % 2,
        lambda x: jax.lax.cond(x > 0, lambda: x <= 2, lambda: False),
    ],
)
def test_a_switch_changes_sign_at_each_kind_of_discontinuity(function):
    before, after = (switches(function, jnp.asarray(x)) for x in (1.99, 2.01))
    assert np.any((before * after < 0) & (np.abs(before) < 0.011))


def vet(**parts):
    def sample():
        random = np.random.default_rng(0)
        shapes = {"y": (1,), "x": (2,), "dw": (2,), "z": (1, 2)}
        points = {name: random.normal(size=(256, *shape)) for name, shape in shapes.items()}
        return points | {"t": random.random(256), "h": np.full(256, 0.1)}

    equation = {"process": dbr.Brownian(1.0), "terminal": jnp.sum} | parts
    return find_watched(
        Live.of(dbr.Equation(x0=[0.0, 0.0], horizon=1.0, **equation)).numbers, sample
    )


@pytest.mark.parametrize(
    "parts, message",
    [
        ({"terminal": lambda x: jnp.argmax(x)}, "`terminal` jumps where no comparison"),
        (
            {"terminal": lambda x: jnp.searchsorted(jnp.arange(3.0), x[0])},
            "`terminal` jumps where no comparison",
        ),
        ({"driver": lambda t, x, y, z: z[0] > 0}, "jumps in z"),
        (
            {"process": dbr.Diffusion(lambda t, x: 0, lambda t, x: 1 + (x > 0))},
            "`sigma` jumps in x",
        ),
    ],
)
def test_a_discontinuity_that_cannot_be_differentiated_is_refused(parts, message):
    with pytest.raises(dbr.InputError, match=message):
        vet(**parts)


def test_continuous_lookups_and_breaks_in_time_are_allowed():
    grid = jnp.linspace(-2, 2, 5)
    watched = vet(
        process=dbr.Diffusion(
            lambda t, x: 0, lambda t, x: jnp.interp(x, grid, 2 + grid) + (t > 0.5)
        ),
        terminal=lambda x: jnp.interp(x[0], grid, grid**2) * (x[1] > 0),
        driver=lambda t, x, y, z: jnp.where(z[0] > 0, z[0], 0) + (t > 0.5),
    )
    assert watched == (True, False)

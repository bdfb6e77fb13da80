"""Equations with any of the optional parts, made so that a chosen u solves them."""

import math

import jax
import jax.numpy as jnp
import numpy as np

import dbr_jax as dbr

NUMBERS = {"height": 1.0, "sigma": 0.8, "rate": 0.7, "radius": 1.3}
X0 = np.array([1.2, 1.5])
_SPREAD = 0.5


def solution(parts, height=1.0):
    """Its flux through the walls of [0, π]² is zero."""

    def u(t, x):
        size = height * (1 if "stationary" in parts else 1 - t / 2)
        first = 1 + size * (jnp.cos(x[0]) + jnp.cos(x[1]) / 2)
        return jnp.stack([first, 1 + size * jnp.cos(x[1])]) if "system" in parts else first

    return u


def equation(parts, numbers=NUMBERS):
    """Only `height` changes u. The other numbers change the equation, and its source with it."""
    u, sigma = solution(parts, numbers["height"]), numbers["sigma"]
    is_reflecting = "reflecting" in parts

    def rate(t, x):
        return numbers["rate"] * (1 + jnp.sin(x[1]) / 2)

    def move(key, t, x):
        if is_reflecting:
            return math.pi * jax.random.uniform(key, (2,))
        return x + _SPREAD * jax.random.normal(key, (2,))

    def nonlinear(y, z):
        mixed = jnp.roll(y, 1) if "system" in parts else y
        return -2 * y + jnp.sin(mixed) / 2 - jnp.sum(z**2, axis=-1) / 4

    def driver(t, x, y, z):
        wave, slope = u(t, x) - 1, jax.jacfwd(u, 1)(t, x)
        change = 0 if "stationary" in parts else jax.jacfwd(u)(t, x)
        source = change - sigma**2 / 2 * wave + nonlinear(wave + 1, sigma * slope)
        if "jumps" in parts:
            source += rate(t, x) * wave * (0 if is_reflecting else math.exp(-(_SPREAD**2) / 2))
            source -= rate(t, x) * wave
        return nonlinear(y, z) - source

    given = {}
    if "absorbing" in parts:
        given["boundary"] = dbr.Absorbing(lambda x: numbers["radius"] - jnp.linalg.norm(x - 1.5), u)
    if is_reflecting:
        given["boundary"] = dbr.Reflecting(lambda x: jnp.min(jnp.minimum(x, math.pi - x)))
    if "jumps" in parts:
        given["jumps"] = dbr.Jumps(rate, move)
    if "events" in parts:
        turn = (lambda x: x[::-1]) if is_reflecting else (lambda x: x + 0.3)
        given["events"] = [dbr.Event(0.5, turn, lambda x: u(0.5, x) - u(0.5, turn(x)))]
    if "obstacle" in parts:
        # Stopping pays u on one side, where waiting would lose; elsewhere it pays less.
        given["obstacle"] = lambda t, x: u(t, x) - jnp.maximum(1.8 - x[0], 0) ** 2
        solved = driver

        def driver(t, x, y, z):
            return solved(t, x, y, z) - jax.nn.relu(x[0] - 1.8)

    ends = (math.inf, None) if "stationary" in parts else (1.0, lambda x: u(1.0, x))
    return dbr.Equation(dbr.Brownian(sigma), X0, *ends, driver, **given)

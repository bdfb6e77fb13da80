"""Equations in one state with any of the optional parts, made so that a chosen u solves them."""

import math

import jax
import jax.numpy as jnp
import numpy as np

import dbr_jax as dbr

NUMBERS = {"height": 1.0, "sigma": 0.8, "rate": 0.7, "radius": 1.3}
X0 = np.array([1.2])
_SPREAD = 0.5


def solution(parts, height=1.0):
    """Its slope is zero at 0 and at π."""

    def u(t, x):
        wave = height * (1 if "stationary" in parts else 1 - t / 2) * jnp.cos(x[0])
        return 1 + (jnp.stack([wave, -wave / 2]) if "system" in parts else wave)

    return u


def y0(parts, height=1.0):
    return np.asarray(height / 2 if "average" in parts else solution(parts, height)(0.0, X0))


def equation(parts, numbers=NUMBERS):
    """Only `height` changes u. The other numbers change the equation, and its source with it."""
    u, sigma = solution(parts, numbers["height"]), numbers["sigma"]
    is_reflecting, is_average = "reflecting" in parts, "average" in parts
    is_enclosed = is_reflecting or "confined" in parts
    edge = 0.25 * (is_reflecting and "absorbing" in parts)

    def rate(t, x):
        return numbers["rate"] * (1 + jnp.sin(x[0]) / 2)

    def move(key, t, x):
        if is_enclosed:
            return edge + (math.pi - 2 * edge) * jax.random.uniform(key, (1,))
        return x + _SPREAD * jax.random.normal(key, (1,))

    def noise(t, x, y):
        if "confined" in parts:
            return sigma * (1 - x[0] / math.pi)
        return sigma * (0.5 + jnp.sum(y) / 2) if "coupled" in parts and not is_average else sigma

    def drift(t, x, y, z):
        return jnp.sum(z) if "coupled" in parts else 0.0

    def bent(t, x, y, z, hessian):
        return 0.3 * jnp.maximum(hessian[0, 0], 0) if "hessian" in parts else 0.0

    def best_of_actions(slope, wave):
        """A bounded push at a quadratic cost, or the choice of a larger noise."""
        if "volatile" in parts:
            return jnp.minimum(0, -(1.3**2 - 1) * sigma**2 / 2 * wave)
        action = jnp.clip(-slope, -0.4, 0.4)
        return action * slope + action**2 / 2

    def nonlinear(y):
        if is_average:
            return jnp.roll(y, 1) - y if "system" in parts else 0.0
        if {"system", "controlled"} <= {*parts}:  # Regimes change at positive rates.
            return -2 * y + jnp.arctan(jnp.roll(y, 1)) / 2
        return -2 * y + jnp.sin(jnp.roll(y, 1) if "system" in parts else y) / 2

    def driver(t, x, y, z):
        exact, slope = u(t, x), jax.jacfwd(u, 1)(t, x)
        wave, spread = exact - 1, noise(t, x, exact)
        source = nonlinear(exact) - spread**2 / 2 * wave
        source += drift(t, x, exact, spread * slope) * slope[..., 0]
        source += bent(t, x, exact, None, -wave.reshape(-1, 1))
        if "controlled" in parts:
            source += best_of_actions(slope[..., 0], wave)
        if "constraint" in parts:  # Below 0.6 waiting gains, and the other side caps it at u.
            source -= jnp.maximum(0.6 - x[0], 0)
        if "impulses" in parts:  # Likewise, and an impulse then costs just what u changes by.
            source -= jnp.maximum(0.6 - x[0], 0)
        if is_average:
            source -= numbers["height"] / 2
        if "stationary" not in parts:
            source += jax.jacfwd(u)(t, x)
        if "jumps" in parts:
            source += rate(t, x) * wave * (-1 if is_enclosed else math.expm1(-(_SPREAD**2) / 2))
        if "obstacle" in parts:  # Beyond 1.8 waiting loses, and stopping pays u.
            source += jnp.maximum(x[0] - 1.8, 0)
        return nonlinear(y) - source

    given = {}
    if "absorbing" in parts:
        given["boundary"] = dbr.Absorbing(lambda x: numbers["radius"] ** 2 - (x - 1.5) ** 2, u)
    if is_reflecting:
        given["boundary"] = dbr.Reflecting(lambda x: jnp.minimum(x[0], math.pi - x[0]))
    if is_reflecting and "absorbing" in parts:
        given["boundary"] = [
            dbr.Absorbing(lambda x: 1.5 + numbers["radius"] - x[0], u),
            dbr.Reflecting(
                lambda x: x[0] - 0.2, lambda t, x, y: u(t, x) - y - jax.jacfwd(u, 1)(t, x)[..., 0]
            ),
        ]
    if "confined" in parts:
        lower = dbr.Reflecting(lambda x: x[0]) if is_reflecting else dbr.Absorbing(jnp.sum, u)
        given["boundary"] = [lower, dbr.Confined(lambda x: math.pi - x[0])]
    if "impulses" in parts:
        given["impulses"] = dbr.Impulses(
            lambda t, x, a: a,
            lambda t, x, a: u(t, x) - u(t, a) + jnp.maximum(x[0] - 0.6, 0) ** 2 + (a[0] - 1) ** 2,
            choices=[1.0, 1.5],
        )
    if "jumps" in parts:
        given["jumps"] = dbr.Jumps(rate, move)
    if "events" in parts:
        turn = (lambda x: math.pi - x) if is_enclosed else (lambda x: x + 0.3)
        halve = (lambda x, y: (y + u(0.5, turn(x))) / 2) if "constraint" in parts else None
        given["events"] = [dbr.Event(0.5, turn, lambda x: u(0.5, x) - u(0.5, turn(x)), halve)]
    if "obstacle" in parts:
        given["obstacle"] = lambda t, x: u(t, x) - jnp.maximum(1.8 - x[0], 0) ** 2
    if "constraint" in parts:
        given["constraint"] = lambda t, x, y: jnp.minimum(
            y, u(t, x) + jnp.maximum(x[0] - 0.6, 0) ** 2
        )
    if "hessian" in parts:
        given["hessian_driver"] = bent

    process = dbr.Coupled(drift, noise) if "coupled" in parts else dbr.Brownian(sigma)
    if "volatile" in parts:
        process = dbr.Controlled(lambda t, x, a: 0.0, lambda t, x, a: sigma * a, choices=[1, 1.3])
    elif "controlled" in parts:
        process = dbr.Controlled(
            lambda t, x, a: a,
            lambda t, x, a: noise(t, x, 0.0),
            lambda t, x, a: a @ a / 2,
            (-0.4, 0.4),
        )
    ends = (math.inf, None) if "stationary" in parts else (1.0, lambda x: u(1.0, x))
    return dbr.Equation(process, X0, *ends, driver, average=is_average, **given)

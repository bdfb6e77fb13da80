"""Conversion of users' numbers, with errors that name the argument."""

import contextlib
import contextvars
import datetime
import decimal
import numbers
import os
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.errors import InputError

_REAL = (numbers.Real, decimal.Decimal)
_is_suspended = contextvars.ContextVar("is_suspended", default=False)
_stand_ins = contextvars.ContextVar[np.random.Generator | None]("stand_ins", default=None)
_STAND_INS = (0.3, 0.9)  # Valid as a price, a volatility, a chance, a time or a correlation.


@contextlib.contextmanager
def suspended() -> Iterator[None]:
    """Equations are built unchecked, as they must be from numbers that have no values yet."""
    token = _is_suspended.set(True)
    try:
        yield
    finally:
        _is_suspended.reset(token)


@contextlib.contextmanager
def with_stand_ins() -> Iterator[None]:
    """Random numbers stand in for those that have no values yet, as under `jit` and `vmap`.

    They show shapes, and what holds of a smooth function for all its numbers.
    """
    token = _stand_ins.set(np.random.default_rng(0))
    try:
        yield
    finally:
        _stand_ins.reset(token)


class Checked:
    """A base for what users write, which checks itself when it is built."""

    def __post_init__(self) -> None:
        if not _is_suspended.get():
            with with_stand_ins():
                self._check()

    def _check(self) -> None:
        raise NotImplementedError


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_unknown(value: Any) -> bool:
    """Whether a number in it has no value yet. One that is only being differentiated has."""
    traced = [leaf for leaf in jax.tree.leaves(value) if is_traced(leaf)]
    return is_traced(jax.lax.stop_gradient(traced))


def stand_in(array: Any, random: np.random.Generator) -> np.ndarray:
    return np.asarray(random.uniform(*_STAND_INS, array.shape), array.dtype)


def primal(name: str, value: Any) -> Any:
    """The numbers in `value`, without the derivatives that a transformation has attached."""

    def plain(leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        if is_traced(leaf := jax.lax.stop_gradient(leaf)):
            if (random := _stand_ins.get()) is not None:
                return stand_in(leaf, random)
            raise InputError(
                f"`{name}` is traced by `jit`, `vmap` or a JAX loop, but a solve reads the "
                "equation's numbers to choose its sizes. For a linear equation, call "
                "`expectation`. For u as a JAX function of the parameters, call `solve_family` "
                "once, outside. Or loop over them in Python, which reuses the compiled code. "
                "`jax.grad` of `y0` works, and so do `jit` and `vmap` of the solution's methods"
            )
        return np.asarray(leaf)

    return jax.tree.map(plain, value) if is_traced(value) else value


def parameter(name: str, value: Any) -> np.ndarray:
    """`finite_array` for a number of the equation, by which the user may differentiate."""
    array = finite_array(name, primal(name, value))
    limits = jnp.finfo(jnp.result_type(float))
    if (largest := np.abs(array).max(initial=0)) > float(limits.max):
        raise InputError(
            f"`{name}` holds {largest:g}, which is too large for {limits.dtype}. Change its unit, "
            "or switch on `jax_enable_x64`"
        )
    return array


def live(value: Any, plain: Any) -> Any:
    """`plain` is `value`, checked and broadcast. Gives it back the derivatives that it had."""
    if not is_traced(value):
        return plain
    return jnp.broadcast_to(jnp.asarray(value, float), np.shape(plain))


def finite_array(name: str, value: Any) -> np.ndarray:
    """Returns `value` as a float64 array on the host."""
    if is_traced(value):
        raise InputError(f"`{name}` must be a plain number here, and is traced by JAX")
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be a number or an array of numbers: {error}") from error
    first = array.flat[0] if array.size else None
    if array.dtype.kind in "mM" or isinstance(first, datetime.timedelta | datetime.date):
        raise InputError(
            f"`{name}` must be a number, in the unit of time of the process, found {value!r}. For "
            "years, divide a `timedelta` by `timedelta(days=365)`"
        )
    # Columns of pandas that may hold gaps, and rows of mixed tables, come as Python objects.
    if array.dtype.kind == "O" and all(isinstance(a, _REAL) for a in array.flat):
        array = array.astype(float)
    if array.dtype.kind in "OUSc":
        raise InputError(f"`{name}` must hold real numbers, found {value!r}")
    array = array.astype(np.float64)
    if not np.isfinite(array).all():
        raise InputError(f"`{name}` must be finite, found {array[~np.isfinite(array)].flat[0]}")
    return array


def positive_number(name: str, value: Any) -> float:
    array = finite_array(name, value)
    if array.ndim or array <= 0:
        raise InputError(f"`{name}` must be a positive number, found {value!r}")
    return float(array)


def whole_number(name: str, value: Any, least: int = 1) -> int:
    is_whole = isinstance(value, numbers.Integral) or (
        isinstance(value, numbers.Real) and float(value).is_integer()
    )
    if isinstance(value, bool) or not is_whole or value < least:
        expected = "a positive integer" if least == 1 else f"an integer of at least {least}"
        raise InputError(f"`{name}` must be {expected}, found {value!r}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Takes NumPy's and JAX's booleans, 0, 1 and `None` too, but no text: "false" is truthy."""
    plain = value.item() if getattr(value, "shape", None) == () else value
    if plain is not None and not (isinstance(plain, numbers.Real) and plain in (0, 1)):
        raise InputError(f"`{name}` must be True or False, found {value!r}")
    return bool(plain)


def path(name: str, value: Any) -> str:
    if not isinstance(value, str | bytes | os.PathLike):
        raise InputError(f"`{name}` must be a path, found {value!r}")
    return os.fsdecode(os.fsencode(value))


def per_state(name: str, value: Any, dim: int) -> np.ndarray:
    """Returns one value for each state, from a scalar or a vector."""
    array = parameter(name, value)
    if array.shape not in ((), (dim,)):
        raise InputError(
            f"`{name}` must be a scalar or have shape ({dim},) like `x0`, found shape {array.shape}"
        )
    return np.broadcast_to(array, (dim,))


def function(name: str, value: Any, arguments: str) -> None:
    if not callable(value):
        raise InputError(f"`{name}` must be a function of {arguments}, found {value!r}")


def brief(array: Any) -> str:
    """For a message."""
    return np.array2string(np.squeeze(array), precision=4, threshold=6, edgeitems=2)
